//! Recompressing a small file as it is closed.
//!
//! The first entries are written before there is a good dictionary. In a large file they hardly count, but they
//! are most of a small one, and a small one is quick to rewrite.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cache::Inner;
use crate::compact::drop_unused_dictionaries;
use crate::dictionary::Effort;
use crate::error::Result;
use crate::layout::native::training::Survey;

/// Below this there is little to gain, and above it the close would be slow.
const SMALL_FILE: RangeInclusive<u64> = 40 << 10..=4 << 20;
/// A file is rewritten each time that it has grown by this factor.
const GROWTH: f64 = 1.08;

/// The steps are the same for every process, so that those which each write a little share the work.
fn size_step(bytes: u64) -> u32 {
    (bytes as f64).log(GROWTH) as u32
}

impl Inner {
    /// Says whether the file was written anew. It removes no entry, and gives way to any other writer.
    pub(crate) fn shrink_if_small(&self) -> bool {
        let note = |error: &_| tracing::debug!(%error, "the token cache's file is closed without being shrunk");
        self.has_written.swap(false, Relaxed) && self.shrink().inspect_err(note).unwrap_or(false)
    }

    fn shrink(&self) -> Result<bool> {
        let mut is_over_limit = false;
        let is_due = self.database.write_within(Duration::ZERO, |session| -> Result<bool> {
            if session.has_user_tables()? || !self.is_native(&session.sql)? {
                return Ok(false);
            }
            let bytes = session.file_bytes()?;
            is_over_limit =
                bytes > self.settings.max_file_bytes() && !session.can_release_pages()?;
            Ok(SMALL_FILE.contains(&bytes)
                && size_step(bytes) > size_step(self.bytes_at_open)
                // Near its limit, the cache would evict to fit a second dictionary.
                && bytes < self.settings.max_bytes / 4)
        })?;
        if is_over_limit {
            // It was made without a limit. From now on it gives back its free pages at each write.
            return self.database.rewrite(&self.settings, Duration::ZERO).map(|()| true);
        }
        if !is_due {
            return Ok(false);
        }
        let survey = self.read(Survey::of_all)?;
        // The values are too long, once decompressed, for the survey to have read them all.
        if survey.scale > 1.1 {
            return Ok(false);
        }
        let (dictionary, stored) = survey.into_dictionary(self.settings.max_bytes, Effort::Trial);
        self.recompress(&dictionary, &stored, Effort::Trial, Duration::ZERO)?;
        self.write_within(Duration::ZERO, |session| drop_unused_dictionaries(&session.sql))?;
        self.database.rewrite(&self.settings, Duration::ZERO).map(|()| true)
    }
}
