//! Timing single calls.

use std::time::{Duration, Instant};

/// The durations of many calls, each with one reading of the clock included.
#[derive(Default)]
pub(crate) struct Calls(Vec<Duration>);

impl Calls {
    /// Times `call` on each item of each list, with one thread per list.
    pub(crate) fn time<T: Sync>(&mut self, lists: &[&[T]], call: impl Fn(&T) + Sync) {
        let time_all = |items: &[T]| {
            // Written in advance, so that no call is charged with a page fault of this list's.
            let mut times = vec![Duration::MAX; items.len()];
            let mut last = Instant::now();
            for (item, time) in items.iter().zip(&mut times) {
                call(item);
                let now = Instant::now();
                (*time, last) = (now - last, now);
            }
            times
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = lists.iter().map(|list| scope.spawn(|| time_all(list))).collect();
            for worker in workers {
                self.0.extend(worker.join().expect("a contender panicked"));
            }
        });
    }

    /// The duration that `per_mille` of the calls did not exceed. 1,000 gives the longest.
    pub(crate) fn quantile(&mut self, per_mille: usize) -> Duration {
        let rank = (self.0.len() * per_mille).div_ceil(1_000).saturating_sub(1);
        *self.0.select_nth_unstable(rank).1
    }
}

impl FromIterator<Duration> for Calls {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        Self(times.into_iter().collect())
    }
}

#[test]
fn a_quantile_ignores_the_calls_beyond_it() {
    let mut calls = Calls((1..=2_000).rev().map(Duration::from_nanos).collect());
    assert_eq!([500, 999, 1_000].map(|at| calls.quantile(at).as_nanos()), [1_000, 1_998, 2_000]);
}
