//! One line of text and one `tracing` event for each thing the cache does.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use cache_core::Clock;
use cache_tier::store_kit::Timestamp;

use crate::error::{Context, Result};

pub(crate) enum Sink {
    File(PathBuf),
    Writer(Box<dyn Write + Send>),
}

pub(crate) struct Log(Option<Mutex<Box<dyn Write + Send>>>);

impl Log {
    #[cfg_attr(not(unix), expect(unused_variables))]
    pub(crate) fn open(sink: Option<Sink>, private: bool) -> Result<Self> {
        let writer = match sink {
            None => return Ok(Self(None)),
            Some(Sink::Writer(writer)) => writer,
            Some(Sink::File(path)) => {
                let mut options = File::options();
                #[cfg(unix)]
                std::os::unix::fs::OpenOptionsExt::mode(
                    &mut options,
                    if private { 0o600 } else { 0o666 },
                );
                Box::new(
                    options.append(true).create(true).open(&path).context("open the log", &path)?,
                )
            }
        };
        Ok(Self(Some(Mutex::new(writer))))
    }

    /// Whether anyone would see the key of a pruned entry, which costs a read to learn.
    pub(crate) fn wants_keys(&self) -> bool {
        self.0.is_some() || tracing::enabled!(tracing::Level::DEBUG)
    }

    pub(crate) fn write(&self, clock: &dyn Clock, event: &str, key: &str) {
        tracing::debug!(key, "{event}");
        let Some(writer) = &self.0 else { return };
        // One write of one escaped line, so that processes and keys cannot break lines apart.
        let time = humantime::format_rfc3339_millis(Timestamp::now(clock).into());
        let line = format!("{time} {event} {key:?}\n");
        let mut writer = writer.lock().unwrap_or_else(PoisonError::into_inner);
        if let Err(error) = writer.write_all(line.as_bytes()).and_then(|()| writer.flush()) {
            tracing::warn!(%error, "cannot write the cache's log");
        }
    }
}
