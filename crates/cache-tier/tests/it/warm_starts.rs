//! What a restored cache holds, and how it goes on.

use std::convert::Infallible;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;
use std::time::SystemTime;

use cache_tier::saving::{SavedCache, SavedEntry};
use cache_tier::{Builder, Cache, ManualClock, Persist, Policy, Ttl};
use tempfile::TempDir;
use test_support::heap::{Counting, growth_during};
use test_support::{finishes, secs};

#[global_allocator]
static ALLOCATOR: Counting = Counting;

type Numbers = Cache<u64, u64>;

fn sized(entries: usize, policy: Policy) -> Builder<u64, u64> {
    Cache::builder().max_entries(entries).policy(policy)
}

/// Saves `old`, runs `between`, and restores into `new`.
fn restart_after(old: &Numbers, between: impl FnOnce(), new: &Numbers) -> usize {
    let dir = TempDir::new().unwrap();
    old.save(dir.path().join("saved")).unwrap();
    between();
    new.restore(dir.path().join("saved")).unwrap()
}

fn restart(old: &Numbers, new: &Numbers) -> usize {
    restart_after(old, || (), new)
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

fn request(cache: &Numbers, key: u64) -> bool {
    cache.get(&key).is_some() || {
        cache.insert(key, key);
        false
    }
}

fn skewed(seed: u64, keys: u64) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || (keys as f64).powf(random.f64()).to_bits() >> 40)
}

#[test]
fn entries_come_back_from_any_policy_into_any_other() {
    for &from in Policy::ALL {
        let old = sized(300, from).shards(4).build();
        skewed(1, 1 << 20).take(2_000).for_each(|key| _ = request(&old, key));
        for &into in Policy::ALL {
            let new = sized(300, into).build();
            assert_eq!(restart(&old, &new), 300);
            assert_eq!(sorted(new.entries()), sorted(old.entries()), "{from:?} into {into:?}");
            skewed(2, 1 << 20).take(1_000).for_each(|key| _ = request(&new, key));
            assert_eq!(std::iter::from_fn(|| new.pop()).count(), 300);
        }
    }
}

#[test]
fn an_exact_policy_keeps_its_order_and_a_smaller_cache_loses_the_next_victims() {
    for policy in [Policy::Lru, Policy::Mru, Policy::Fifo, Policy::Lifo, Policy::Lfu] {
        let [old, same, smaller] = [500, 500, 123].map(|entries| sized(entries, policy).build());
        skewed(1, 1 << 20).take(3_000).for_each(|key| _ = request(&old, key));
        assert_eq!((restart(&old, &same), restart(&old, &smaller)), (500, 123));
        let victims = |cache: &Numbers| std::iter::from_fn(|| cache.pop()).collect::<Vec<_>>();
        let order = victims(&old);
        assert_eq!(victims(&same), order, "{policy:?}");
        assert_eq!(victims(&smaller), order[500 - 123..], "{policy:?}");
    }
}

#[test]
fn a_smaller_cache_takes_the_entries_that_were_used_and_they_outlast_a_scan() {
    for policy in [Policy::Adaptive, Policy::Worth] {
        let (old, new) = (sized(2_000, policy).build(), sized(200, policy).build());
        let hot = (0..2_000).step_by(20);
        for round in 0..5 {
            (round * 400..(round + 1) * 400).for_each(|key| _ = old.insert(key + 10_000, 0));
            hot.clone().for_each(|key| _ = request(&old, key));
        }
        assert_eq!((restart(&old, &new), new.len()), (200, 200));
        assert!(hot.clone().all(|key| new.contains_key(&key)), "{policy:?}");
        (20_000..20_200).for_each(|key| _ = new.insert(key, 0));
        assert!(hot.filter(|key| new.contains_key(key)).count() >= 95, "{policy:?}");
    }
}

