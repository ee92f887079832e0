//! A seeded simulation of five nodes over one shared store. Two pairs of them share a disk each.
//!
//! One task takes one step in each millisecond. Nodes are paused, cut off, and restarted from their saved memory.
//! The stores lose entries, permits and logs, take writes that have timed out, and go back to snapshots.
//! `SIMULATION_SEEDS` sets how many runs there are.

mod client;
mod store;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use cache_core::saving::{SavedCache, SavedEntry};
use cache_core::{Cache, Clock, ManualClock, Ttl};
use fastrand::Rng;
use parking_lot::Mutex;
use test_support::history::{self, Event};

use super::names::Names;
use crate::Tiered;
use crate::store_kit::io::Io;
use client::{Client, KEYS, Recorder};
use store::{Data, Link, delay};

const STEPS: u64 = 20_000;
const BOUND: u64 = 600;
const NODES: usize = 5;

/// Each is taken out by a store that misbehaves, or by an option, and not by a switch in the library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Safeguard {
    SharedPermits,
    DiskPermits,
    CancellingByPattern,
    TagLog,
    ChangeLog,
    GapCheck,
    Deadline,
    Cursor,
    Receipts,
    GuardedCopiesInMemory,
    CatchingUpInCalls,
    FencedWrites,
    ReloadErrors,
    CheckedRestores,
    RedoingLostChanges,
    BoundedLog,
}

struct Node {
    cache: Tiered<String, u64>,
    tasks: Vec<Pin<Box<dyn Future<Output = ()>>>>,
    /// When each client began its present call.
    calls: [Arc<AtomicU64>; 2],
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
    rollback: Rollback,
}

/// Lost changes are made again only while a node lives that knows of them, and the log shows the loss. So from a
/// snapshot until all have noticed the rollback, no node is restarted and no log is lost.
enum Rollback {
    None,
    Prepared { snapshot: Data, began: u64 },
    Unnoticed { began: u64, step: u64, at: Instant },
}

