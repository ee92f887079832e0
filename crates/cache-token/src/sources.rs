//! Which entries a dictionary was made from. While they are all there, it holds no text that has been removed.

use rusqlite::{Connection, OptionalExtension};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::Result;

/// Decompression passes over a frame that starts so, which lets the list follow its dictionary in one blob.
const SKIPPABLE_FRAME: [u8; 4] = 0x184d_2a50_u32.to_le_bytes();
const LONGEST_LIST: usize = 1 << 20;

/// Each entry's id and checksum. An id alone can pass to another entry.
#[derive(Default)]
pub(crate) struct Sources(pub(crate) Vec<(i64, i64)>);

fn chained(digest: u64, checksum: i64) -> u64 {
    xxh3_64_with_seed(&checksum.to_le_bytes(), digest)
}

impl Sources {
    /// The list behind a compressed dictionary: a digest of the checksums, and the compressed steps between the ids.
    pub(crate) fn behind(mut self, dictionary: &[u8]) -> Vec<u8> {
        self.0.sort_unstable();
        let digest = self.0.iter().map(|it| it.1).fold(0, chained);
        let mut last = 0;
        let step =
            |&(id, _): &(i64, i64)| id.wrapping_sub(std::mem::replace(&mut last, id)).to_le_bytes();
        let steps: Vec<_> = self.0.iter().flat_map(step).collect();
        let steps = zstd::bulk::compress(&steps, 0).unwrap_or_default();
        let len = (size_of_val(&digest) + steps.len()) as u32;
        [dictionary, &SKIPPABLE_FRAME, &len.to_le_bytes(), &digest.to_le_bytes(), &steps].concat()
    }
}

fn parse(stored: &[u8]) -> Option<(u64, Vec<u8>)> {
    let start = zstd::zstd_safe::find_frame_compressed_size(stored).ok()?;
    let (digest, steps) =
        stored.get(start..)?.strip_prefix(&SKIPPABLE_FRAME)?.get(4..)?.split_first_chunk()?;
    Some((u64::from_le_bytes(*digest), zstd::bulk::decompress(steps, LONGEST_LIST).ok()?))
}

/// False for a dictionary without a list, too.
pub(crate) fn are_all_there(sql: &Connection, stored: &[u8]) -> Result<bool> {
    let Some((expected, steps)) = parse(stored) else { return Ok(false) };
    let mut select =
        sql.prepare_cached("SELECT CAST(checksum AS INTEGER) FROM entries WHERE id = ?")?;
    let mut id = 0_i64;
    let mut digest = 0;
    for step in steps.chunks(8).filter_map(|step| step.try_into().ok()) {
        id = id.wrapping_add(i64::from_le_bytes(step));
        let Some(checksum) = select.query_row([id], |row| row.get(0)).optional()? else {
            return Ok(false);
        };
        digest = chained(digest, checksum);
    }
    Ok(digest == expected)
}
