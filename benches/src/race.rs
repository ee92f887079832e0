//! Timing contenders in turns, so that a noisy machine slows them all alike.

use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

const ROUNDS: usize = 11;
const TURN: Duration = Duration::from_millis(80);

/// Does a short burst of work as the given thread, and returns how many operations that was.
pub(crate) type Runner<'a> = Box<dyn Fn(usize) -> usize + Sync + 'a>;

/// Serves each thread its stream, a burst at a time, from where it last stopped. If there are more
/// threads than streams, several take their bursts from one.
pub(crate) fn in_bursts<'a, T: Sync>(
    streams: &'a [Vec<T>],
    serve: impl Fn(&[T]) + Sync + 'a,
) -> Runner<'a> {
    const BURST: usize = 1 << 11;
    let positions: Vec<_> = streams.iter().map(|_| AtomicUsize::new(0)).collect();
    Box::new(move |thread| {
        let own = thread % streams.len();
        let stream = &streams[own];
        let start = positions[own].fetch_add(BURST, Relaxed) % stream.len();
        let burst = &stream[start..stream.len().min(start + BURST)];
        serve(burst);
        burst.len()
    })
}

/// As [`in_bursts`], with one call for each request.
pub(crate) fn streaming<'a, T: Sync>(
    streams: &'a [Vec<T>],
    request: impl Fn(&T) + Sync + 'a,
) -> Runner<'a> {
    in_bursts(streams, move |burst| burst.iter().for_each(&request))
}

/// Calls `operation` with 0, 1, 2 and so on, from `first`.
pub(crate) fn counting<'a>(first: u64, operation: impl Fn(u64) + Sync + 'a) -> Runner<'a> {
    let next = AtomicU64::new(first);
    Box::new(move |_| {
        operation(next.fetch_add(1, Relaxed));
        1
    })
}

/// Calls `batch`, which does `size` operations, with 0, 1, 2 and so on.
pub(crate) fn batches<'a>(size: u64, batch: impl Fn(u64) + Sync + 'a) -> Runner<'a> {
    let once = counting(0, batch);
    Box::new(move |thread| once(thread) * size as usize)
}

/// Operations per second, for each contender in each round.
pub(crate) struct Results(Vec<Vec<f64>>);

pub(crate) fn race(runners: &[Runner<'_>], threads: usize) -> Results {
    race_for(runners, threads, TURN)
}

/// As [`race`], with turns of this length.
pub(crate) fn race_for(runners: &[Runner<'_>], threads: usize, length: Duration) -> Results {
    // A fixed order could give each contender the same core, or the same predecessor, every time.
    let mut rng = fastrand::Rng::with_seed(1);
    let round = |_| {
        let (mut order, mut rates): (Vec<_>, Vec<_>) =
            (0..runners.len()).map(|at| (at, 0.0)).unzip();
        rng.shuffle(&mut order);
        for at in order {
            rates[at] = turn(&runners[at], threads, length);
        }
        rates
    };
    Results((0..ROUNDS).map(round).collect())
}

fn turn(runner: &Runner<'_>, threads: usize, length: Duration) -> f64 {
    let barrier = Barrier::new(threads);
    let run = |thread| {
        barrier.wait();
        let (start, mut operations) = (Instant::now(), 0);
        while start.elapsed() < length {
            operations += runner(thread);
        }
        (start, Instant::now(), operations)
    };
    let runs: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|thread| scope.spawn(move || run(thread))).collect();
        workers.into_iter().map(|worker| worker.join().expect("a contender panicked")).collect()
    });
    let (start, end, operations) = runs
        .into_iter()
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1), a.2 + b.2))
        .expect("there is a thread");
    operations as f64 / (end - start).as_secs_f64()
}

impl Results {
    /// Each contender's median rate in `unit`s, then the [ratio](Self::ratio).
    pub(crate) fn cells(&self, unit: f64) -> Vec<String> {
        let rate = |contender| format!("{:.1}", self.median(|round| round[contender]) / unit);
        let ratio = format!("{:.2}x", self.ratio());
        (0..self.0[0].len()).map(rate).chain([ratio]).collect()
    }

    /// The median over the rounds of the first contender's rate divided by the second's.
    pub(crate) fn ratio(&self) -> f64 {
        self.median(|round| round[0] / round[1])
    }

    fn median(&self, of: impl Fn(&Vec<f64>) -> f64) -> f64 {
        let mut values: Vec<f64> = self.0.iter().map(of).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    }
}

#[test]
fn one_disturbed_round_moves_neither_rate_nor_ratio() {
    let results = Results(vec![vec![20.0, 10.0], vec![1.0, 10.0], vec![20.0, 10.0]]);
    assert_eq!(results.cells(10.0), ["2.0", "1.0", "2.00x"]);
}