impl World {
    fn new(seed: u64, without: Option<Safeguard>) -> Self {
        let stores = [0, 1, 2].map(|at| {
            let without = without.filter(|it| (*it == Safeguard::DiskPermits) == (at > 0));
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
            rollback: Rollback::None,
        }
    }

    fn link(&mut self, store: usize, is_cut: Arc<AtomicBool>) -> Link {
        Link {
            data: self.stores[store].clone(),
            rng: self.rng.fork().into(),
            is_cut,
            is_remote: store == 0,
        }
    }

    fn lacks(&self, safeguard: Safeguard) -> bool {
        self.without == Some(safeguard)
    }

    fn start(&mut self, index: usize) -> Node {
        let is_cut = Arc::<AtomicBool>::default();
        let memory =
            Cache::builder().max_entries(self.rng.usize(1..=6)).clock(self.clock.clone()).build();
        let bound = if self.lacks(Safeguard::CatchingUpInCalls) {
            Ttl::Never
        } else {
            Duration::from_millis(BOUND).into()
        };
        let mut builder = Tiered::builder(memory)
            .namespace("")
            .max_staleness(bound)
            .serve_when_cut_off(self.lacks(Safeguard::Deadline))
            .log_length(self.log_length);
        if index < 4 {
            builder = builder.store(self.link(1 + index / 2, Arc::default()));
        }
        let cache = builder.store(self.link(0, is_cut.clone())).build();
        // So that it starts no thread of its own, which the seed would not govern.
        cache.shared.finishing_process.store(std::process::id(), SeqCst);
        let mut tasks: Vec<Pin<Box<dyn Future<Output = ()>>>> = Vec::new();
        // It stands for the thread of `invalidate_others`.
        if self.rng.bool() {
            let shared = cache.shared.clone();
            tasks.push(Box::pin(async move {
                loop {
                    shared.catch_up(Io::Async).await;
                    delay(1).await;
                }
            }));
        }
        let node = self.rng.u64(..);
        let calls = <[Arc<AtomicU64>; 2]>::default();
        for call in calls.clone() {
            let (cache, recorder, rng) = (cache.clone(), self.recorder.clone(), self.rng.fork());
            tasks.push(Box::pin(
                Client { node, cache, recorder, rng, call, without: self.without }.run(),
            ));
        }
        Node { cache, tasks, calls, is_cut, paused_until: 0, cut_until: 0 }
    }

    /// The new node may restore what the old one had in memory, but only once it runs.
    fn restart(&mut self, node: &mut Node, index: usize, paused_until: u64) {
        let export = node.cache.memory().export();
        let (about, entries): (SavedCache, Vec<SavedEntry<_, _>>) =
            (export.about(), export.collect());
        *node = self.start(index);
        node.paused_until = paused_until;
        if self.rng.bool() {
            let (cache, is_checked) = (node.cache.clone(), !self.lacks(Safeguard::CheckedRestores));
            let turns = self.rng.usize(..100);
            node.tasks.push(Box::pin(async move {
                delay(turns).await;
                let now = cache.memory().export().about();
                let mut about = about;
                about.log_position = if is_checked { about.log_position } else { now.log_position };
                _ = cache.memory().import(&about, || entries.iter().cloned().map(Ok::<_, ()>));
                std::future::pending::<()>().await;
            }));
        }
    }

    fn roll_back(&mut self, now: u64) {
        let mut shared = self.stores[0].lock();
        self.rollback = match std::mem::replace(&mut self.rollback, Rollback::None) {
            // A log that is trimmed past a loss no longer shows it.
            Rollback::None
                if self.log_length > 100 && shared.logs.contains_key(&self.names.change_log) =>
            {
                Rollback::Prepared { snapshot: shared.clone(), began: now }
            }
            Rollback::Prepared { mut snapshot, began } => {
                if self.lacks(Safeguard::RedoingLostChanges) {
                    snapshot.logs = shared.logs.clone();
                }
                snapshot.restarts += 1;
                *shared = snapshot;
                Rollback::Unnoticed { began, step: now, at: self.clock.now() }
            }
            other => other,
        };
    }

    fn watch_rollback(&mut self, nodes: &[Node], now: u64) {
        let Rollback::Unnoticed { began, step, at } = self.rollback else { return };
        let has_noticed = |node: &Node| {
            node.cache.shared.caught_up_at().is_some_and(|it| it > at)
                && node.calls.iter().all(|call| call.load(SeqCst) > step)
        };
        if now + 1 == STEPS || nodes.iter().all(has_noticed) {
            self.recorder.push(Event::Rollback { began, noticed: now });
            self.rollback = Rollback::None;
        }
    }

    fn lose_something(&mut self) {
        let (mut data, key) =
            (self.stores[self.rng.usize(..3)].lock(), KEYS[self.rng.usize(..KEYS.len())]);
        match self.rng.u8(..8) {
            0 => data.permits.clear(),
            1..4 if !matches!(self.rollback, Rollback::None) => {}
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
            Some(Safeguard::Cursor) => {
                (&self.names.cursor_log, last.position().to_bytes().to_vec())
            }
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
            .max_staleness(Ttl::Never)
            .store(self.link(0, Arc::default()))
            .build();
        for now in 1..STEPS {
            self.clock.advance(Duration::from_millis(1));
            self.recorder.now.store(now, SeqCst);
            let (index, until) = (self.rng.usize(..NODES), now + self.rng.u64(..4 * BOUND));
            let may_restart = matches!(self.rollback, Rollback::None);
            match self.rng.u16(..4_000) {
                0 if may_restart => self.restart(&mut nodes[index], index, 0),
                // The whole machine is down for a while.
                1 if may_restart => {
                    for index in (0..NODES).filter(|other| other / 2 == index / 2) {
                        self.restart(&mut nodes[index], index, until);
                    }
                }
                200 => self.roll_back(now),
                201..210 if !may_restart => self.roll_back(now),
                210..230 => self.stores[0].lock().deliver_late_write(),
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
            self.watch_rollback(&nodes, now);
        }
        let records = self.stores[0].lock().length_of(&self.names.change_log);
        if records > self.log_length {
            return Err(format!("the change log has grown to {records} records"));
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
        SharedPermits,
        DiskPermits,
        CancellingByPattern,
        TagLog,
        ChangeLog,
        GapCheck,
        Deadline,
        Cursor,
        Receipts,
        GuardedCopiesInMemory,
        CatchingUpInCalls,
        FencedWrites,
        ReloadErrors,
        CheckedRestores,
        RedoingLostChanges,
        BoundedLog,
    ];
    for safeguard in all {
        let failure =
            (0..500).find_map(|seed| Some((seed, World::new(seed, Some(safeguard)).run().err()?)));
        let (seed, violation) =
            failure.unwrap_or_else(|| panic!("nothing fails without {safeguard:?}"));
        println!("without {safeguard:?}, seed {seed}: {violation}");
    }
}
