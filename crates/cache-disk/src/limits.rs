//! The limits that a directory remembers, for whoever opens it and names none.

use std::fs::File;
use std::io::{Read, Write};

use crate::directory::{self, Directory};
use crate::error::{Context, Result};
use crate::index::Limits;

const DEFAULT_BYTES: u64 = 10 << 20;

/// The limits that an opener has named.
#[derive(Clone, Copy, Default)]
pub(crate) struct Named {
    pub(crate) bytes: Option<u64>,
    pub(crate) entries: Option<usize>,
}

impl Named {
    /// Only an opener that keeps the limits, and so `is_keeper`, leaves its own for others.
    pub(crate) fn resolve(self, directory: &Directory, is_keeper: bool) -> Limits {
        let remembered = read(directory);
        let (None, None) = (self.bytes, self.entries) else {
            let limits = Limits {
                bytes: self.bytes.unwrap_or(u64::MAX),
                entries: self.entries.unwrap_or(usize::MAX),
            };
            if is_keeper && remembered != Some(limits) {
                if let Err(error) = write(directory, limits) {
                    tracing::debug!(%error, "the directory cannot remember its limits");
                }
            }
            return limits;
        };
        remembered.unwrap_or_else(|| Limits { bytes: fitting(directory), entries: usize::MAX })
    }
}

/// The default, or what the directory holds if someone has filled it under a larger limit.
fn fitting(directory: &Directory) -> u64 {
    let length = |id| Some(directory::stat(&directory.entry(id)).ok()??.len());
    let entries = directory.entries().into_iter().flatten().flatten();
    let held = entries.filter_map(length).fold(0, u64::saturating_add);
    if held > DEFAULT_BYTES {
        let dir = directory.root.display();
        tracing::warn!(%dir, held, "the cache holds more than the default limit, and keeps that size; set max_bytes");
    }
    held.max(DEFAULT_BYTES)
}

/// The line ends in a newline, so that one which is being written is not taken for smaller numbers.
fn read(directory: &Directory) -> Option<Limits> {
    let mut text = String::new();
    directory.has_work().ok().filter(|it| *it)?;
    directory::open(&directory.limits()).ok()??.take(64).read_to_string(&mut text).ok()?;
    let (bytes, entries) = text.strip_suffix('\n')?.split_once(' ')?;
    let entries = entries.parse::<u64>().ok()?.try_into().unwrap_or(usize::MAX);
    Some(Limits { bytes: bytes.parse().ok()?, entries })
}

fn write(directory: &Directory, Limits { bytes, entries }: Limits) -> Result<()> {
    let path = directory.limits();
    let mut file =
        directory.open_work_file(&path, File::options().write(true).create(true).truncate(true))?;
    file.write_all(format!("{bytes:020} {entries:020}\n").as_bytes()).context("write", &path)
}
