//! What a restart costs a cache that is saved and restored, and what saving and restoring cost.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cache_bench::trace::Trace;
use cache_bench::workload::{self, scatter};
use cache_core::{Cache, Policy};
use cache_tier::Persist;
use test_support::heap::growth_during;

use crate::table::{Table, progress};

const POLICIES: [Policy; 3] = [Policy::Adaptive, Policy::Worth, Policy::Lru];

pub(crate) fn run(traces: Option<&[Trace]>) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("saved");
    match traces {
        Some(traces) => hit_ratios("traces", traces, &path)?,
        None => hit_ratios(crate::GENERATED, &workload::generated(), &path)?,
    }
    costs(&path)
}

fn hit_ratios(what: &str, traces: &[Trace], path: &Path) -> Result<()> {
    let title = format!("Mean hit ratio in the second half of {what}, %, by what happens halfway");
    let columns = ["policy", "nothing", "save and restore", "worst row's loss", "cold restart"];
    let mut table = Table::new(title, &[&columns]);
    for (step, policy) in POLICIES.into_iter().enumerate() {
        progress("warm", step, POLICIES.len(), format_args!("{policy:?}"));
        let mut rows = Vec::new();
        for trace in traces {
            let (first, second) = trace.requests.split_at(trace.requests.len() / 2);
            for capacity in trace.capacities() {
                let caches @ [running, restored, _] = &[(); 3]
                    .map(|()| Cache::builder().max_entries(capacity).policy(policy).build());
                replay(running, first);
                running.save(path)?;
                restored.restore(path)?;
                rows.push(caches.each_ref().map(|cache| replay(cache, second)));
            }
        }
        let mean = |at: usize| rows.iter().map(|row| row[at]).sum::<f64>() / rows.len() as f64;
        let worst = rows.iter().map(|row| row[0] - row[1]).fold(f64::MIN, f64::max);
        let cells = [mean(0), mean(1), worst, mean(2)].map(|it| format!("{it:.2}"));
        table.row(&[&format!("{policy:?}")], cells);
    }
    Ok(table.print()?)
}

fn replay(cache: &Cache<u64, u64>, requests: &[u64]) -> f64 {
    let mut hits = 0;
    for &key in requests {
        match cache.get(&key) {
            Some(_) => hits += 1,
            None => _ = cache.insert(key, key),
        }
    }
    100.0 * f64::from(hits) / requests.len() as f64
}

fn costs(path: &Path) -> Result<()> {
    let title = "Saving and restoring `u64 -> u64` entries with a TTL. KiB is the most heap besides \
                 the cache's own. Reads are the longest on another thread, in microseconds.";
    let columns = [
        &["policy", "entries", "file, MB", "save, s", "KiB", "restore, s", "KiB"][..],
        &["read amid inserts", "read amid the save"],
    ];
    let mut table = Table::new(title, &columns);
    for policy in [Policy::Adaptive, Policy::Lru] {
        for (step, entries) in [1_000_000, 10_000_000].into_iter().enumerate() {
            progress("warm", step, 2, format_args!("{policy:?}, {entries} entries"));
            let builder = || Cache::builder().max_entries(entries).ttl(Duration::from_secs(3_600));
            let [old, new] = [(); 2].map(|()| builder().policy(policy).build());
            let fill = || (0..entries as u64).map(scatter).for_each(|key| _ = old.insert(key, key));
            let ((), amid_inserts) = longest_read_during(&old, fill);
            let (saved, amid_save) = longest_read_during(&old, || old.save(path));
            saved?;

            let ((), save) = measure(|| old.save(path))?;
            let (restored, restore) = measure(|| new.restore(path))?;
            ensure!(restored == entries, "only {restored} of {entries} entries were restored");
            let size = format!("{:.0}", path.metadata()?.len() as f64 / 1e6);
            let reads = [amid_inserts, amid_save].map(|it| it.as_micros().to_string());
            let cells = [size].into_iter().chain(save).chain(restore).chain(reads);
            table.row(&[&format!("{policy:?}"), &entries], cells);
        }
    }
    Ok(table.print()?)
}

/// The seconds, and the KiB by which the heap's peak exceeds what stays allocated.
fn measure<T, E>(work: impl FnOnce() -> Result<T, E>) -> Result<(T, [String; 2]), E> {
    let start = Instant::now();
    let (result, heap) = growth_during(work);
    let (seconds, extra) = (start.elapsed().as_secs_f64(), heap.peak - heap.kept.max(0));
    Ok((result?, [format!("{seconds:.2}"), (extra >> 10).to_string()]))
}

fn longest_read_during<T>(cache: &Cache<u64, u64>, work: impl FnOnce() -> T) -> (T, Duration) {
    let is_done = AtomicBool::new(false);
    let read = || {
        let (mut random, mut longest) = (fastrand::Rng::with_seed(1), Duration::ZERO);
        while !is_done.load(Relaxed) {
            let (key, start) = (scatter(random.u64(..1_000_000)), Instant::now());
            std::hint::black_box(cache.get(&key));
            longest = longest.max(start.elapsed());
        }
        longest
    };
    std::thread::scope(|scope| {
        let reader = scope.spawn(read);
        let result = work();
        is_done.store(true, Relaxed);
        (result, reader.join().expect("a read panicked"))
    })
}
