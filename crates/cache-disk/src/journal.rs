//! How processes tell each other which entries changed, so that none has to walk the directory.
//!
//! The journal is a list of ids. A process appends one after it has changed that entry's file, and
//! a reader looks at the file itself, so order, repeats and junk do no harm. The first id is
//! random, and names the journal. Anyone may delete it: whoever finds a new one walks the
//! directory, which shows every change that was recorded in the old one.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek, Write};

use crate::directory::{self, Directory, Id};

const RECORD: usize = size_of::<Id>();

/// Past this many unread bytes, a walk is cheaper than reading them.
const MOST_UNREAD: u64 = 1 << 26;

/// One process's place in the journal.
#[derive(Default)]
pub(crate) struct Follower {
    /// The file stays open where its inode can show that it is still the journal.
    file: Option<(File, Option<u64>)>,
    /// The journal's name, and how far it has been read.
    bookmark: Option<(Id, u64)>,
}

impl Follower {
    /// Makes the next exchange open the journal anew.
    pub(crate) fn close(&mut self) {
        self.file = None;
    }

    /// Records this process's `own` changes, which must have been made already, and returns the ids that may have
    /// changed in other ways since the last call. `None` means all of them.
    pub(crate) fn exchange(&mut self, directory: &Directory, own: &[Id]) -> Option<Vec<Id>> {
        let known = self.bookmark.take();
        let exchanged = self.append(directory, own, known).and_then(|(name, length)| {
            if length % RECORD as u64 != 0 {
                return Err(io::Error::other("it ends in part of a record"));
            }
            self.bookmark = Some((name, length));
            let Some((_, start)) = known.filter(|known| known.0 == name) else { return Ok(None) };
            match length.checked_sub(start) {
                Some(unread) if unread == size_of_val(own) as u64 => Ok(Some(Vec::new())),
                Some(unread @ 1..=MOST_UNREAD) => Ok(self.read(start, unread)),
                _ => Ok(None),
            }
        });
        self.file.take_if(|(_, inode)| inode.is_none() || exchanged.is_err());
        exchanged.inspect_err(|error| give_up(directory, error)).ok()?
    }

    /// Deletes the journal if it had more than `most` ids at the last exchange.
    pub(crate) fn trim(&self, directory: &Directory, most: usize) {
        self.bookmark.inspect(|&(_, length)| trim(directory, length, most));
    }

    /// Returns the journal's name, and its length afterwards.
    fn append(
        &mut self,
        directory: &Directory,
        own: &[Id],
        known: Option<(Id, u64)>,
    ) -> io::Result<(Id, u64)> {
        if let (Some((file, inode)), Some((name, _))) = (&mut self.file, known) {
            record(file, own)?;
            // Whoever deletes it after this look will walk the directory later still.
            if let Some(now) =
                directory::stat(&directory.journal())?.filter(|now| inode_of(now) == *inode)
            {
                return Ok((name, now.len()));
            }
        }
        let (mut file, name) = open(directory)?;
        record(&mut file, own)?;
        let metadata = file.metadata()?;
        self.file = Some((file, inode_of(&metadata)));
        Ok((name, metadata.len()))
    }

    fn read(&mut self, start: u64, length: u64) -> Option<Vec<Id>> {
        let (file, mut bytes) = (&mut self.file.as_mut()?.0, vec![0; length as usize]);
        // A child that was forked shares the file's position.
        #[cfg(unix)]
        std::os::unix::fs::FileExt::read_exact_at(file, &mut bytes, start).ok()?;
        #[cfg(not(unix))]
        file.seek(io::SeekFrom::Start(start)).and_then(|_| file.read_exact(&mut bytes)).ok()?;
        Some(bytes.chunks_exact(RECORD).filter_map(|id| id.try_into().ok()).map(Id).collect())
    }
}

/// Records a change that has been made, for a process that does not follow the journal just now.
pub(crate) fn announce(directory: &Directory, id: Id, most: usize) {
    let recorded = open(directory)
        .and_then(|(mut file, _)| record(&mut file, &[id]).and_then(|()| file.stream_position()));
    match recorded {
        Ok(length) => trim(directory, length, most),
        Err(error) => give_up(directory, &error),
    }
}

/// Whether some process has recorded a change of this entry, which shows that its name is made from a key.
pub(crate) fn mentions(directory: &Directory, id: Id) -> bool {
    let read = || {
        directory.has_work().ok().filter(|it| *it)?;
        let mut ids = Vec::new();
        directory::open(&directory.journal())
            .ok()??
            .take(MOST_UNREAD)
            .read_to_end(&mut ids)
            .ok()?;
        Some(ids)
    };
    read().is_some_and(|ids| ids.chunks_exact(RECORD).any(|it| it == id.0))
}

fn open(directory: &Directory) -> io::Result<(File, Id)> {
    let mut file = directory.open_work_file(
        &directory.journal(),
        File::options().read(true).append(true).create(true),
    )?;
    name(&mut file).map(|name| (file, name))
}

fn record(file: &mut File, changed: &[Id]) -> io::Result<()> {
    file.write_all(&changed.iter().flat_map(|id| id.0).collect::<Vec<_>>())
}

#[cfg_attr(not(unix), expect(unused_variables))]
fn inode_of(metadata: &Metadata) -> Option<u64> {
    #[cfg(unix)]
    return (!directory::IS_LIKE_WINDOWS).then(|| std::os::unix::fs::MetadataExt::ino(metadata));
    #[cfg(not(unix))]
    None
}

fn trim(directory: &Directory, length: u64, most: usize) {
    if length / RECORD as u64 > most as u64 {
        delete(directory);
    }
}

fn give_up(directory: &Directory, error: &io::Error) {
    tracing::warn!(dir = %directory.root.display(), %error, "the journal is unusable; walking the directory instead");
    delete(directory);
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
