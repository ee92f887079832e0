//! How processes tell each other which entries changed, so that none has to walk the directory.
//!
//! The journal is a list of ids. A process appends one after it has changed that entry's file, and
//! a reader looks at the file itself, so order, repeats and junk do no harm. The first id is
//! random, and names the journal. Anyone may delete it: whoever finds a new one walks the
//! directory, which shows every change that was recorded in the old one.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use crate::directory::{self, Directory, Id};

const RECORD: usize = size_of::<Id>();

/// How far a process has read.
#[derive(Clone, Copy)]
pub(crate) struct Bookmark {
    journal: Id,
    offset: u64,
}

pub(crate) struct Journal<'a> {
    directory: &'a Directory,
    /// `None` if it is unusable.
    file: Option<(File, Id)>,
}

impl<'a> Journal<'a> {
    /// Must come after the changes that it will record: that is what makes deleting one safe.
    pub(crate) fn open(directory: &'a Directory) -> Self {
        let mut journal = Self { directory, file: None };
        let options = &mut File::options();
        let file = directory
            .open_work_file(&directory.journal(), options.read(true).append(true).create(true));
        match file.map_err(io::Error::from).and_then(|mut file| Ok((name(&mut file)?, file))) {
            Ok((name, file)) => journal.file = Some((file, name)),
            Err(error) => journal.give_up(&error),
        }
        journal
    }

    pub(crate) fn record(&mut self, changed: &[Id]) {
        let bytes: Vec<u8> = changed.iter().flat_map(|id| id.0).collect();
        if let Some(Err(error)) = self.file.as_mut().map(|(file, _)| file.write_all(&bytes)) {
            self.give_up(&error);
        }
    }

    /// Deletes the journal if what was recorded or read ends past `most` ids.
    pub(crate) fn trim(&mut self, most: usize) {
        let length = self.file.as_mut().and_then(|(file, _)| file.stream_position().ok());
        if length.is_some_and(|length| length / RECORD as u64 > most as u64) {
            self.delete();
        }
    }

    /// The ids since `bookmark`, which moves to the end. `None` means anything may have changed.
    pub(crate) fn read(&mut self, bookmark: &mut Option<Bookmark>) -> Option<Vec<Id>> {
        let known = bookmark.take();
        let (file, journal) = self.file.as_mut().map(|(file, name)| (file, *name))?;
        let length = file.seek(SeekFrom::End(0)).ok()?;
        if length % RECORD as u64 != 0 {
            self.give_up(&io::Error::other("it ends in part of a record"));
            return None;
        }
        *bookmark = Some(Bookmark { journal, offset: length });
        let start = known.filter(|known| known.journal == journal)?.offset;
        // Past this many, a walk is cheaper anyway.
        let unread = length.checked_sub(start).filter(|&unread| unread <= 1 << 26)?;
        let mut bytes = vec![0; unread as usize];
        file.seek(SeekFrom::Start(start)).and_then(|_| file.read_exact(&mut bytes)).ok()?;
        Some(bytes.chunks_exact(RECORD).filter_map(|id| id.try_into().ok()).map(Id).collect())
    }

    fn give_up(&mut self, error: &io::Error) {
        tracing::warn!(dir = %self.directory.root.display(), %error, "the journal is unusable; walking the directory instead");
        self.file = None;
        self.delete();
    }

    fn delete(&self) {
        delete(self.directory);
    }
}

/// Makes every process walk the directory before it next prunes.
pub(crate) fn delete(directory: &Directory) {
    if directory.has_work().unwrap_or(false) {
        _ = directory::remove(&directory.journal());
    }
}

fn name(file: &mut File) -> io::Result<Id> {
    let mut name = [0; RECORD];
    if file.read(&mut name)? < RECORD {
        // If two processes do this at once, the first to append names it.
        file.write_all(&Id::random().0)?;
        file.rewind()?;
        file.read_exact(&mut name)?;
    }
    Ok(Id(name))
}