#[test]
fn a_smaller_cache_takes_the_entries_that_were_slow_to_load() {
    let clock = ManualClock::new();
    let timed = |entries| Cache::builder().max_entries(entries).cost_by_load_time();
    let [old, new, last] = [1_000, 200, 100].map(|it| timed(it).clock(clock.clone()).build());
    for key in 0..1_000 {
        old.get_or_insert_with(key, || {
            clock.advance(secs(if key % 10 == 0 { 1_000 } else { 1 }));
            key
        });
    }
    assert_eq!((restart(&old, &new), restart(&new, &last)), (200, 100));
    assert_eq!(sorted(last.keys()), (0..1_000).step_by(10).collect::<Vec<_>>());
}

#[test]
fn a_limit_by_weight_holds_and_an_entry_that_cannot_fit_displaces_none() {
    let old = sized(200, Policy::Lru).build();
    old.insert_many((0..100).map(|key| (key, 10)).chain([(100, 5_000)]));
    let new = Cache::builder().max_weight(255, |_, &weight| weight).policy(Policy::Lru).build();
    assert_eq!((restart(&old, &new), new.weight()), (25, 250));
    assert_eq!(sorted(new.keys()), (75..100).collect::<Vec<_>>());
}

#[test]
fn a_restore_replaces_and_evicts_nothing_and_still_fills_the_room() {
    let [old, new] = [1_000, 100].map(|entries| sized(entries, Policy::Lru).build());
    old.insert_many((0..1_000).map(|key| (key, 0)));
    new.insert_many((970..1_030).map(|key| (key, 1)));
    assert_eq!(restart(&old, &new), 40);
    let expected: Vec<_> = (930..1_030).map(|key| (key, u64::from(key >= 970))).collect();
    assert_eq!(sorted(new.entries()), expected);
    assert_eq!(restart(&old, &new), 0);
}

#[test]
fn a_load_that_is_running_wins_over_the_saved_value() {
    let (old, new) = (Cache::new(10), Cache::new(10));
    old.insert(1, 0);
    new.get_or_insert_with(1, || 1 + restart(&old, &new) as u64);
    assert_eq!(new.get(&1), Some(1));
}

#[test]
fn the_time_between_counts_against_each_lifetime() {
    let clock = ManualClock::new();
    let [old, new] = [(); 2].map(|()| Numbers::builder().clock(clock.clone()).build());
    for (key, ttl) in
        [secs(5).into(), secs(40).into(), secs(100).into(), Ttl::Never].into_iter().enumerate()
    {
        old.insert_with_ttl(key as u64, 0, ttl);
    }
    clock.advance(secs(10));
    assert_eq!(restart_after(&old, || clock.advance(secs(30)), &new), 2);
    assert_eq!((new.ttl_of(&2), new.ttl_of(&3)), (Some(secs(60).into()), Some(Ttl::Never)));
    clock.advance(secs(60));
    assert_eq!((new.get(&2), new.get(&3)), (None, Some(0)));
}

#[test]
fn idle_time_and_the_wait_for_a_refresh_go_on_where_they_were() {
    let clock = ManualClock::new();
    let builder = || Numbers::builder().time_to_idle(secs(60)).refresh_after(secs(50));
    let [old, new] = [(); 2].map(|()| builder().clock(clock.clone()).build());
    old.insert_many([(1, 0), (2, 0)]);
    clock.advance(secs(20));
    assert_eq!(restart_after(&old, || clock.advance(secs(20)), &new), 2);
    assert_eq!(new.get_or_insert_with(1, || 1), 0);
    clock.advance(secs(20));
    assert_eq!((new.get_or_insert_with(1, || 1), new.get(&2)), (1, None));
}

#[test]
fn a_ttl_that_was_shortened_binds_the_restored_entries() {
    let clock = ManualClock::new();
    let with_ttl = |ttl| Numbers::builder().ttl(secs(ttl)).clock(clock.clone()).build();
    let [old, same, shorter] = [100, 100, 10].map(with_ttl);
    old.insert_with_ttl(1, 0, secs(500));
    assert_eq!((restart(&old, &same), restart(&old, &shorter)), (1, 1));
    assert_eq!([same, shorter].map(|it| it.ttl_of(&1)), [500, 10].map(|it| Some(secs(it).into())));
}

