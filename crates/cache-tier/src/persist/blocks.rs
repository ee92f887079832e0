//! The file as a list of byte strings, grouped into checksummed blocks.
//!
//! Each block's checksum is seeded with the one before, and the last block is empty. So a block that
//! is lost, repeated or moved is noticed, and so is a file that ends early.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::error::{Fault, PersistErrorKind};

const MAGIC: [u8; 4] = *b"CSSV";
const FORMAT: u16 = 2;
/// A block ends with the first record that takes it to this size.
const BLOCK: usize = 64 << 10;
const LARGEST_RECORD: usize = 1 << 30;

/// `None` if there is no such file.
pub(super) fn open(path: &Path) -> Result<Option<File>, Fault> {
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_file() => Ok(Some(File::open(path)?)),
        // Opening a named pipe would wait for its writer.
        Ok(_) => Err(Fault::not_a_file()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

pub(super) struct Writer<'a> {
    file: &'a File,
    block: Vec<u8>,
    checksum: u64,
}

impl<'a> Writer<'a> {
    pub(super) fn new(mut file: &'a File) -> Result<Self, Fault> {
        file.write_all(&[&MAGIC[..], &FORMAT.to_le_bytes(), &(!FORMAT).to_le_bytes()].concat())?;
        Ok(Self { file, block: Vec::new(), checksum: 0 })
    }

    pub(super) fn push(&mut self, record: &[u8]) -> Result<(), Fault> {
        if record.len() > LARGEST_RECORD {
            return Err(Fault::new(PersistErrorKind::Encode, "an entry is larger than 1 GiB"));
        }
        self.block.extend((record.len() as u32).to_le_bytes());
        self.block.extend(record);
        if self.block.len() >= BLOCK { self.end_block() } else { Ok(()) }
    }

    pub(super) fn finish(mut self) -> Result<(), Fault> {
        if !self.block.is_empty() {
            self.end_block()?;
        }
        self.end_block()
    }

    fn end_block(&mut self) -> Result<(), Fault> {
        let length = self.block.len() as u32;
        self.checksum = xxh3_64_with_seed(&self.block, self.checksum);
        let lengths = u64::from(length) | u64::from(!length) << 32;
        self.file.write_all([lengths, self.checksum].map(u64::to_le_bytes).as_flattened())?;
        self.file.write_all(&self.block)?;
        self.block.clear();
        Ok(())
    }
}

pub(super) struct Reader<'a> {
    file: &'a File,
    block: Vec<u8>,
    /// The bytes of `block` that have been given out.
    taken: usize,
    checksum: u64,
}

impl<'a> Reader<'a> {
    /// Reads from the file's start, wherever its handle stands.
    pub(super) fn new(mut file: &'a File) -> Result<Self, Fault> {
        file.rewind()?;
        let mut reader = Self { file, block: Vec::new(), taken: 0, checksum: 0 };
        let foreign = |cause| Err(Fault::new(PersistErrorKind::Foreign, cause));
        match reader.read_up_to(MAGIC.len())? {
            [] => return foreign("the file is empty, and so not a saved cache"),
            start if start != MAGIC => return foreign("the file is not a saved cache"),
            _ => {}
        }
        let formats = u32::from_le_bytes(reader.read_array()?);
        let (format, complement) = (formats as u16, (formats >> 16) as u16);
        if format != !complement || format == 0 {
            return Err(Fault::damaged("its format number is garbled"));
        }
        if format > FORMAT {
            let cause = format!("the file has format {format}, which needs a later release");
            return Err(Fault::new(PersistErrorKind::LaterFormat, cause));
        }
        reader.block.clear();
        Ok(reader)
    }

    /// The next record, or `None` once, at the end of an intact file.
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, Fault> {
        if self.taken == self.block.len() {
            self.read_block()?;
            if self.block.is_empty() {
                let is_last = self.read_up_to(1)?.is_empty();
                return if is_last {
                    Ok(None)
                } else {
                    Err(Fault::damaged("it goes on past its end"))
                };
            }
        }
        let record = self.block[self.taken..]
            .split_first_chunk()
            .and_then(|(length, rest)| rest.get(..u32::from_le_bytes(*length) as usize))
            .ok_or_else(|| Fault::damaged("an entry is longer than its block"))?;
        self.taken += size_of::<u32>() + record.len();
        Ok(Some(record))
    }

    fn read_block(&mut self) -> Result<(), Fault> {
        let header = u128::from_le_bytes(self.read_array()?);
        let (length, complement) = (header as u32, (header >> 32) as u32);
        if length != !complement || length as usize > BLOCK + LARGEST_RECORD + size_of::<u32>() {
            return Err(Fault::damaged("a block's length is garbled"));
        }
        if self.read_up_to(length as usize)?.len() < length as usize {
            return Err(cut_short());
        }
        (self.checksum, self.taken) = (xxh3_64_with_seed(&self.block, self.checksum), 0);
        if self.checksum != (header >> 64) as u64 {
            return Err(Fault::damaged("a block does not match its checksum"));
        }
        Ok(())
    }

    fn read_array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        self.read_up_to(N)?.try_into().map_err(|_| cut_short())
    }

    /// The buffer grows only as bytes arrive, so a false length cannot claim much memory.
    fn read_up_to(&mut self, length: usize) -> Result<&[u8], Fault> {
        self.block.clear();
        self.file.take(length as u64).read_to_end(&mut self.block)?;
        Ok(&self.block)
    }
}

fn cut_short() -> Fault {
    Fault::damaged("it is cut short")
}
