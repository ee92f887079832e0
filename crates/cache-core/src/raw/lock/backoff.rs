//! Pausing a thread that keeps finding the same lock taken.
//!
//! Threads that do nothing but use one shard spend most of their time moving its memory between
//! cores, and get less done together than one would alone. A pause lets the other thread run with
//! that memory in its own core. A thread that does other work between its calls never pauses.

use std::cell::Cell;
use std::time::Duration;

use crate::time::Instant;

/// A wait for the same lock, this soon after the thread's last pause, counts as a repeat.
const REPEAT_WITHIN: Duration = Duration::from_micros(4);
/// From the second repeat on, each doubles the pause, from 2 µs up to 32 µs. Other waits halve it.
const MAX_LEVEL: u32 = 6;

#[derive(Clone, Copy)]
struct Wait {
    lock: usize,
    pause_ended: Instant,
    level: u32,
}

impl Wait {
    fn next_level(self, lock: usize, now: Instant) -> u32 {
        match now.saturating_duration_since(self.pause_ended) {
            since if since < REPEAT_WITHIN && lock == self.lock => (self.level + 1).min(MAX_LEVEL),
            since if since < 100 * REPEAT_WITHIN => self.level.saturating_sub(1),
            _ => 0,
        }
    }
}

thread_local! {
    static LAST: Cell<Option<Wait>> = const { Cell::new(None) };
}

/// For a thread that has found the lock at this address taken.
pub(super) fn pause_if_repeated(lock: usize) {
    let start = Instant::now();
    let level = LAST.get().map_or(0, |last| last.next_level(lock, start));
    let mut now = start;
    while level > 1 && now - start < Duration::from_nanos(500 << level) {
        std::hint::spin_loop();
        now = Instant::now();
    }
    LAST.set(Some(Wait { lock, pause_ended: now, level }));
}

#[test]
fn only_waits_for_one_lock_in_quick_succession_lengthen_the_pause() {
    let pause_ended = Instant::now();
    let after = |level, lock, micros| {
        let last = Wait { lock: 8, pause_ended, level };
        last.next_level(lock, pause_ended + Duration::from_micros(micros))
    };
    assert_eq!([after(0, 8, 1), after(3, 8, 1), after(MAX_LEVEL, 8, 1)], [1, 4, MAX_LEVEL]);
    assert_eq!([after(3, 16, 1), after(3, 8, 10), after(MAX_LEVEL, 8, 1_000)], [2, 2, 0]);
}
