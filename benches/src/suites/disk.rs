//! The disk cache beside cacache, and beside the bare system calls that are its limit.

use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use cacache::Algorithm;
use cache_disk::{DiskCache, Evict};

use crate::load::text_key;
use crate::race::{Runner, counting, race};
use crate::table::{Table, progress};

const READ_KEYS: u64 = 2_000;

/// 4 KiB that no other entry has, since cacache stores equal values once.
fn value(index: u64) -> [u8; 4096] {
    let mut value = [0x5a; 4096];
    value[..8].copy_from_slice(&index.to_le_bytes());
    value
}

fn ours(dir: &Path, entries: usize, evict: Evict) -> Result<DiskCache> {
    Ok(DiskCache::builder()
        .dir(dir)
        .max_bytes(u64::MAX)
        .max_entries(entries)
        .evict(evict)
        .open()?)
}

pub(crate) fn run() -> Result<()> {
    let root = tempfile::tempdir()?;
    beside_peers(root.path())?;
    when_full(root.path())
}

fn beside_peers(root: &Path) -> Result<()> {
    progress("disk", 0, 2, "writes and reads");
    let [dir, peer, bare] = ["ours", "cacache", "bare"].map(|name| root.join(name));
    let (lru, fifo) = (ours(&dir, usize::MAX, Evict::Lru)?, ours(&dir, usize::MAX, Evict::Fifo)?);
    fs::create_dir(&bare)?;
    let writes = [
        counting(0, |n| lru.insert(text_key(n), value(n)).unwrap()),
        counting(0, |n| {
            _ = cacache::write_sync_with_algo(Algorithm::Xxh3, &peer, text_key(n), value(n))
                .unwrap();
        }),
        counting(0, |n| {
            fs::write(bare.join("tmp"), value(n))
                .and_then(|()| fs::rename(bare.join("tmp"), bare.join(n.to_string())))
                .unwrap();
        }),
    ];
    for write in &writes {
        (0..READ_KEYS).for_each(|_| _ = write(0));
    }
    let reads = |cache: &DiskCache| {
        let cache = cache.clone();
        [
            counting(0, move |n| {
                _ = black_box(cache.get(text_key(n % READ_KEYS)).unwrap().unwrap());
            }),
            counting(0, |n| {
                _ = black_box(cacache::read_sync(&peer, text_key(n % READ_KEYS)).unwrap());
            }),
            counting(0, |n| {
                _ = black_box(fs::read(bare.join((n % READ_KEYS).to_string())).unwrap());
            }),
        ]
    };
    let title = "Thousands of calls per second on 4 KiB values, from the page cache, without fsync";
    let mut table =
        Table::new(title, &[&["call", "cache-disk", "cacache", "bare files", "to cacache"]]);
    table.row(&[&"read, LRU"], race(&reads(&lru), 1).cells(1e3));
    table.row(&[&"read, FIFO"], race(&reads(&fifo), 1).cells(1e3));
    table.row(&[&"write"], race(&writes, 1).cells(1e3));
    Ok(table.print()?)
}

fn when_full(root: &Path) -> Result<()> {
    progress("disk", 1, 2, "filling caches of 100,000 and 10,000 entries");
    let full = |entries: u64| -> Result<Runner<'_>> {
        let cache = ours(&root.join(entries.to_string()), entries as usize, Evict::Lru)?;
        (0..entries).try_for_each(|n| cache.insert(text_key(n), value(n)))?;
        Ok(counting(entries, move |n| cache.insert(text_key(n), value(n)).unwrap()))
    };
    let title = "Thousands of writes per second to a full cache, each of which evicts";
    let mut table = Table::new(title, &[&["call", "100,000 entries", "10,000 entries", "ratio"]]);
    let runners = [full(100_000)?, full(10_000)?];
    // Deleting a file can cost ten times more once it is on the disk, and only the larger cache
    // takes long enough to fill for its victims to get there by themselves.
    if cfg!(unix) {
        ensure!(Command::new("sync").status()?.success(), "`sync` failed");
    }
    table.row(&[&"write"], race(&runners, 1).cells(1e3));
    Ok(table.print()?)
}
