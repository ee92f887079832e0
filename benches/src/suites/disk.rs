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
    evicting_beside_bare(root.path())?;
    when_full(root.path())?;
    large_value(root.path())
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

/// With its header, a value of 4 KiB takes a second page, which the bare file does not.
fn evicting_beside_bare(root: &Path) -> Result<()> {
    let title =
        "Thousands of writes per second to a full cache, beside a bare write, rename and unlink";
    let mut table = Table::new(title, &[&["value's bytes", "cache-disk", "bare files", "ratio"]]);
    for bytes in [1_000, 4_096, 50_000] {
        let dir = tempfile::tempdir_in(root)?;
        table.row(&[&bytes], evict_in(dir.path(), &vec![0x5a; bytes])?);
    }
    Ok(table.print()?)
}

/// Both keep 10,000 files, and remove the oldest with each write.
fn evict_in(dir: &Path, value: &[u8]) -> Result<Vec<String>> {
    const KEPT: u64 = 10_000;
    let (cache, bare) = (ours(&dir.join("ours"), KEPT as usize, Evict::Lru)?, dir.join("bare"));
    fs::create_dir(&bare)?;
    let name = |n: u64| {
        bare.join(format!("{:032x}.entry", u128::from(n).wrapping_mul(u128::MAX / 0x9e37_79b9)))
    };
    let writes = [
        counting(0, |n| cache.insert(text_key(n), value).unwrap()),
        counting(0, |n| {
            fs::write(bare.join("tmp"), value)
                .and_then(|()| fs::rename(bare.join("tmp"), name(n)))
                .unwrap();
            n.checked_sub(KEPT).inspect(|&oldest| fs::remove_file(name(oldest)).unwrap());
        }),
    ];
    for _ in 0..2 * KEPT {
        for write in &writes {
            write(0);
        }
    }
    Ok(race(&writes, 1).cells(1e3))
}

/// As `#[memoize]` stores a `Vec<u8>`, beside the same bytes stored as they are.
fn large_value(root: &Path) -> Result<()> {
    let cache = ours(&root.join("large"), 2, Evict::Lru)?;
    let value: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(8 << 20).collect();
    let writes = [
        counting(0, |_| cache.insert_data("data", &value).unwrap()),
        counting(0, |_| cache.insert("raw", &value).unwrap()),
    ];
    let reads = [
        counting(0, |_| drop(black_box(cache.get_data::<Vec<u8>>("data").unwrap().unwrap()))),
        counting(0, |_| drop(black_box(cache.get("raw").unwrap().unwrap()))),
    ];
    let mut table = Table::new(
        "Calls per second on a value of 8 MiB",
        &[&["call", "as a serde value", "as bytes", "ratio"]],
    );
    table.row(&[&"write"], race(&writes, 1).cells(1.0));
    table.row(&[&"read"], race(&reads, 1).cells(1.0));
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
