//! `LocalCache` beside the caches for one thread.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use cache_bench::contenders::{Extras, LocalContender, LocalLru, LocalOurs, LocalQuick, Schnellru};

use crate::load::{CAPACITY, HITS, MIXED};
use crate::race::{Runner, in_bursts, race_for};
use crate::table::{Table, progress};

const TURN: Duration = Duration::from_millis(25);

pub(crate) fn run() -> Result<()> {
    let title = "Millions of requests per second with no lock, at capacity 100,000.";
    let mut table =
        Table::new(title, &[&["policy", "peer", "load", "LocalCache", "peer", "ratio"]]);
    for (step, load) in [HITS, MIXED].into_iter().enumerate() {
        progress("local", step, 2, load.name);
        let streams = load.numbers(1);
        let peers = [
            ("default", "quick_cache::unsync", Extras::NONE, runner::<LocalQuick> as fn(_, _) -> _),
            ("LRU", "lru", Extras::LRU, runner::<LocalLru>),
            ("LRU", "schnellru", Extras::LRU, runner::<Schnellru>),
        ];
        for (policy, name, extras, peer) in peers {
            let runners = [runner::<LocalOurs>(&streams, extras), peer(&streams, extras)];
            table.row(&[&policy, &name, &load.name], race_for(&runners, 1, TURN).cells(1e6));
        }
    }
    Ok(table.print()?)
}

/// The mutex is taken once per burst of thousands of requests.
fn runner<C: LocalContender>(streams: &[Vec<u64>], extras: Extras) -> Runner<'_> {
    let cache = Mutex::new(C::build(CAPACITY, extras));
    let serve = move |keys: &[u64]| {
        let cache = &mut *cache.lock().unwrap_or_else(PoisonError::into_inner);
        for &key in keys {
            cache.request(key);
        }
    };
    serve(&streams[0]);
    in_bursts(streams, serve)
}
