//! Whether keys with a pattern are slower than random ones.

use anyhow::Result;
use cache_bench::contenders::{Extras, Ours};
use cache_bench::workload::scatter;
use cache_disk::DiskCache;
use cache_token::{Store, TokenCache, Ttl};

use crate::load::{CAPACITY, MIXED, keyed, runner};
use crate::race::{Runner, counting, race};
use crate::table::{Table, progress};

type Shape<K> = (&'static str, fn(u64) -> K);

const NUMBERS: [Shape<u64>; 4] = [
    ("sequential", |n| n),
    ("stride 1,000", |n| n * 1_000),
    ("stride 4,096", |n| n << 12),
    ("stride 2^40", |n| n << 40),
];

/// All have 80 bytes, as the random ones do.
const TEXTS: [Shape<String>; 2] = [
    ("sequential, long prefix", |n| format!("{n:/>80}")),
    ("random, long prefix", |n| format!("{:/>80x}", scatter(n))),
];

fn random_text(n: u64) -> String {
    let word = format!("{:016x}", scatter(n + 1));
    word.repeat(5)
}

/// Writes one key and reads another, over 20,000 of them.
fn store_runner<'a>(store: impl Store, key: fn(u64) -> String) -> Runner<'a> {
    const KEYS: u64 = 20_000;
    let keys: Vec<_> = (0..KEYS).map(key).collect();
    for key in &keys {
        store.insert(key, b"value", Ttl::Never).expect("the store works");
    }
    counting(0, move |n| {
        let key = |n: u64| &keys[(scatter(n) % KEYS) as usize];
        store
            .insert(key(n), b"value", Ttl::Never)
            .and_then(|()| store.get(key(!n)))
            .expect("the store works");
    })
}

pub(crate) fn run() -> Result<()> {
    let title = "Thousands of requests per second on one thread, by the shape of the keys.";
    let mut table = Table::new(title, &[&["cache", "keys", "these", "random", "ratio"]]);
    let (ranks, steps) = (MIXED.ranks(1), NUMBERS.len() + TEXTS.len());
    let random = keyed(&ranks, scatter);
    for (step, (name, key)) in NUMBERS.into_iter().enumerate() {
        progress("keys", step, steps, name);
        let streams = [&keyed(&ranks, key), &random];
        table.row(
            &[&"memory", &name],
            race(
                &streams.map(|streams| runner::<_, Ours<u64>>(streams, CAPACITY, Extras::NONE)),
                1,
            )
            .cells(1e3),
        );
    }
    for (step, (name, key)) in TEXTS.into_iter().enumerate() {
        progress("keys", NUMBERS.len() + step, steps, name);
        let (pair, dir) = ([key, random_text], tempfile::tempdir()?);
        // Copied, so that every shape lies in memory alike.
        let keys = pair.map(|key| {
            (0..MIXED.keys as u64).map(|n| key(n).as_str().to_owned()).collect::<Vec<_>>()
        });
        let streams = keys.each_ref().map(|keys| keyed(&ranks, |rank| &keys[rank as usize]));
        let memory = streams
            .each_ref()
            .map(|streams| runner::<_, Ours<String>>(streams, CAPACITY, Extras::NONE));
        table.row(&[&"memory", &name], race(&memory, 1).cells(1e3));
        let disk = |key| anyhow::Ok(store_runner(DiskCache::builder().open()?, key));
        table.row(&[&"disk", &name], race(&[disk(key)?, disk(random_text)?], 1).cells(1e3));
        let token =
            |file, key| anyhow::Ok(store_runner(TokenCache::open(dir.path().join(file))?, key));
        table.row(
            &[&"SQLite", &name],
            race(&[token("a", key)?, token("b", random_text)?], 1).cells(1e3),
        );
    }
    Ok(table.print()?)
}
