//! A service whose origin turns slow, fails and recovers, as its callers see it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use cache_bench::workload::{Zipf, scatter};
use cache_core::{Cache, LoadingCache};

use crate::calls::Calls;
use crate::race::{race, streaming};
use crate::table::{Table, progress};

const CALLERS: u64 = 200;
const KEYS: usize = 2_000;
const TTL: Duration = Duration::from_secs(3);
const PHASE: Duration = Duration::from_secs(6);
/// Between one caller's requests.
const PAUSE: Duration = Duration::from_millis(5);

/// Each with the milliseconds that the origin takes, and whether it then answers.
const PHASES: [(&str, u64, bool); 4] =
    [("20 ms", 20, true), ("2 s", 2_000, true), ("fails", 20, false), ("20 ms again", 20, true)];

struct Origin {
    began: Instant,
    calls: [AtomicU64; PHASES.len()],
}

impl Origin {
    fn phase(&self) -> Option<usize> {
        Some((self.began.elapsed().as_millis() / PHASE.as_millis()) as usize)
            .filter(|&it| it < PHASES.len())
    }

    async fn load(self: Arc<Self>, key: u64) -> Result<u64, &'static str> {
        let Some(phase) = self.phase() else { return Ok(key) };
        let (_, millis, answers) = PHASES[phase];
        self.calls[phase].fetch_add(1, Relaxed);
        tokio::time::sleep(Duration::from_millis(millis)).await;
        if answers { Ok(key) } else { Err("down") }
    }
}

/// A request's phase, its duration, and whether it got a value.
type Request = (usize, Duration, bool);

pub(crate) fn run() -> Result<()> {
    let title = "200 callers of 2,000 Zipf keys with a TTL of 3 s, 6 s for each state of the origin. \
                 Times are in milliseconds.";
    let columns =
        ["origin", "cache", "requests", "median", "99.9%", "longest", "errors", "origin calls"];
    let mut table = Table::new(title, &[&columns]);
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_time().build()?;
    let contenders = ["LoadingCache", "moka"];
    let results = [0, 1].map(|step| {
        progress("service", step, contenders.len(), contenders[step]);
        let origin = Arc::new(Origin { began: Instant::now(), calls: Default::default() });
        let requests = if step == 0 {
            runtime.block_on(ours(&origin))
        } else {
            runtime.block_on(moka(&origin))
        };
        (origin, requests)
    });
    for (phase, (state, ..)) in PHASES.iter().enumerate() {
        for (name, (origin, requests)) in contenders.iter().zip(&results) {
            let requests = requests.iter().filter(|request| request.0 == phase);
            let mut calls: Calls = requests.clone().map(|request| request.1).collect();
            let times = [500, 999, 1_000]
                .map(|at| format!("{:.3}", calls.quantile(at).as_secs_f64() * 1e3));
            let errors = requests.clone().filter(|request| !request.2).count() as u64;
            let counts = [errors, origin.calls[phase].load(Relaxed)].map(|count| count.to_string());
            table.row(&[state, name, &requests.count()], times.into_iter().chain(counts));
        }
    }
    table.print()?;
    hits()
}

async fn ours(origin: &Arc<Origin>) -> Vec<Request> {
    let memory = Cache::builder().max_entries(2 * KEYS).ttl(TTL).ttl_jitter(0.1).stats(true);
    let memory = memory.refresh_after(TTL * 2 / 3).stale_on_error(Duration::from_secs(60)).build();
    memory.insert_many((0..KEYS as u64).map(|key| (key, key)));
    let source = origin.clone();
    let cache = LoadingCache::builder(memory)
        .timeout(Duration::from_secs(1))
        .soft_timeout(Duration::from_millis(50))
        .retry_after(Duration::from_secs(1))
        .build_async(move |key| source.clone().load(key));
    serve(origin, move |key| {
        let cache = cache.clone();
        async move { cache.get_async(&key).await.is_ok() }
    })
    .await
}

/// moka has no refresh, stale values or timeouts to turn on.
async fn moka(origin: &Arc<Origin>) -> Vec<Request> {
    let cache =
        moka::future::Cache::builder().max_capacity(2 * KEYS as u64).time_to_live(TTL).build();
    for key in 0..KEYS as u64 {
        cache.insert(key, key).await;
    }
    let source = origin.clone();
    serve(origin, move |key| {
        let (cache, source) = (cache.clone(), source.clone());
        async move { cache.try_get_with(key, source.load(key)).await.is_ok() }
    })
    .await
}

async fn serve<F: Future<Output = bool> + Send>(
    origin: &Arc<Origin>,
    get: impl Fn(u64) -> F + Clone + Send + 'static,
) -> Vec<Request> {
    let zipf = Arc::new(Zipf::new(KEYS, 0.99));
    let caller = |seed| {
        let (origin, zipf, get) = (origin.clone(), zipf.clone(), get.clone());
        async move {
            let mut requests = Vec::new();
            for key in zipf.stream(seed) {
                let Some(phase) = origin.phase() else { break };
                let (start, getting) = (Instant::now(), get(key));
                let has_value = getting.await;
                requests.push((phase, start.elapsed(), has_value));
                tokio::time::sleep(PAUSE).await;
            }
            requests
        }
    };
    (0..CALLERS).map(caller).collect::<tokio::task::JoinSet<_>>().join_all().await.concat()
}

fn hits() -> Result<()> {
    let title = "Millions of hits per second, with a TTL and statistics";
    let mut table = Table::new(title, &[&["threads", "LoadingCache", "Cache", "ratio"]]);
    let zipf = Zipf::new(50_000, 0.99);
    let keys = [1, 2].map(|seed| zipf.stream(seed).take(1 << 20).map(scatter).collect::<Vec<_>>());
    let memory =
        Cache::builder().max_entries(100_000).ttl(Duration::from_secs(3_600)).stats(true).build();
    memory.insert_many((0..50_000).map(|rank| (scatter(rank), rank)));
    let loading = LoadingCache::builder(memory.clone()).build(|&key| Ok::<_, ()>(key));
    for threads in [1, 2] {
        let runners = [
            streaming(&keys, |key| _ = std::hint::black_box(loading.get(key).ok())),
            streaming(&keys, |key| _ = std::hint::black_box(memory.get(key))),
        ];
        table.row(&[&threads], race(&runners, threads).cells(1e6));
    }
    Ok(table.print()?)
}
