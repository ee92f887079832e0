//! Ways of using a cache that a trace, replayed as `get` and then `insert`, never shows.

use fastrand::Rng;

use crate::workload::{Zipf, scatter};

/// One call on a cache.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// A `get`, and nothing more on a miss.
    Read(u64),
    /// A `get`, and on a miss an `insert`.
    Request(u64),
    /// An `insert` with no `get` before it.
    Write(u64),
    /// The limit becomes this many quarters of what it was at first.
    Limit(u64),
}

/// A seeded list of steps, scaled to a capacity.
#[derive(Debug)]
pub struct Pattern {
    /// What the tables call it.
    pub name: &'static str,
    /// Only the reads and requests in the second half are counted.
    pub steps: Vec<Step>,
    /// The weight of an entry, given its key and the capacity. Without it the limit is on entries.
    pub weight: Option<fn(u64, u64) -> u64>,
    /// The steps for which an entry lives.
    pub ttl: Option<u64>,
}

impl Pattern {
    /// The limit that has room for about `capacity` entries.
    pub fn limit(&self, capacity: u64) -> u64 {
        if self.weight.is_some() { 10 * capacity } else { capacity }
    }
}

/// Keys from here on are used once, or in one short episode.
const FRESH: u64 = 1 << 40;

/// From 1 to 64, skewed to the small, and 10 on average.
fn varied(key: u64, _capacity: u64) -> u64 {
    [1, 1, 1, 1, 2, 2, 2, 3, 4, 4, 5, 8, 10, 20, 32, 64][(scatter(key + 1) >> 40) as usize % 16]
}

/// A fresh key takes 1.5% of the cache.
fn fresh_is_large(key: u64, capacity: u64) -> u64 {
    if key >= FRESH { capacity * 15 / 100 } else { 10 }
}

struct Source {
    capacity: u64,
    rng: Rng,
    popular: Box<dyn Iterator<Item = u64>>,
}

impl Source {
    /// Zipf 0.9 over ten times the capacity.
    fn popular(&mut self) -> u64 {
        self.popular.next().unwrap_or_default()
    }

    /// Writes a new key, and looks for the one that was written `percent` of the capacity earlier.
    fn write_then(&self, at: u64, percent: u64, read: fn(u64) -> Step) -> Vec<Step> {
        vec![Step::Write(FRESH + at + self.capacity * percent / 100), read(FRESH + at)]
    }
}

type Round = fn(&mut Source, u64) -> Vec<Step>;

const ROUNDS: [(&str, Round); 17] = {
    use Step::{Limit, Read, Request, Write};
    [
        ("write, read 2% of the capacity later", |it, at| it.write_then(at, 2, Read)),
        ("write, read 45% later", |it, at| it.write_then(at, 45, Read)),
        ("write, request 30% later", |it, at| it.write_then(at, 30, Request)),
        ("write, read 10% later, amid Zipf", |it, at| {
            [it.write_then(at, 10, Read), vec![Request(it.popular())]].concat()
        }),
        ("write, read at a random lag", |it, at| {
            vec![
                Write(FRESH + at + it.capacity),
                Read(FRESH + at + it.capacity - it.rng.u64(..it.capacity / 2)),
            ]
        }),
        ("write, read 20% later, weighted", |it, at| it.write_then(at, 20, Read)),
        ("Zipf amid writes that are never read", |it, at| {
            vec![Request(it.popular()), Write(FRESH + 2 * at), Write(FRESH + 2 * at + 1)]
        }),
        ("Zipf amid overwrites of other keys", |it, _| {
            vec![Request(it.popular()), Write(FRESH + it.rng.u64(..it.capacity))]
        }),
        ("overwrite, read 20% later", |it, at| {
            let key = |at: u64| at % (3 * it.capacity);
            vec![Write(key(at + it.capacity / 5)), Read(key(at))]
        }),
        ("a working set that slides", |it, at| {
            vec![Request(at / 10 + it.rng.u64(..it.capacity * 8 / 10))]
        }),
        ("a working set that jumps", |it, at| {
            vec![Request(at / (5 * it.capacity) * it.capacity + it.rng.u64(..it.capacity * 8 / 10))]
        }),
        ("Zipf whose hot keys move", |it, at| {
            vec![Request(it.popular() + at / (3 * it.capacity) * (it.capacity / 5))]
        }),
        ("Zipf, weighted", |it, _| vec![Request(it.popular())]),
        ("hot keys and scans of large entries", |it, at| {
            let is_scanning = at % (2 * it.capacity) < 100;
            vec![Request(if is_scanning { FRESH + at } else { it.rng.u64(..it.capacity / 2) })]
        }),
        ("Zipf with short TTLs", |it, _| vec![Request(it.popular())]),
        ("write, read 20% later, with short TTLs", |it, at| {
            [it.write_then(at, 20, Read), vec![Request(it.popular())]].concat()
        }),
        ("write, read, and a limit that changes", |it, at| {
            let (period, phase) = (4 * it.capacity, at / (4 * it.capacity) % 3);
            let limit = (at % period == 0).then_some(Limit([4, 1, 8][phase as usize]));
            let steps = it.write_then(at, 5, Read).into_iter().chain([Request(it.popular())]);
            steps.chain(limit).collect()
        }),
    ]
};

/// Every pattern, for a cache with room for about `capacity` entries.
pub fn all(capacity: u64) -> impl Iterator<Item = Pattern> {
    ROUNDS.into_iter().map(move |(name, round)| {
        let zipf = Zipf::new(10 * capacity as usize, 0.9);
        let rounds = 24 * capacity;
        let popular =
            Box::new(zipf.stream(1).take(rounds as usize).collect::<Vec<_>>().into_iter());
        let mut source = Source { capacity, rng: Rng::with_seed(1), popular };
        let weight = match name {
            _ if name.contains("weighted") => Some(varied as fn(u64, u64) -> u64),
            _ if name.contains("large entries") => Some(fresh_is_large as _),
            _ => None,
        };
        Pattern {
            name,
            steps: (0..rounds).flat_map(|at| round(&mut source, at)).collect(),
            weight,
            ttl: name.contains("TTL").then_some(3 * capacity),
        }
    })
}
