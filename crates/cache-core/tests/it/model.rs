//! Holds every policy to a model that keeps its entries in a list and scans it.
//!
//! Where a policy has an exact order, the model predicts each victim. Elsewhere it accepts the
//! cache's choice, and checks that the eviction was needed.

use std::collections::VecDeque;

use cache_core::RemovalCause::{
    self, Cleared, Evicted, Expired, Popped, Rejected, Removed, Replaced,
};
use cache_core::{Cache, Policy, Ttl};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::harness::{Rig, rig, secs};

type Event = (u8, u64, RemovalCause);

#[derive(Clone, Debug)]
enum Op {
    Write { key: u8, weight: u64, ttl: Option<u64>, only_if_absent: bool },
    Get(u8),
    Remove(u8),
    Pop,
    Clear,
    Advance(u64),
    Resize(u64),
}

#[derive(Clone, Copy, Debug)]
struct Setup {
    policy: Policy,
    shards: usize,
    weighted: bool,
    idle: Option<u64>,
    limit: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    key: u8,
    value: u64,
    written: u64,
    used: u64,
    uses: u64,
    deadline: u64,
    idle_deadline: u64,
}

impl Entry {
    fn dies_at(&self) -> u64 {
        self.deadline.min(self.idle_deadline)
    }
}

struct Model {
    setup: Setup,
    rig: Rig<u8>,
    entries: Vec<Entry>,
    now: u64,
    step: u64,
    /// The cache's events for this step that are not yet explained, other than expiries.
    events: VecDeque<Event>,
    /// Entries that died and that the cache has not reported yet.
    dead: Vec<(u8, u64)>,
}

/// A value carries its weight in its last two digits.
fn weight_of(value: u64) -> u64 {
    value % 100
}

impl Model {
    fn new(setup: Setup) -> Self {
        let builder = Cache::builder().policy(setup.policy).shards(setup.shards);
        let builder = builder.time_to_idle(setup.idle.map_or(Ttl::Never, |idle| secs(idle).into()));
        let rig = rig(if setup.weighted {
            builder.max_weight(setup.limit, |_, &value| weight_of(value))
        } else {
            builder.max_entries(setup.limit as usize)
        });
        let (entries, events, dead) = Default::default();
        Self { setup, rig, entries, now: 0, step: 0, events, dead }
    }

    fn is_exact(&self) -> bool {
        self.setup.shards == 1
            && ![Policy::Adaptive, Policy::Random, Policy::Worth].contains(&self.setup.policy)
    }

    fn weight(&self, value: u64) -> u64 {
        if self.setup.weighted { weight_of(value).max(1) } else { 1 }
    }

    fn total(&self) -> u64 {
        self.entries.iter().map(|entry| self.weight(entry.value)).sum()
    }

    fn sort(&mut self) {
        self.entries.sort_by_key(|entry| match self.setup.policy {
            Policy::Lru => (0, entry.used),
            Policy::Mru => (0, !entry.used),
            Policy::Lifo => (0, !entry.written),
            Policy::Lfu => (entry.uses, entry.written),
            _ => (0, entry.written),
        });
    }

    fn take(&mut self, key: u8) -> Option<u64> {
        let index = self.entries.iter().position(|entry| entry.key == key)?;
        Some(self.entries.remove(index).value)
    }

    fn collect_events(&mut self) {
        for (key, value, cause) in self.rig.removed.take() {
            if cause == Expired {
                let index = self.dead.iter().position(|&dead| dead == (key, value));
                self.dead.remove(index.expect("only dead entries expire, and once"));
            } else {
                self.events.push_back((key, value, cause));
            }
        }
    }

    fn expect(&mut self, key: u8, value: Option<u64>, cause: RemovalCause) {
        self.collect_events();
        if let Some(value) = value {
            assert_eq!(self.events.pop_front(), Some((key, value, cause)));
        }
    }

    fn expect_victim(&mut self, cause: RemovalCause) -> (u8, u64) {
        self.collect_events();
        self.sort();
        let key = if self.is_exact() { self.entries[0].key } else { self.events[0].0 };
        let value = self.take(key).expect("the victim was alive");
        self.expect(key, Some(value), cause);
        (key, value)
    }

    fn make_room(&mut self, weight: u64) {
        while self.total() + weight > self.setup.limit {
            self.expect_victim(Evicted);
        }
    }

    fn idle_deadline(&self) -> u64 {
        self.setup.idle.map_or(u64::MAX, |idle| self.now + idle)
    }

