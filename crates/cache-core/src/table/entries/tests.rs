use std::collections::HashMap;

use super::*;

/// Grows, churns and shrinks a table, and compares it with a record of each key's slot.
fn check<const PAD: usize>(hash: fn(u64) -> u32, largest: usize) {
    let mut table = Table::<u64, [u8; PAD], (), u64>::new();
    let (mut keys, mut slots) = (Vec::new(), HashMap::new());
    let mut rng = fastrand::Rng::with_seed(1);
    let slot_of = |table: &Table<_, _, _, _>, key| table.find(hash(key), &key);
    for goal in [largest, 3, largest / 2, largest / 20, largest, 0] {
        let expected = rng.usize(..2 * largest);
        table.shrink_to_expected(expected);
        while keys.len() != goal {
            let mut moves = 0;
            if !table.is_settled() {
                table.resize_step(expected, |table, from, to| {
                    assert_eq!(slots.insert(table.get(to).key, to), Some(from));
                    assert_eq!(table.cell(to).meta, !table.get(to).key);
                    moves += 1;
                });
            }
            assert!(moves <= Table::<u64, [u8; PAD], (), u64>::STEP * CELLS);
            if keys.is_empty() || rng.u8(..10) < if keys.len() < goal { 9 } else { 1 } {
                let key = rng.u64(..);
                slots.insert(key, table.insert(Entry::new(hash(key), key, [0; PAD], ())));
                table.cell_mut(slots[&key]).meta = !key;
                keys.push(key);
            } else {
                let key = keys.swap_remove(rng.usize(..keys.len()));
                assert_eq!(table.remove(slots.remove(&key).unwrap()).key, key);
                assert_eq!(slot_of(&table, key), None);
            }
            if let Some(&key) = rng.choice(&keys) {
                assert_eq!(slot_of(&table, key), Some(slots[&key]));
            }
        }
        assert!(slots.iter().all(|(&key, &slot)| slot_of(&table, key) == Some(slot)));
        assert_eq!((table.len(), table.slots(0..Slot::MAX).count()), (goal, goal));
        assert!(table.current.groups() <= goal / 3 + 4, "{goal}");
    }
}

#[test]
fn every_entry_stays_findable_through_resizes_in_small_steps() {
    check::<8>(|key| key as u32, 20_000);
    check::<2_000>(|key| key as u32, 3_000);
}

#[test]
fn hashes_that_collide_only_make_searches_longer() {
    check::<8>(|_| u32::MAX, 700);
    check::<8>(|key| (key as u32 % 3) << 30, 1_500);
}

type Small = Table<u64, [u8; 64], (), u64>;

fn add(table: &mut Small, hash: u32, key: u64) {
    if !table.is_settled() {
        table.resize_step(1_000, |_, _, _| ());
    }
    table.insert(Entry::new(hash, key, [0; 64], ()));
}

#[test]
fn a_table_that_was_emptied_all_at_once_has_room_for_what_follows() {
    let (mut table, mut rng) = (Small::new(), fastrand::Rng::with_seed(1));
    (0..20_000).for_each(|key| add(&mut table, rng.u32(..), key));
    for slot in table.slots(0..Slot::MAX).collect::<Vec<_>>() {
        table.remove(slot);
    }
    for key in 0..1_000 {
        assert!(table.current.slots().len() > table.len);
        add(&mut table, rng.u32(..), key);
    }
}

/// The keys that 10,000 misses compare with. In a healthy table it is about 1,000.
fn comparisons(table: &Small) -> u32 {
    struct Counting(std::cell::Cell<u32>);
    impl Equivalent<u64> for Counting {
        fn equivalent(&self, _: &u64) -> bool {
            self.0.set(self.0.get() + 1);
            false
        }
    }
    let (key, mut rng) = (Counting(0.into()), fastrand::Rng::with_seed(2));
    (0..10_000).for_each(|_| _ = table.find(rng.u32(..), &key));
    key.0.get()
}

#[test]
fn searches_stay_short_after_removals_in_the_order_of_the_slots() {
    let (mut table, mut rng) = (Small::new(), fastrand::Rng::with_seed(1));
    (0..30_000).for_each(|key| add(&mut table, rng.u32(..), key));
    for slot in table.slots(0..Slot::MAX).take(27_000).collect::<Vec<_>>() {
        table.remove(slot);
    }
    (0..3_000).for_each(|key| add(&mut table, rng.u32(..), key));
    assert!(comparisons(&table) < 2_000, "{}", comparisons(&table));
}

#[test]
fn searches_get_short_again_after_colliding_keys_have_left() {
    let (mut table, mut rng) = (Small::new(), fastrand::Rng::with_seed(1));
    let hashes: Vec<_> = (0..4_000).map(|key| if key < 1_000 { 5 } else { rng.u32(..) }).collect();
    for (key, &hash) in hashes.iter().enumerate() {
        if let Some(old) = key.checked_sub(1_000) {
            table.remove(table.find(hashes[old], &(old as u64)).unwrap());
        }
        add(&mut table, hash, key as u64);
    }
    assert!(comparisons(&table) < 2_000, "{}", comparisons(&table));
}

#[test]
fn resizing_always_comes_to_a_size_that_is_settled() {
    for (len, expected) in (0..400).flat_map(|len| (0..400).map(move |other| (len, other))) {
        let resized = |groups: usize| groups_for(len + groups / 4, expected);
        let settles = |groups| lengths_that_suit(groups).contains(&len);
        for start in [0, 1, len / GROW_AT, 400] {
            let sizes = std::iter::successors(Some(resized(start)), |&it| Some(resized(it)));
            assert!(sizes.take(4).any(settles), "{len} of {expected}, from {start}");
        }
    }
}
