//! Compression with the dictionaries of one file.

use std::cell::RefCell;

use rusqlite::{Connection, OptionalExtension, params};
use xxhash_rust::xxh3::xxh3_64;
use zstd::zstd_safe::{self, CCtx, CDict, DCtx, DDict};

use crate::error::Result;
use crate::{LARGEST_KEY, LARGEST_VALUE};

/// Every frame starts with this, so it is not stored.
const MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
/// Dictionaries that a connection keeps ready for reading.
const READY: usize = 16;

/// A hash of the dictionary's content, so that what a connection remembers can never be outdated
/// by a rollback or another process. 0 is no dictionary.
pub(crate) type DictionaryId = i64;

/// A level of zstd.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    Quick = 7,
    Trial = 8,
    Thorough = 17,
}

/// The empty one stands for none.
#[derive(Default)]
pub(crate) struct Dictionary(pub(crate) Vec<u8>);

impl Dictionary {
    pub(crate) fn id(&self) -> DictionaryId {
        if self.0.is_empty() { 0 } else { (xxh3_64(&self.0) >> 33).max(1) as i64 }
    }

    /// Itself, compressed.
    pub(crate) fn stored(&self, effort: Effort) -> Vec<u8> {
        zstd::bulk::compress(&self.0, effort as i32).unwrap_or_default()
    }

    /// Also mends a damaged copy.
    pub(crate) fn save(&self, sql: &Connection, stored: &[u8]) -> Result<()> {
        if self.id() != 0 {
            sql.execute(
                "INSERT OR REPLACE INTO dictionaries VALUES (?, ?)",
                params![self.id(), stored],
            )?;
        }
        Ok(())
    }

    /// `None` if it is missing or damaged.
    pub(crate) fn load(sql: &Connection, id: DictionaryId) -> Result<Option<Self>> {
        if id == 0 {
            return Ok(Some(Self::default()));
        }
        let expand = |row: &rusqlite::Row<'_>| {
            Ok(row
                .get_ref(0)?
                .as_bytes()
                .ok()
                .and_then(|frame| expand(frame, |to| zstd_safe::decompress(to, frame))))
        };
        let content =
            sql.query_row("SELECT data FROM dictionaries WHERE id = ?", [id], expand).optional()?;
        Ok(content.flatten().map(Self).filter(|dictionary| dictionary.id() == id))
    }

    pub(crate) fn packer(&self, effort: Effort) -> Packer {
        let prepared =
            (!self.0.is_empty()).then(|| CDict::try_create(&self.0, effort as i32)).flatten();
        let id = if prepared.is_some() { self.id() } else { 0 };
        Packer { id, effort, prepared, context: CCtx::create() }
    }
}

/// Refuses a frame that claims more than any value may have, before it allocates.
fn expand(
    frame: &[u8],
    decompress: impl FnOnce(&mut Vec<u8>) -> zstd_safe::SafeResult,
) -> Option<Vec<u8>> {
    let size = zstd_safe::get_frame_content_size(frame)
        .ok()?
        .filter(|&size| size <= (LARGEST_VALUE + LARGEST_KEY) as u64)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size as usize).ok()?;
    decompress(&mut bytes).ok().map(|_| bytes)
}

pub(crate) struct Packed {
    /// `None` if the bytes are not compressed.
    pub(crate) dictionary: Option<DictionaryId>,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Packer {
    id: DictionaryId,
    effort: Effort,
    prepared: Option<CDict<'static>>,
    context: CCtx<'static>,
}

impl Packer {
    /// Leaves the bytes as they are if compressing fails or gains nothing.
    pub(crate) fn pack(&mut self, body: &[u8]) -> Packed {
        let mut frame = Vec::with_capacity(zstd_safe::compress_bound(body.len()));
        let compressed = match &self.prepared {
            Some(prepared) => self.context.compress_using_cdict(&mut frame, body, prepared),
            None => self.context.compress(&mut frame, body, self.effort as i32),
        };
        match frame
            .strip_prefix(&MAGIC)
            .filter(|bytes| compressed.is_ok() && bytes.len() < body.len())
        {
            Some(bytes) => Packed { dictionary: Some(self.id), bytes: bytes.into() },
            None => Packed { dictionary: None, bytes: body.into() },
        }
    }

    pub(crate) fn total<'a>(&mut self, bodies: impl IntoIterator<Item = &'a Vec<u8>>) -> usize {
        bodies.into_iter().map(|body| self.pack(body).bytes.len()).sum()
    }
}

/// One connection's contexts and prepared dictionaries.
#[derive(Default)]
pub(crate) struct Zstd {
    /// With the id it was asked for.
    packer: RefCell<Option<(DictionaryId, Packer)>>,
    context: RefCell<DCtx<'static>>,
    /// The newest last.
    ready: RefCell<Vec<(DictionaryId, DDict<'static>)>>,
}

impl Zstd {
    /// Makes the next write read its dictionary from the file again.
    pub(crate) fn reload(&self) {
        self.packer.take();
    }

    /// A dictionary that is missing or damaged is done without.
    pub(crate) fn pack(&self, sql: &Connection, id: DictionaryId, body: &[u8]) -> Result<Packed> {
        let mut slot = self.packer.borrow_mut();
        let (_, packer) = match slot.take().filter(|(known, _)| *known == id) {
            Some(known) => slot.insert(known),
            None => slot
                .insert((id, Dictionary::load(sql, id)?.unwrap_or_default().packer(Effort::Quick))),
        };
        Ok(packer.pack(body))
    }

    /// `None` for damage. It must run in the snapshot that `bytes` came from.
    pub(crate) fn unpack(
        &self,
        sql: &Connection,
        id: Option<DictionaryId>,
        bytes: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let Some(id) = id else { return Ok(Some(bytes.into())) };
        let (frame, mut context) = ([&MAGIC, bytes].concat(), self.context.borrow_mut());
        if id == 0 {
            return Ok(expand(&frame, |to| context.decompress(to, &frame)));
        }
        let mut ready = self.ready.borrow_mut();
        if ready.iter().all(|(known, _)| *known != id) {
            let loaded =
                Dictionary::load(sql, id)?.and_then(|dictionary| DDict::try_create(&dictionary.0));
            if ready.len() == READY {
                ready.remove(0);
            }
            ready.extend(loaded.map(|prepared| (id, prepared)));
        }
        let prepared = ready.iter().find(|(known, _)| *known == id);
        Ok(prepared.and_then(|(_, prepared)| {
            expand(&frame, |to| context.decompress_using_ddict(to, &frame, prepared))
        }))
    }
}