    fn write(&mut self, key: u8, value: u64, ttl: Option<u64>, only_if_absent: bool) {
        let lifetime = ttl.map_or(Ttl::Never, |ttl| secs(ttl).into());
        let (fits, is_alive) = (self.weight(value) <= self.setup.limit, ttl != Some(0));
        if only_if_absent {
            let is_absent = self.entries.iter().all(|entry| entry.key != key);
            let stored = self.rig.cache.add_with_ttl(key, value, lifetime);
            assert_eq!(stored, is_absent && fits && is_alive);
            if !is_absent {
                return;
            }
        }
        let old = self.take(key);
        if !only_if_absent {
            assert_eq!(self.rig.cache.insert_with_ttl(key, value, lifetime), old);
        }
        if !fits {
            self.expect(key, Some(value), Rejected);
        } else if is_alive {
            self.make_room(self.weight(value));
            let deadline = ttl.map_or(u64::MAX, |ttl| self.now + ttl);
            let (written, used, idle_deadline) = (self.step, self.step, self.idle_deadline());
            self.entries.push(Entry {
                key,
                value,
                written,
                used,
                uses: 0,
                deadline,
                idle_deadline,
            });
        } else {
            self.dead.push((key, value));
        }
        self.expect(key, old, Replaced);
    }

    fn apply(&mut self, op: &Op) {
        self.step += 1;
        let cache = self.rig.cache.clone();
        match *op {
            Op::Write { key, weight, ttl, only_if_absent } => {
                self.write(key, self.step * 100 + weight, ttl, only_if_absent);
            }
            Op::Get(key) => {
                let idle_deadline = self.idle_deadline();
                let hit = self.entries.iter_mut().find(|entry| entry.key == key).map(|entry| {
                    *entry =
                        Entry { used: self.step, uses: entry.uses + 1, idle_deadline, ..*entry };
                    entry.value
                });
                assert_eq!(cache.get(&key), hit);
            }
            Op::Remove(key) => {
                let old = self.take(key);
                assert_eq!(cache.remove(&key), old);
                self.expect(key, old, Removed);
            }
            Op::Pop => {
                let popped = cache.pop();
                assert_eq!(popped, (!self.entries.is_empty()).then(|| self.expect_victim(Popped)));
            }
            Op::Clear => {
                cache.clear();
                while !self.entries.is_empty() {
                    self.expect_victim(Cleared);
                }
            }
            Op::Advance(by) => {
                self.now += by;
                self.rig.clock.advance(secs(by));
                let dead = self.entries.extract_if(.., |entry| entry.dies_at() <= self.now);
                self.dead.extend(dead.map(|entry| (entry.key, entry.value)));
            }
            Op::Resize(limit) => {
                self.setup.limit = limit;
                cache.set_max_weight(limit);
                self.make_room(0);
            }
        }
        self.collect_events();
        assert_eq!(self.events, [], "events that nothing explains");
    }

    /// Uses only calls that reclaim nothing, so that later steps meet dead entries.
    fn compare(&mut self) {
        self.sort();
        let mut expected: Vec<_> =
            self.entries.iter().map(|entry| (entry.key, entry.value)).collect();
        let mut actual = self.rig.cache.entries();
        if !self.is_exact() {
            expected.sort_unstable();
            actual.sort_unstable();
        }
        assert_eq!(actual, expected);
        for entry in &self.entries {
            let left = match entry.dies_at() {
                u64::MAX => Ttl::Never,
                deadline => secs(deadline - self.now).into(),
            };
            assert_eq!(self.rig.cache.ttl_of(&entry.key), Some(left));
        }
    }
}

fn op() -> impl Strategy<Value = Op> {
    let key = || 0..60_u8;
    let write = (key(), 0..8_u64, prop::option::of(0..30_u64), prop::bool::weighted(0.2));
    prop_oneof![
        90 => write.prop_map(|(key, weight, ttl, only_if_absent)| {
            Op::Write { key, weight, ttl, only_if_absent }
        }),
        70 => key().prop_map(Op::Get),
        20 => key().prop_map(Op::Remove),
        10 => (0..6_u64).prop_map(Op::Advance),
        5 => Just(Op::Pop),
        2 => (0..50_u64).prop_map(Op::Resize),
        1 => Just(Op::Clear),
    ]
}

fn check(policy: Policy) {
    let shards = prop::sample::select(&[1, 1, 4]);
    let setup =
        (shards, any::<bool>(), prop::option::weighted(0.3, 1..20_u64), 0..50_u64).prop_map(
            |(shards, weighted, idle, limit)| Setup { policy, shards, weighted, idle, limit },
        );
    let config = Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let cases = (setup, prop::collection::vec(op(), 0..600));
    let outcome = TestRunner::new(config).run(&cases, |(setup, ops)| {
        let mut model = Model::new(setup);
        for op in &ops {
            model.apply(op);
            model.compare();
        }
        assert_eq!(model.rig.cache.len(), model.entries.len());
        assert_eq!(model.rig.cache.weight(), model.total());
        model.collect_events();
        assert_eq!(model.dead, [], "dead entries that were never reported");
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn every_policy_matches_the_model() {
    Policy::ALL.iter().copied().for_each(check);
}

#[test]
fn random_eviction_favours_no_entry() {
    let mut evictions = [0; 4];
    for _ in 0..4_000 {
        let cache = Cache::builder().policy(Policy::Random).build();
        cache.insert_many((0..4).map(|key| (key, ())));
        evictions[cache.pop().unwrap().0] += 1;
    }
    // Seven standard deviations.
    assert!(evictions.iter().all(|count| (800..1_200).contains(count)), "{evictions:?}");
}
