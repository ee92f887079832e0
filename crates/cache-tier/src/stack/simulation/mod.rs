//! A seeded simulation of five nodes over one shared store. Two pairs of them share a disk each.
//!
//! One task takes one step in each millisecond. Nodes are paused, cut off and restarted, and the stores lose
//! entries, tokens and logs. `SIMULATION_SEEDS` sets how many runs there are.

mod client;
mod store;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Waker};
use std::time::Duration;

use cache_core::{Cache, ManualClock};
use fastrand::Rng;
use parking_lot::Mutex;
use test_support::history::{self, Event};

use super::bus::Follower;
use super::io::Io;
use super::names::Names;
use super::tier::Position;
use crate::Tiered;
use client::{Client, KEYS, Recorder};
use store::{Data, Link, delay};

const STEPS: u64 = 20_000;
const BOUND: u64 = 600;
const NODES: usize = 5;

/// Each is taken out by a store that misbehaves, or by an option, and not by a switch in the library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Safeguard {
    SharedTokens,
    DiskTokens,
    CancellingByPattern,
    TagLog,
    ChangeLog,
    GapCheck,
    Deadline,
    Cursor,
    Receipts,
    GuardedCopiesInMemory,
}

struct Node {
    /// The first follows the change log.
    tasks: Vec<Pin<Box<dyn Future<Output = ()>>>>,
    is_cut: Arc<AtomicBool>,
    paused_until: u64,
    cut_until: u64,
}

/// A process that is killed runs no destructors.
impl Drop for Node {
    fn drop(&mut self) {
        std::mem::forget(std::mem::take(&mut self.tasks));
    }
}

struct World {
    rng: Rng,
    without: Option<Safeguard>,
    clock: ManualClock,
    recorder: Arc<Recorder>,
    /// The shared store, and then the disks.
    stores: [Arc<Mutex<Data>>; 3],
    names: Names,
    log_length: usize,
}

impl World {
    fn new(seed: u64, without: Option<Safeguard>) -> Self {
        let stores = [0, 1, 2].map(|at| {
            let without = without.filter(|it| (*it == Safeguard::DiskTokens) == (at > 0));
            Arc::new(Mutex::new(Data { without, ..Data::default() }))
        });
        let (clock, recorder, log_length) =
            (ManualClock::new(), Arc::default(), [3, 1_000][seed as usize % 2]);
        Self {
            rng: Rng::with_seed(seed),
            without,
            clock,
            recorder,
            stores,
            names: Names::new("", 0),
            log_length,
        }
    }

    fn link(&mut self, store: usize, is_cut: Arc<AtomicBool>) -> Link {
        Link { data: self.stores[store].clone(), rng: self.rng.fork().into(), is_cut }
    }

    fn start(&mut self, index: usize) -> Node {
        let is_cut = Arc::<AtomicBool>::default();
        let memory =
            Cache::builder().max_entries(self.rng.usize(1..=6)).clock(self.clock.clone()).build();
        let mut builder = Tiered::builder(memory)
            .namespace("")
            .invalidate_others()
            .max_staleness(Duration::from_millis(BOUND))
            .serve_when_cut_off(self.without == Some(Safeguard::Deadline))
            .log_length(self.log_length);
        if index < 4 {
            builder = builder.store(self.link(1 + index / 2, Arc::default()));
        }
        let cache = builder.store(self.link(0, is_cut.clone())).assemble();
        assert!(cache.stack.join_bus());

        let stack = cache.stack.clone();
        let mut tasks: Vec<Pin<Box<dyn Future<Output = ()>>>> = vec![Box::pin(async move {
            let mut follower = Follower::default();
            loop {
                _ = follower.round(Io::Async, &stack).await;
                delay(1).await;
            }
        })];
        let (node, copies_blindly) =
            (self.rng.u64(..), self.without == Some(Safeguard::GuardedCopiesInMemory));
        for _ in 0..2 {
            let (cache, recorder, rng) = (cache.clone(), self.recorder.clone(), self.rng.fork());
            tasks.push(Box::pin(Client { node, cache, recorder, rng, copies_blindly }.run()));
        }
        Node { tasks, is_cut, paused_until: 0, cut_until: 0 }
    }