#[test]
fn restored_entries_reach_the_insert_listener() {
    let (sender, inserted) = mpsc::channel();
    let old = Cache::new(10);
    old.insert(1, 2);
    let new = Numbers::builder().on_insert(move |&key, &value, _| _ = sender.send((key, value)));
    restart(&old, &new.build());
    assert_eq!(inserted.iter().collect::<Vec<_>>(), [(1, 2)]);
}

#[test]
fn a_save_misses_no_entry_that_stays_while_others_come_and_go() {
    finishes(|| {
        for policy in [Policy::Adaptive, Policy::Lru, Policy::Fifo, Policy::Lfu] {
            let (old, is_saved) = (sized(1 << 20, policy).build(), AtomicBool::new(false));
            old.insert_many((0..3_000).map(|key| (key, key)));
            let new = sized(1 << 20, policy).build();
            let churn = || {
                for key in (0..).take_while(|_| !is_saved.load(Relaxed)) {
                    old.get(&(key * 7 % 3_000));
                    let passing = 3_000 + key % 20_000;
                    old.remove(&passing).or_else(|| old.insert(passing, passing));
                }
            };
            thread::scope(|scope| {
                scope.spawn(churn);
                restart_after(&old, || is_saved.store(true, Relaxed), &new);
            });
            assert!((0..3_000).all(|key| new.contains_key(&key)), "{policy:?}");
            assert!(new.entries().iter().all(|(key, value)| key == value));
        }
    });
}

/// Exports `old`, and calls `meanwhile` after each entry.
fn export_while(old: &Numbers, new: &Numbers, mut meanwhile: impl FnMut()) {
    let mut export = old.export();
    let entries: Vec<_> = export.by_ref().inspect(|_| meanwhile()).collect();
    assert!(!export.has_given_up());
    let Ok(_) = new.import(&export.about(), || entries.iter().cloned().map(Ok::<_, Infallible>));
}

#[test]
fn nor_while_the_cache_grows_and_shrinks_again_and_again() {
    for policy in [Policy::Adaptive, Policy::Lru] {
        let [old, new] = [(); 2].map(|()| sized(1 << 20, policy).shards(1).build());
        old.insert_many((0..100).map(|key| (key, key)));
        export_while(&old, &new, || {
            old.insert_many((100..500).map(|key| (key, key)));
            (100..500).for_each(|key| _ = old.remove(&key));
        });
        assert_eq!(new.len(), 100, "{policy:?}");
    }
}

#[test]
fn entries_that_are_in_use_during_a_save_are_the_last_to_be_left_out() {
    for policy in [Policy::Lru, Policy::Lfu, Policy::Fifo] {
        let [old, new] = [3_000, 600].map(|entries| sized(entries, policy).build());
        old.insert_many((0..3_000).rev().map(|key| (key, key)));
        let mut random = fastrand::Rng::with_seed(1);
        let mut touch = |_| {
            let key = random.u64(..300);
            old.get(&key).filter(|_| policy == Policy::Fifo).map(|value| old.insert(key, value));
        };
        (0..3_000).for_each(&mut touch);
        export_while(&old, &new, || (0..5).for_each(&mut touch));
        new.insert_many((5_000..5_200).map(|key| (key, key)));
        assert_eq!((0..300).filter(|key| new.contains_key(key)).count(), 300, "{policy:?}");
    }
}

#[test]
fn a_heavy_entry_that_does_not_fit_leaves_its_room_to_lesser_ones() {
    let old = sized(2_000, Policy::Lru).build();
    old.insert_many((0..1_000).map(|key| (key, 1)).chain([(1_000, 600), (1_001, 600)]));
    let new = Cache::builder().max_weight(1_000, |_, &weight| weight).policy(Policy::Lru).build();
    assert_eq!((restart(&old, &new), new.weight()), (401, 1_000));
    assert_eq!(sorted(new.keys()), (600..1_000).chain([1_001]).collect::<Vec<_>>());
}

