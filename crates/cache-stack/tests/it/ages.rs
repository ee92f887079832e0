//! Every lifetime counts from the load, in every tier and process, by the reader's settings.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};
use std::time::Duration;

use cache_stack::loading::Loader;
use cache_stack::{
    Aged, Builder, Cache, DiskCache, Loaded, LoadingCache, ManualClock, Persist, Tiered,
    TieredBuilder, TokenCache, Ttl,
};
use test_support::{Redis, eventually, secs};

use crate::stores::{in_each_place, on};

type Memory = Builder<u8, u32>;
const MINUTE: Duration = secs(60);
const HOUR: Duration = secs(3_600);

/// Stores and memories that share a manual clock.
pub(crate) struct Machine {
    pub(crate) clock: ManualClock,
    dir: tempfile::TempDir,
    stores: &'static [&'static str],
}

impl Machine {
    pub(crate) fn each(test: impl Fn(&Self)) {
        for stores in [&["disk"][..], &["shared.db"], &["upper", "shared.db"]] {
            test(&Self { clock: ManualClock::new(), dir: tempfile::tempdir().unwrap(), stores });
        }
    }

    pub(crate) fn tiers(&self, memory: Memory) -> TieredBuilder<u8, u32> {
        let tiers = Tiered::builder(memory.clock(self.clock.clone()).build()).namespace("test");
        self.stores.iter().fold(tiers, |tiers, &name| {
            let (path, clock) = (self.dir.path().join(name), self.clock.clone());
            match name {
                "shared.db" => {
                    tiers.store(TokenCache::builder().path(path).clock(clock).open().unwrap())
                }
                _ => tiers.store(DiskCache::builder().dir(path).clock(clock).open().unwrap()),
            }
        })
    }

    /// A new process.
    pub(crate) fn start(&self, memory: Memory) -> Tiered<u8, u32> {
        self.tiers(memory).build()
    }
}

fn minutes<V>(aged: &Aged<V>) -> u64 {
    aged.age.unwrap().as_secs() / 60
}

#[test]
fn a_ttl_that_is_added_or_shortened_later_ends_what_is_stored() {
    Machine::each(|machine| {
        machine.start(Cache::builder()).insert(1, 1).unwrap();
        machine.tiers(Cache::builder()).ttl(720 * HOUR).build().insert(2, 2).unwrap();
        machine.start(Cache::builder()).insert_with_ttl(3, 3, HOUR).unwrap();
        machine.clock.advance(MINUTE);
        let reader = machine.tiers(Cache::builder()).ttl(2 * MINUTE).build();
        assert_eq!(reader.get_many([1, 2, 3]).len(), 3);
        machine.clock.advance(MINUTE);
        assert_eq!((reader.get_many([1, 2, 3]), reader.len().unwrap()), (vec![(3, 3)], 1));
    });
}

#[test]
fn a_later_ttl_ends_an_entry_in_every_kind_of_store() {
    in_each_place(|place| {
        let open = || on(Cache::<u8, u8>::new(10), place);
        open().build().insert(1, 1).unwrap();
        open().ttl(720 * HOUR).build().insert(2, 2).unwrap();
        eventually(|| open().ttl(Duration::from_millis(200)).build().get_many([1, 2]).is_empty());
        assert_eq!(open().build().get_many([1, 2]).len(), 2);
    });
}

#[test]
fn the_memorys_ttl_is_the_entrys_unless_another_is_named() {
    Machine::each(|machine| {
        let memory = || Cache::builder().ttl(10 * MINUTE);
        let (plain, named) =
            (machine.start(memory()), machine.tiers(memory()).ttl(Ttl::Never).build());
        assert_eq!((plain.get_or_insert_with(1, || 1), named.get_or_insert_with(2, || 1)), (1, 1));
        machine.clock.advance(10 * MINUTE);
        assert_eq!((plain.get_or_insert_with(1, || 2), named.get_or_insert_with(2, || 2)), (2, 1));
    });
}

