//! How much of a shard's weight the window should have.
//!
//! A key that is asked for after it was evicted shows that its queue was too short by the ghost's
//! *distance*. A short distance means that little room would have bought a hit, so it counts for
//! more. The window's size settles where both queues would gain equally from more room.

use super::usage::Queue;

/// A distance up to this share of the shard counts in full, and a longer one in inverse proportion.
const NEAR: f64 = 0.025;
/// The average entries by which a miss that counts in full moves the target.
const STEP: f64 = 3.0;
/// Once the window has gained this many steps with no claim from main, every miss counts in full.
const UNOPPOSED: f64 = 48.0;
/// A key that is not stored again after a miss never reaches main, so only the window can help it.
/// Such a miss lengthens the window's streak this many times as much.
const UNANSWERED: f64 = 16.0;

/// All amounts are weights.
#[derive(Default)]
#[repr(C)]
pub(super) struct Balance {
    target: u64,
    total: u64,
    near: u64,
    /// The target before it is rounded.
    wanted: f64,
    least: f64,
    most: f64,
    step: f64,
    /// The window's steps since main's last.
    streak: f64,
}

impl Balance {
    /// The shard's weight when it was last [set](Self::resize).
    #[inline(always)]
    pub(super) fn total(&self) -> u64 {
        self.total
    }

    /// Between 0.5% and 90% of the shard's weight.
    #[inline(always)]
    pub(super) fn window_target(&self) -> u64 {
        self.target
    }

    pub(super) fn window_share(&self) -> f32 {
        self.target as f32 / self.total.max(1) as f32
    }

    /// A share that is out of range, or not a number, counts as the nearest or the least.
    pub(super) fn set_window_share(&mut self, share: f32) {
        self.wanted = (f64::from(share) * self.total as f64).max(self.least).min(self.most);
        self.target = self.wanted as u64;
    }

    pub(super) fn resize(&mut self, total_weight: u64, len: usize) {
        let (total, mean) = (total_weight as f64, total_weight as f64 / len.max(1) as f64);
        (self.total, self.near) = (total_weight, (total * NEAR).max(2.0 * mean) as u64);
        (self.least, self.most) = ((total * 0.005).max(1.0), (total * 0.9).max(1.0));
        self.step = STEP * mean;
        self.target = self.wanted.max(self.least).min(self.most) as u64;
    }

    /// Learns from a miss on a key that `queue` evicted, which an insert of that key may have
    /// answered.
    ///
    /// A distant miss counts for the window only if `lru_would_hit`. Otherwise a loop that is larger
    /// than the cache would grow the window at the cost of main, which is what holds part of the loop.
    #[inline]
    pub(super) fn learn(
        &mut self,
        queue: Queue,
        distance: u64,
        is_answered: bool,
        lru_would_hit: bool,
    ) {
        let reach = match queue {
            Queue::Window if lru_would_hit => self.total.saturating_sub(self.target),
            Queue::Window => 0,
            Queue::Main => self.target,
        };
        if distance >= reach.max(self.near) {
            return;
        }
        let mut steps = (self.near as f64 / distance as f64).min(1.0);
        if queue == Queue::Main {
            (steps, self.streak) = (-steps, 0.0);
        } else {
            self.streak += if is_answered { steps } else { UNANSWERED * steps };
            steps = if self.streak > UNOPPOSED { 1.0 } else { steps };
        }
        self.wanted = (self.wanted + steps * self.step).clamp(self.least, self.most);
        self.target = self.wanted as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The target of a shard of 10,000 entries that weigh 10 each, after these misses.
    fn after(misses: &[(Queue, u64)], times: usize, lru_would_hit: bool) -> u64 {
        let mut balance = Balance::default();
        balance.resize(100_000, 10_000);
        for &(queue, distance) in misses.iter().cycle().take(times * misses.len()) {
            balance.learn(queue, distance, true, lru_would_hit);
        }
        balance.window_target()
    }

    #[test]
    fn the_queue_with_the_nearer_misses_gets_the_room() {
        assert_eq!(after(&[(Queue::Window, 0)], 11, false), 800);
        assert_eq!(after(&[(Queue::Window, 10_000), (Queue::Main, 0)], 500, true), 500);
        assert!(after(&[(Queue::Window, 0), (Queue::Main, 5_000)], 9_000, true) > 89_000);
    }

    #[test]
    fn a_distant_miss_counts_only_if_room_could_have_saved_it() {
        assert_eq!(after(&[(Queue::Window, 50_000)], 9_000, false), 500);
        assert_eq!(after(&[(Queue::Window, 200_000)], 9_000, true), 500);
        assert!(after(&[(Queue::Window, 50_000)], 3_000, true) >= 50_000);
    }
}