#[test]
fn a_second_restore_fills_new_room_with_the_next_best() {
    let [old, new] = [1_000, 400].map(|entries| sized(entries, Policy::Lru).build());
    old.insert_many((0..1_000).map(|key| (key, key)));
    assert_eq!(restart(&old, &new), 400);
    new.set_max_entries(500);
    assert_eq!((restart(&old, &new), sorted(new.keys())), (100, (500..1_000).collect()));
}

#[test]
fn other_threads_may_write_clear_and_resize_during_a_restore() {
    finishes(|| {
        let entries: Vec<_> = (0..20_000).map(|key| SavedEntry::new(key, key)).collect();
        let about = SavedCache::new(SystemTime::now());
        for (round, policy) in
            [Policy::Adaptive, Policy::Lru, Policy::Random].into_iter().enumerate()
        {
            let (cache, is_done) =
                (sized(50_000, policy).shards(1).build(), AtomicBool::new(false));
            let meddle = || {
                while !is_done.load(Relaxed) {
                    cache.insert_many((30_000..30_300).map(|key| (key, key)));
                    match round {
                        0 => cache.clear(),
                        1 => (30_000..30_300).for_each(|key| _ = cache.remove(&key)),
                        _ => [10, 50_000].into_iter().for_each(|it| cache.set_max_entries(it)),
                    }
                }
            };
            thread::scope(|scope| {
                scope.spawn(meddle);
                let Ok(_) =
                    cache.import(&about, || entries.iter().cloned().map(Ok::<_, Infallible>));
                is_done.store(true, Relaxed);
            });
            assert!(cache.entries().iter().all(|(key, value)| key == value));
            assert!(round != 1 || cache.len() == 20_000);
        }
    });
}

#[test]
fn neither_call_needs_more_memory_for_more_entries() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("saved");
    let [few, many] = [6_000, 30_000].map(|entries| {
        let (old, new) = (Numbers::new(entries), Numbers::new(10));
        old.insert_many((0..entries as u64).map(|key| (key, key)));
        let saving = growth_during(|| old.save(&path).unwrap()).1.peak;
        saving + growth_during(|| new.restore(&path).unwrap()).1.peak
    });
    assert!(many < few + 10_000, "{few} bytes became {many}");
}

#[test]
fn an_export_needs_no_more_memory_for_more_entries_under_any_policy() {
    for &policy in Policy::ALL {
        let [few, many] = [100, 10_000].map(|entries| {
            let cache = sized(entries, policy).shards(1).build();
            cache.insert_many((0..entries as u64).map(|key| (key, key)));
            let (count, growth) = growth_during(|| cache.export().count());
            assert_eq!(count, entries);
            growth.peak
        });
        // A thread's first use of a lock may allocate. One bit for each entry would be 1,250 bytes.
        assert!(many < few + 500, "{policy:?}: {few} bytes became {many}");
    }
}

#[test]
fn exports_that_overlap_or_were_abandoned_take_nothing_from_each_other() {
    let old = sized(500, Policy::Lru).build();
    old.insert_many((0..500).map(|key| (key, key)));
    assert_eq!(old.export().take(200).count(), 200);
    let (mut first, mut second) = (old.export(), old.export());
    let mut lists = [Vec::new(), Vec::new()];
    for _ in 0..2_000 {
        lists[0].extend(first.next());
        lists[1].extend(second.next());
    }
    assert_eq!(lists[0].len(), 500);
    for (entries, room) in lists.iter().flat_map(|list| [(list, 500), (list, 100)]) {
        let new = sized(room, Policy::Lru).build();
        let Ok(_) = new.import(&first.about(), || entries.iter().cloned().map(Ok::<_, Infallible>));
        let victims: Vec<_> = std::iter::from_fn(|| new.pop()).map(|(key, _)| key).collect();
        assert_eq!(victims, (500 - room as u64..500).collect::<Vec<_>>());
    }
    drop((first, second));
    assert_eq!(old.export().count(), 500);
}