#[test]
fn an_entry_from_a_clock_that_was_fast_ends_only_if_it_has_a_lifetime() {
    let (dir, fast) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let right = ManualClock::new();
    fast.advance(365 * 24 * HOUR);
    let start = |clock: &ManualClock| {
        let disk = DiskCache::builder().dir(dir.path()).clock(clock.clone()).open().unwrap();
        Tiered::<u8, u8>::builder(Cache::new(10)).namespace("").store(disk).build()
    };
    start(&fast).insert_with_ttl(1, 1, MINUTE).and_then(|()| start(&fast).insert(2, 2)).unwrap();
    right.advance(MINUTE);
    let reader = start(&right);
    assert_eq!((reader.get_many([1, 2]), reader.memory().get(&2)), (vec![(2, 2)], Some(2)));
}

#[test]
fn idle_time_does_not_start_again_in_a_new_process() {
    Machine::each(|machine| {
        let start = || machine.start(Cache::builder().time_to_idle(HOUR));
        start().insert(1, 1).unwrap();
        machine.clock.advance(HOUR);
        assert_eq!(start().get(&1), None);
    });
}

#[test]
fn a_short_program_that_runs_daily_refreshes() {
    Machine::each(|machine| {
        for day in 0..3 {
            let run = |value| {
                machine.start(Cache::builder().refresh_after(HOUR)).get_or_insert_with(1, || value)
            };
            assert_eq!((run(day), run(99)), (day, day));
            machine.clock.advance(24 * HOUR);
        }
    });
}

#[test]
fn a_fleet_refreshes_a_key_once() {
    in_each_place(|place| {
        let clock = ManualClock::new();
        let node = |()| {
            let memory = Cache::builder().refresh_after(secs(1)).clock(clock.clone()).build();
            on::<u8, u32>(memory, place).build()
        };
        let nodes = [(); 8].map(node);
        assert!(nodes.iter().all(|node| node.get_or_insert_with(1, || 0) == 0));
        // The stores go by the real clock, and the nodes' stands still while they race.
        eventually(|| node(()).get_aged(&1).unwrap().age > Some(secs(1)));
        clock.advance(secs(1));
        let (loads, served, start) = (AtomicU32::new(0), AtomicU32::new(0), Barrier::new(8));
        let slow = || {
            loads.fetch_add(1, SeqCst);
            eventually(|| served.load(SeqCst) + loads.load(SeqCst) >= 8);
            1
        };
        std::thread::scope(|scope| {
            for node in &nodes {
                scope.spawn(|| {
                    (start.wait(), node.get_or_insert_with(1, slow), served.fetch_add(1, SeqCst))
                });
            }
        });
        assert_eq!((loads.into_inner(), node(()).get(&1)), (1, Some(1)), "{place:?}");
    });
}

#[test]
fn a_stale_value_outlives_a_restart() {
    let memory = || Cache::builder().ttl(MINUTE).stale_on_error(HOUR);
    Machine::each(|machine| {
        machine.start(memory()).insert(1, 7).unwrap();
        machine.clock.advance(HOUR);
        let failing = || machine.start(memory()).try_get_or_insert_with(1, || Err("down"));
        assert_eq!((machine.start(memory()).get(&1), failing()), (None, Ok(7)));
        machine.clock.advance(MINUTE);
        assert_eq!(failing(), Err("down"));
    });
}

#[test]
fn local_copies_stand_in_after_a_restart_while_the_shared_store_is_down() {
    let Some(mut server) = Redis::start() else { return };
    let (dir, clock, url) = (tempfile::tempdir().unwrap(), ManualClock::new(), server.url());
    let start = |name: &str| {
        let memory = Cache::<u8, u8>::builder().ttl(HOUR).stale_on_error(HOUR).clock(clock.clone());
        let disk =
            DiskCache::builder().dir(dir.path().join(name)).clock(clock.clone()).open().unwrap();
        Tiered::builder(memory.build())
            .namespace("")
            .store(disk)
            .store(cache_stack::RedisStore::open(&url).unwrap())
            .build()
    };
    let first = start("disk");
    first.get_or_insert_with(1, || 7);
    first.memory().save(dir.path().join("saved")).unwrap();
    server.stop();
    clock.advance(MINUTE);
    let restored = start("another disk");
    restored.memory().restore(dir.path().join("saved")).unwrap();
    for cache in [start("disk"), restored] {
        assert_eq!((cache.get(&1), cache.try_get_or_insert_with(1, || Err(()))), (None, Ok(7)));
        assert_eq!(cache.try_get_or_insert_with(1, || Ok::<_, ()>(8)), Ok(8));
    }
}

