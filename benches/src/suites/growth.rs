//! Time and peak memory of each job, at a usual size and at ten times that.
//!
//! Each runs in a process of its own, whose peak resident memory is read from Linux's `/proc`.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use cache_bench::workload::{Zipf, scatter};
use cache_core::{Cache, LoadingCache};
use cache_disk::DiskCache;
use cache_redis::RedisStore;
use cache_tier::{Persist, Tiered};
use cache_token::{Store, TokenCache, Ttl};
use test_support::Redis;

use crate::table::{Table, progress};

/// Tells a child its job.
pub(crate) const JOB: &str = "CACHE_BENCH_JOB";
const ENTRIES: u64 = 10_000;

/// In order, since each works on what those before it left. `N` is half the number of entries.
const JOBS: [(&str, &str); 36] = [
    ("memory: insert, read (x100)", "memory"),
    ("memory: load in the background (x10)", "load"),
    ("memory: tag, save (x10)", "save saved"),
    ("saved cache: list (x10)", "cachectl list saved"),
    ("saved cache: remove a tag (x10)", "cachectl remove saved --tag 7"),
    ("disk: insert", "fill files"),
    ("disk: read", "read files"),
    ("disk: list", "cachectl list files"),
    ("disk: verify", "cachectl verify files"),
    ("disk: export", "cachectl export files files-out"),
    ("disk: import", "cachectl import files-copy/ files-out"),
    ("disk: prune half", "cachectl prune files --max-entries N"),
    ("disk: insert with tags", "tag tagged"),
    ("disk: 10,000 invalidations", "invalidate tagged"),
    ("disk: list with tags", "cachectl list tagged"),
    ("disk: remove by prefix", "prefix tagged"),
    ("SQLite: insert", "fill cache.db"),
    ("SQLite: read", "read cache.db"),
    ("SQLite: list", "cachectl list cache.db"),
    ("SQLite: verify", "cachectl verify cache.db"),
    ("SQLite: export", "cachectl export cache.db out"),
    ("SQLite: import", "cachectl import copy.db out"),
    ("SQLite: compact", "cachectl compact cache.db"),
    ("SQLite: prune half", "cachectl prune cache.db --max-entries N"),
    ("SQLite: insert with tags", "tag tagged.db"),
    ("SQLite: 10,000 invalidations", "invalidate tagged.db"),
    ("SQLite: remove a tag", "cachectl remove tagged.db --tag 7"),
    ("SQLite: remove by prefix", "prefix tagged.db"),
    ("simulate an access log (x10)", "cachectl simulate access.log --jobs 1"),
    ("simulate (x10)", "cachectl simulate trace --jobs 1"),
    ("Redis: insert", "fill URL"),
    ("Redis: read", "read URL"),
    ("Redis: clear", "clear URL"),
    ("Redis: insert with tags", "tag URL"),
    ("Redis: list with tags", "cachectl list URL"),
    ("Redis: remove a tag", "cachectl remove URL --tag 7"),
];

fn value(index: u64) -> serde_json::Value {
    let words = (0..40).map(|at| format!("{:x}", scatter(scatter(index * 40 + at) % 500) >> 40));
    serde_json::json!({ "id": index, "model": "m-1", "answer": words.collect::<Vec<_>>().join(" ") })
}

fn open(target: &str, entries: u64) -> Result<Box<dyn Store>> {
    Ok(match target {
        "files" => Box::new(
            DiskCache::builder()
                .dir(target)
                .max_bytes(u64::MAX)
                .max_entries(entries as usize)
                .open()?,
        ),
        "cache.db" => Box::new(TokenCache::open(target)?),
        url => Box::new(RedisStore::open(url)?),
    })
}

fn tiered(target: &str) -> Result<Tiered<String, serde_json::Value>> {
    let tiers = Tiered::builder(Cache::new(0)).namespace("");
    Ok(match target {
        "tagged" => tiers.store(DiskCache::builder().dir(target).max_bytes(u64::MAX).open()?),
        "tagged.db" => tiers.store(TokenCache::open(target)?),
        url => tiers.store(RedisStore::open(url)?),
    }
    .build())
}