#[test]
fn an_export_keeps_the_order_while_the_table_grows() {
    let [old, new] = [1 << 20, 3_000].map(|entries| sized(entries, Policy::Lru).build());
    old.insert_many((0..3_000).map(|key| (key, key)));
    let mut added = 3_000..;
    let mut export = old.export();
    let entries: Vec<_> = export
        .by_ref()
        .inspect(|_| {
            old.insert_many(
                added.by_ref().take(2).filter(|&key| key < 9_000).map(|key| (key, key)),
            );
        })
        .filter(|entry| entry.key < 3_000)
        .collect();
    let Ok(_) = new.import(&export.about(), || entries.iter().cloned().map(Ok::<_, Infallible>));
    assert_eq!(new.len(), 3_000);
    let victims: Vec<_> = std::iter::from_fn(|| new.pop()).map(|(key, _)| key).collect();
    let in_order = victims.windows(2).filter(|pair| pair[0] + 1 == pair[1]).count();
    assert!(in_order > 2_900, "{in_order} entries kept their place");
}

#[test]
fn an_export_leaves_each_lifetime_as_it_was() {
    let clock = ManualClock::new();
    let cache = sized(10, Policy::Lru).clock(clock.clone()).build();
    cache.insert(1, 1);
    cache.insert_with_ttl(2, 2, secs(10));
    cache.insert_with_ttl(3, 3, secs(200_000_000));
    cache.insert_tagged(4, 4, ["tag"]);
    assert_eq!([cache.export().count(), cache.export().count()], [4, 4]);
    cache.invalidate_tag("tag");
    clock.advance(secs(10));
    assert_eq!([1, 2, 3, 4].map(|key| cache.get(&key)), [Some(1), None, Some(3), None]);
    clock.advance(secs(200_000_000));
    assert_eq!([1, 3].map(|key| cache.get(&key)), [Some(1), None]);
}

#[test]
fn no_standing_or_tuning_can_break_a_policy() {
    let mut random = fastrand::Rng::with_seed(1);
    for (&policy, share) in
        Policy::ALL.iter().flat_map(|it| [f32::NAN, -1.0, 9e30].map(|s| (it, s)))
    {
        let mut about = SavedCache::new(SystemTime::UNIX_EPOCH);
        let tuning = about.tuning.insert(cache_tier::saving::Tuning::default());
        (tuning.probation_share, tuning.victim_age) = (share, u32::MAX);
        let entry = |key: u64| {
            let mut entry = SavedEntry::new(key % 150, 0);
            let mut extreme = || u32::MAX >> random.u32(..32);
            let standing = &mut entry.standing;
            (standing.rank, standing.uses, standing.age) = (extreme() as u16, extreme(), extreme());
            (standing.is_on_probation, entry.load_nanos) = (!key.is_multiple_of(3), Some(u64::MAX));
            Ok::<_, Infallible>(entry)
        };
        let entries: Vec<_> = (0..300).map(entry).collect();
        let cache = sized(100, policy).build();
        assert_eq!(cache.import(&about, || entries.clone()), Ok(cache.len()));
        skewed(1, 1 << 20).take(1_000).for_each(|key| _ = request(&cache, key));
        assert_eq!(std::iter::from_fn(|| cache.pop()).count(), 100, "{policy:?}");
    }
}

#[test]
fn tags_come_back_with_their_entries() {
    let (old, new) = (Cache::new(10), Cache::new(10));
    old.insert(0, 0);
    (1..=3).for_each(|key| _ = old.insert_tagged(key, 0, [key.to_string()]));
    old.invalidate_tag("1");
    assert_eq!(restart(&old, &new), 3);
    new.invalidate_tag("2");
    assert_eq!(sorted(new.keys()), [0, 3]);
}

#[test]
fn an_export_goes_on_after_a_clone_has_panicked() {
    struct Value(u64);
    impl Clone for Value {
        fn clone(&self) -> Self {
            assert_ne!(self.0, 7, "this value cannot be cloned");
            Self(self.0)
        }
    }
    let cache = Cache::new(100);
    cache.insert_many((0..50_u64).map(|key| (key, Value(key))));
    let mut export = cache.export();
    let mut next = || std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| export.next()));
    assert_eq!(std::iter::from_fn(|| next().transpose()).take(100).flatten().count(), 49);
}
