//! Reading a value piece by piece, against its checksum.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use xxhash_rust::xxh3::Xxh3Default;

use crate::compression::Decoder;
use crate::format::Header;

pub(crate) fn damage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the cache entry does not match its checksum")
}

/// Reads the value through, and returns to its start.
pub(crate) fn check(file: &mut BufReader<File>, header: &Header) -> io::Result<()> {
    io::copy(&mut Checked::new(&mut *file, header), &mut io::sink())?;
    file.seek(SeekFrom::Start(header.len())).map(drop)
}

/// The value, from stored bytes that match their checksum.
pub(crate) fn decompressed(stored: Vec<u8>, header: &Header) -> io::Result<Vec<u8>> {
    let Some(len) = header.plain_len else { return Ok(stored) };
    // No frame expands by more than this, and a false length must not claim the memory.
    if len > (stored.len() as u64).saturating_mul(1 << 15) {
        return Err(damage());
    }
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len.min(16 << 20) as usize)?;
    match Decoder::new(&*stored)?.take(len).read_to_end(&mut bytes) {
        Ok(read) if read as u64 == len => Ok(bytes),
        Err(error) if error.kind() == io::ErrorKind::OutOfMemory => Err(error),
        _ => Err(damage()),
    }
}

/// Fails the read that would complete a value, if the value is not whole.
struct Checked<R> {
    source: R,
    left: u64,
    hasher: Box<Xxh3Default>,
    expected: u64,
}

impl<R> Checked<R> {
    fn new(source: R, header: &Header) -> Self {
        Self {
            source,
            left: header.value_len,
            hasher: Box::default(),
            expected: header.value_checksum,
        }
    }
}

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.by_ref().take(self.left).read(buffer)?;
        self.hasher.update(&buffer[..count]);
        self.left -= count as u64;
        let is_over = self.left == 0 || count == 0 && !buffer.is_empty();
        if is_over && self.hasher.digest() != self.expected { Err(damage()) } else { Ok(count) }
    }
}

/// The bytes of one entry, from [`DiskCache::reader`](crate::DiskCache::reader). If the file is damaged while it is being
/// read, the stream ends in an error.
pub struct EntryReader {
    source: Source,
    left: u64,
}

enum Source {
    Plain(Checked<BufReader<File>>),
    Compressed(Decoder<Checked<BufReader<File>>>),
}

impl EntryReader {
    pub(crate) fn new(file: BufReader<File>, header: &Header) -> io::Result<Self> {
        let stored = Checked::new(file, header);
        let source = match header.plain_len {
            Some(_) => Source::Compressed(Decoder::new(stored)?),
            None => Source::Plain(stored),
        };
        Ok(Self { source, left: header.full_len() })
    }

    /// The bytes not yet read.
    pub fn remaining(&self) -> u64 {
        self.left
    }
}

impl Read for EntryReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = match &mut self.source {
            Source::Plain(stored) => stored.read(buffer)?,
            Source::Compressed(decoder) => {
                let count = decoder.take(self.left).read(buffer)?;
                // Reading on to the end of the file is what checks it.
                let is_over = count as u64 == self.left;
                if is_over && decoder.read(&mut [0])? > 0
                    || !is_over && count == 0 && !buffer.is_empty()
                {
                    return Err(damage());
                }
                count
            }
        };
        self.left -= count as u64;
        Ok(count)
    }
}

impl std::fmt::Debug for EntryReader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("EntryReader").field("remaining", &self.remaining()).finish()
    }
}