    fn lose_something(&mut self) {
        let (mut data, key) =
            (self.stores[self.rng.usize(..3)].lock(), KEYS[self.rng.usize(..KEYS.len())]);
        match self.rng.u8(..8) {
            0 => data.tokens.clear(),
            1..4 => _ = data.logs.remove(&self.names.logs()[self.rng.usize(..4)]),
            _ => _ = data.entries.remove(&self.names.key(&format!("={key}"))),
        }
    }

    /// Has the disks claim that they have taken the last change.
    fn forge(&self) {
        let shared = self.stores[0].lock();
        let Some(last) = shared.logs.get(&self.names.change_log).and_then(|it| it.records.last())
        else {
            return;
        };
        let (log, claim) = match self.without {
            Some(Safeguard::Cursor) => (&self.names.cursor_log, Position::of(last).to_bytes()),
            Some(Safeguard::Receipts) => {
                (&self.names.receipt_log, last.message.iter().copied().take(24).collect())
            }
            _ => return,
        };
        for mut disk in self.stores[1..].iter().map(|it| it.lock()) {
            if disk
                .logs
                .get(log)
                .and_then(|it| it.records.last())
                .is_none_or(|it| it.message != claim)
            {
                disk.append(log, &claim, 1_000);
            }
        }
    }

    /// The number of reads that were checked.
    fn run(mut self) -> Result<usize, String> {
        let mut nodes: Vec<_> = (0..NODES).map(|index| self.start(index)).collect();
        let observer = Tiered::<String, u64>::builder(Cache::new(0))
            .namespace("")
            .store(self.link(0, Arc::default()))
            .build();
        for now in 1..STEPS {
            self.clock.advance(Duration::from_millis(1));
            self.recorder.now.store(now, SeqCst);
            let (index, until) = (self.rng.usize(..NODES), now + self.rng.u64(..4 * BOUND));
            match self.rng.u16(..4_000) {
                0 => nodes[index] = self.start(index),
                // The whole machine is down for a while.
                1 => {
                    for index in (0..NODES).filter(|other| other / 2 == index / 2) {
                        nodes[index] = self.start(index);
                        nodes[index].paused_until = until;
                    }
                }
                2..4 => nodes[index].paused_until = until,
                4..6 => nodes[index].cut_until = until,
                6..14 => self.lose_something(),
                14..200 => {
                    let key = KEYS[self.rng.usize(..KEYS.len())].to_owned();
                    if let Some(value) = observer.get(&key) {
                        self.recorder.push(Event::Read { node: None, began: now, key, value });
                    }
                }
                _ => {}
            }
            let node = &mut nodes[index];
            node.is_cut.store(now < node.cut_until, SeqCst);
            if now >= node.paused_until {
                let task = self.rng.usize(..=node.tasks.len()) % node.tasks.len();
                _ = node.tasks[task].as_mut().poll(&mut Context::from_waker(Waker::noop()));
            }
            self.forge();
        }
        history::check(&self.recorder.events.lock(), BOUND)
    }
}

#[test]
fn no_node_keeps_a_stale_value() {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(100, |text| text.parse().unwrap());
    let run = |seed| World::new(seed, None).run().unwrap_or_else(|it| panic!("seed {seed}: {it}"));
    let reads: usize = (0..seeds).map(run).sum();
    println!("{reads} reads in {seeds} runs");
    assert!(reads as u64 > seeds * 50, "too few reads gave a value to prove anything");
}

#[test]
fn the_checker_fails_without_each_safeguard() {
    use Safeguard::*;
    let all = [
        SharedTokens,
        DiskTokens,
        CancellingByPattern,
        TagLog,
        ChangeLog,
        GapCheck,
        Deadline,
        Cursor,
        Receipts,
        GuardedCopiesInMemory,
    ];
    for safeguard in all {
        let failure =
            (0..500).find_map(|seed| Some((seed, World::new(seed, Some(safeguard)).run().err()?)));
        let (seed, violation) =
            failure.unwrap_or_else(|| panic!("nothing fails without {safeguard:?}"));
        println!("without {safeguard:?}, seed {seed}: {violation}");
    }
}