#[test]
fn a_saved_value_comes_back_stale_after_its_ttl() {
    let (clock, dir) = (ManualClock::new(), tempfile::tempdir().unwrap());
    let start = || Cache::builder().ttl(MINUTE).stale_on_error(HOUR).clock(clock.clone()).build();
    let (mut cache, path): (Cache<u8, u8>, _) = (start(), dir.path().join("saved"));
    cache.insert(1, 7);
    for (age, expected) in [(25, Ok(7)), (50, Ok(7)), (75, Err(()))] {
        cache.save(&path).unwrap();
        clock.advance(25 * MINUTE);
        cache = start();
        cache.restore(&path).unwrap();
        assert_eq!((cache.get(&1), cache.try_get_or_insert_with(1, || Err(()))), (None, expected));
        assert_eq!(cache.get_aged(&1).as_ref().map(minutes), expected.ok().map(|_| age));
    }
}

#[test]
fn every_node_serves_a_refreshed_key_stale_even_without_the_store() {
    let Some(mut server) = Redis::start() else { return };
    let (clock, url) = (ManualClock::new(), server.url());
    let node = |()| {
        let memory = Cache::builder()
            .ttl(MINUTE)
            .refresh_after(Duration::from_millis(50))
            .stale_on_error(HOUR);
        on::<u8, u32>(memory.clock(clock.clone()).build(), url.as_ref()).invalidate_others().build()
    };
    let nodes = [(); 3].map(node);
    nodes[0].get_or_insert_with(1, || 1);
    assert!(nodes.iter().all(|node| node.get(&1) == Some(1)));
    eventually(|| {
        clock.advance(Duration::from_millis(5));
        nodes[0].get_or_insert_with(1, || 2) == 2
    });
    eventually(|| nodes[1..].iter().all(|node| node.memory().get(&1).is_none()));
    server.stop();
    clock.advance(2 * MINUTE);
    assert_eq!(nodes.map(|node| node.try_get_or_insert_with(1, || Err(()))), [Ok(2), Ok(1), Ok(1)]);
}

#[test]
fn a_value_has_its_age_in_every_process() {
    let memory = || Cache::builder().ttl(10 * MINUTE).stale_on_error(HOUR);
    Machine::each(|machine| {
        machine.start(memory()).insert(1, 7).unwrap();
        let reader = machine.start(memory());
        for (age, is_stale) in [(4, false), (8, false), (12, true)] {
            machine.clock.advance(4 * MINUTE);
            let loading = LoadingCache::builder(machine.start(memory())).build(|_| Err("down"));
            for aged in [reader.get_aged(&1).unwrap(), loading.get_aged(&1).unwrap()] {
                assert_eq!((aged.value, minutes(&aged), aged.is_stale), (7, age, is_stale));
            }
        }
    });
}

#[test]
fn a_loader_sees_the_old_value_and_can_keep_it_with_its_tags() {
    let memory = || Cache::builder().ttl(10 * MINUTE).stale_on_error(HOUR);
    Machine::each(|machine| {
        machine.start(memory()).insert_tagged(1, 7, ["t"]).unwrap();
        let seen = Arc::new(AtomicU32::new(0));
        let keep = {
            let seen = seen.clone();
            move |old: Option<Aged<u32>>| {
                seen.fetch_add(old.as_ref().map_or(0, minutes) as u32, SeqCst);
                Ok::<_, ()>(old.map_or(Loaded::new(0), Aged::unchanged))
            }
        };
        machine.clock.advance(20 * MINUTE);
        let kept = machine.start(memory()).revalidate(1, keep.clone()).unwrap();
        assert_eq!(
            (kept.value, minutes(&kept), kept.is_stale, seen.load(SeqCst)),
            (7, 0, false, 20)
        );
        machine.clock.advance(30 * MINUTE);
        let loader = Loader::revalidating(move |_, old| keep(old));
        let loading = LoadingCache::builder(machine.start(memory())).build_with(loader);
        assert_eq!((loading.get(&1), seen.load(SeqCst)), (Ok(7), 50));
        assert_eq!(machine.start(memory()).get(&1), Some(7));
        machine.start(memory()).invalidate_tag("t").unwrap();
        assert_eq!(machine.start(memory()).get(&1), None);
    });
}