/// In the child: does the job, and reports its seconds and kibibytes.
pub(crate) fn work(job: &str) -> Result<()> {
    let (entries, job) = job.split_once(' ').context("a job starts with its size")?;
    let (entries, words, start): (u64, Vec<_>, _) =
        (entries.parse()?, job.split(' ').collect(), Instant::now());
    let keys = (0..entries).map(|index| (index, format!("{:016x}", scatter(index))));
    match words[..] {
        ["memory"] => {
            let cache = Cache::new(100 * entries as usize);
            (0..200 * entries)
                .for_each(|key| _ = cache.get(&(key / 2)).or_else(|| cache.insert(key / 2, key)));
        }
        ["load"] => {
            let cache = LoadingCache::builder(Cache::new(10 * entries as usize))
                .build(|&key: &u64| Ok::<_, ()>(key));
            ensure!((0..10 * entries).all(|key| cache.get(&key).is_ok()), "a load failed");
        }
        ["save", path] => {
            let cache = Cache::new(10 * entries as usize);
            (0..10 * entries)
                .for_each(|key| _ = cache.insert_tagged(key, key, [(key % 10).to_string()]));
            cache.save(path)?;
        }
        ["tag", target] => {
            let cache = tiered(target)?;
            for (index, key) in keys {
                cache.insert_tagged(key, value(index), [(index % 10).to_string()])?;
            }
        }
        ["invalidate", target] => {
            let cache = tiered(target)?;
            (0..ENTRIES).try_for_each(|tag| cache.invalidate_tag(format!("other {tag}")))?;
        }
        ["prefix", target] => tiered(target)?.remove_prefix("7")?,
        ["fill", "cache.db"] => {
            let cache = TokenCache::open("cache.db")?;
            keys.into_iter().try_for_each(|(index, key)| cache.insert_data(key, &value(index)))?;
        }
        [verb @ ("fill" | "read"), target] => {
            let store = open(target, entries)?;
            for (index, key) in keys {
                let done = match verb {
                    "fill" => store
                        .insert(&key, value(index).to_string().as_bytes(), Ttl::Never)
                        .map(|()| true),
                    _ => store.get(&key).map(|found| found.is_some()),
                };
                ensure!(done.map_err(anyhow::Error::from_boxed)?, "{key} is missing");
            }
        }
        ["clear", url] => {
            ensure!(RedisStore::open(url)?.clear()? as u64 == entries, "keys are missing");
        }
        _ => ensure!(cache_cli::run(&words) == ExitCode::SUCCESS, "{job} failed"),
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    eprintln!("{} {}", start.elapsed().as_secs_f64(), peak.unwrap_or("NaN"));
    Ok(())
}

fn measure(job: &str, entries: u64, dir: &Path) -> Result<[f64; 2]> {
    let job = format!("{entries} {}", job.replace(" N", &format!(" {}", entries / 2)));
    let output = Command::new(std::env::current_exe()?)
        .env(JOB, &job)
        .current_dir(dir)
        .stdout(Stdio::null())
        .output()?;
    let report = String::from_utf8_lossy(&output.stderr);
    let figures = report
        .lines()
        .last()
        .and_then(|line| line.split_once(' '))
        .filter(|_| output.status.success());
    let (seconds, peak) = figures.with_context(|| format!("{job}: {report}"))?;
    Ok([seconds.parse()?, peak.parse::<f64>()? / 1024.0])
}

fn prepare(entries: u64) -> Result<(u64, tempfile::TempDir, Option<Redis>)> {
    let dir = tempfile::tempdir()?;
    let create = |name| std::fs::File::create(dir.path().join(name)).map(BufWriter::new);
    let (mut trace, mut log) = (create("trace")?, create("access.log")?);
    for (at, rank) in
        Zipf::new(2 * entries as usize, 0.9).stream(1).take(10 * entries as usize).enumerate()
    {
        writeln!(trace, "{rank}")?;
        let second = at as u64 * 360 / entries;
        let (time, bytes) =
            (format!("10/Oct/2000:13:{:02}:{:02} +0000", second / 60, second % 60), rank % 999 + 1);
        writeln!(log, "192.0.2.1 - - [{time}] \"GET /{rank} HTTP/1.1\" 200 {bytes}")?;
    }
    trace.flush().and_then(|()| log.flush())?;
    Ok((entries, dir, Redis::start()))
}

pub(crate) fn run() -> Result<()> {
    let title = "Seconds and peak MiB of a process, at 10,000 entries of 330 bytes and at 100,000. \
                 Where it says x100 or x10, entries or requests are that many times more.";
    let mut table = Table::new(title, &[&["job", "seconds", "at 10x", "ratio", "MiB", "at 10x"]]);
    let sizes = [prepare(ENTRIES)?, prepare(10 * ENTRIES)?];
    let has_redis = sizes.iter().all(|(.., redis)| redis.is_some());
    for (step, (name, job)) in
        JOBS.into_iter().enumerate().filter(|(_, (_, job))| has_redis || !job.contains("URL"))
    {
        progress("growth", step, JOBS.len(), name);
        let [small, large] = sizes.each_ref().map(|(entries, dir, redis)| {
            measure(
                &job.replace("URL", &redis.as_ref().map(Redis::url).unwrap_or_default()),
                *entries,
                dir.path(),
            )
        });
        let ([short, little], [long, much]) = (small?, large?);
        table.row(
            &[&name],
            [
                format!("{short:.2}"),
                format!("{long:.2}"),
                format!("{:.1}x", long / short),
                format!("{little:.0}"),
                format!("{much:.0}"),
            ],
        );
    }
    Ok(table.print()?)
}
