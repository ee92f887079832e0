//! The records of a log's file.
//!
//! Each is: a length, the record's number, its index, the time, the message, a checksum, and the length again.
//! An index is higher than the one before by that record's bytes, so it says where in the file to look.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use cache_tier::store_kit::Timestamp;
use xxhash_rust::xxh3::xxh3_64;

use crate::format::number;

const HEAD: usize = 20;
const TIME: usize = 8;
const TAIL: usize = 8;
/// This bit of the length marks format 2, which has the time.
const TIMED: u64 = 1 << 31;

pub(crate) struct Record {
    pub(crate) number: u64,
    pub(crate) index: u64,
    /// `None` in format 1.
    pub(crate) appended: Option<Timestamp>,
    pub(crate) message: Vec<u8>,
}

impl Record {
    pub(crate) fn len(&self) -> u64 {
        (HEAD + self.appended.map_or(0, |_| TIME) + self.message.len() + TAIL) as u64
    }

    pub(crate) fn write_to(&self, bytes: &mut Vec<u8>) -> io::Result<()> {
        let start = bytes.len();
        let len = self.len() - (HEAD + TAIL) as u64;
        if len >= TIMED {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let marked_len = (len | self.appended.map_or(0, |_| TIMED)) as u32;
        bytes.extend(marked_len.to_le_bytes());
        bytes.extend([self.number, self.index].map(u64::to_le_bytes).as_flattened());
        bytes.extend(self.appended.iter().flat_map(|time| time.0.to_le_bytes()));
        bytes.extend(&self.message);
        let checksum = xxh3_64(&bytes[start..]) as u32;
        bytes.extend([checksum, marked_len].map(u32::to_le_bytes).as_flattened());
        Ok(())
    }
}

fn damage() -> io::Error {
    io::ErrorKind::InvalidData.into()
}

pub(crate) fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

fn record_len(marked_len: u64) -> u64 {
    (HEAD + TAIL) as u64 + (marked_len & !TIMED)
}

/// A log's file, as long as it was when it was opened.
pub(crate) struct Reader {
    file: BufReader<File>,
    at: u64,
    len: u64,
}

impl Reader {
    pub(crate) fn new(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Ok(Self { file: BufReader::with_capacity(1 << 10, file), at: 0, len })
    }

    fn record_at(&mut self, at: u64) -> io::Result<Option<Record>> {
        self.at = self.file.seek(SeekFrom::Start(at))?;
        self.next()
    }

    /// A new reader starts with the first.
    pub(crate) fn next(&mut self) -> io::Result<Option<Record>> {
        if self.at >= self.len {
            return Ok(None);
        }
        let mut bytes = vec![0; HEAD];
        self.file.read_exact(&mut bytes)?;
        let marked_len = number(&bytes[..4]);
        self.at += record_len(marked_len);
        if self.at > self.len {
            return Err(damage());
        }
        bytes.resize(record_len(marked_len) as usize, 0);
        self.file.read_exact(&mut bytes[HEAD..])?;
        let (checked, tail) = bytes.split_at(bytes.len() - TAIL);
        if number(tail) != marked_len << 32 | u64::from(xxh3_64(checked) as u32) {
            return Err(damage());
        }
        let is_timed = marked_len & TIMED != 0;
        let (time, message) =
            checked[HEAD..].split_at_checked(if is_timed { TIME } else { 0 }).ok_or_else(damage)?;
        Ok(Some(Record {
            number: number(&bytes[4..12]),
            index: number(&bytes[12..HEAD]),
            appended: is_timed.then(|| Timestamp(number(time))),
            message: message.to_vec(),
        }))
    }

    pub(crate) fn last(&mut self) -> io::Result<Option<Record>> {
        if self.len == 0 {
            return Ok(None);
        }
        let mut marked_len = [0; 4];
        self.file.seek(SeekFrom::Start(self.len.saturating_sub(4)))?;
        self.file.read_exact(&mut marked_len)?;
        let start = self.len.checked_sub(record_len(number(&marked_len))).ok_or_else(damage)?;
        let last = self.record_at(start)?;
        if self.at == self.len { Ok(last) } else { Err(damage()) }
    }

    /// For a new reader.
    pub(crate) fn starting_at(&mut self, from: u64, most: usize) -> io::Result<Vec<Record>> {
        let Some(first) = self.next()? else { return Ok(Vec::new()) };
        // As a rule `from` is a record's index, or one past it. If not, the log is read from its start.
        let found = [from, from.saturating_sub(1)].into_iter().find_map(|index| {
            let at = index.checked_sub(first.index)?.min(self.len);
            self.record_at(at).ok().filter(|it| it.as_ref().is_none_or(|it| it.index == index))
        });
        let mut next = found.map_or_else(|| self.record_at(0), Ok)?;
        let mut records = Vec::new();
        while let Some(record) = next.filter(|_| records.len() < most) {
            records.extend((record.index >= from).then_some(record));
            next = if records.len() < most { self.next()? } else { None };
        }
        Ok(records)
    }
}
