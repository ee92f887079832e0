//! One process that uses the caches until it is killed or told to finish.
//!
//! It reports each outcome as a line: `soak: WHAT WHERE [DETAIL]`.

use std::fmt::Display;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cache_stack::{
    Cache, DiskCache, LoadingCache, Persist, PersistErrorKind, RedisStore, Store, StoreError,
    Tiered, TokenCache, Ttl,
};
use fastrand::Rng;

use crate::stores::{self, FRAGILE, LEDGER, LIMITED, MOST_ENTRIES, SAVED, SAVED_FRAGILE};
use crate::values::{is_right, value};

pub(crate) const THREADS: usize = 2;
const IN_MEMORY: usize = 20;

fn say(what: &str, place: &str, detail: impl Display) {
    // One write of a short line, which a kill cannot cut.
    let line: String = format!("\nsoak: {what} {place} {detail}").chars().take(300).collect();
    _ = std::io::stdout().write_all((line + "\n").as_bytes());
}

fn judge(place: &str, key: &str, read: Option<&[u8]>) {
    match read {
        Some(bytes) if is_right(key, bytes) => say("hit", place, ""),
        Some(_) => say("wrong", place, format_args!("gave a wrong value for {key}")),
        None => say("miss", place, ""),
    }
}

fn text(key: &str, nonce: u32) -> String {
    String::from_utf8(value(key, nonce)).unwrap()
}

struct Worker {
    dir: PathBuf,
    disk: Option<DiskCache>,
    redis: RedisStore,
    tiered: Tiered<String, String>,
    /// Over `tiered`. It refreshes in the background, and its origin is slow or fails at times.
    loading: LoadingCache<String, String, &'static str>,
    /// Each is opened on first use, and again while that fails.
    databases: [std::sync::OnceLock<TokenCache>; 3],
}

impl Worker {
    fn new(dir: &Path, url: &str, rng: &mut Rng) -> Self {
        let (disk, redis) = (stores::disk(dir, rng.bool()).ok(), stores::redis(url));
        let brief = Duration::from_millis(20);
        let memory = Cache::builder()
            .max_entries(IN_MEMORY)
            .refresh_after(brief)
            .stale_on_error(10 * brief)
            .build();
        let tiers = disk
            .clone()
            .into_iter()
            .fold(Tiered::builder(memory).namespace(""), cache_stack::TieredBuilder::store);
        let tiers = tiers
            .store(redis.clone())
            .namespace("tiered")
            .ttl(50 * brief)
            .lease_wait(10 * brief)
            .log_length(200);
        let tiered = if rng.u8(..3) == 0 { tiers.invalidate_others() } else { tiers }.build();
        let loading = LoadingCache::builder(tiered.clone())
            .timeout(5 * brief)
            .soft_timeout(brief / 10)
            .build(|key: &String| {
                std::thread::sleep(Duration::from_millis(if fastrand::u8(..20) == 0 {
                    150
                } else {
                    0
                }));
                (fastrand::u8(..10) > 0)
                    .then(|| text(key, fastrand::u32(..)))
                    .ok_or("the origin is down")
            });
        Self { dir: dir.into(), disk, redis, tiered, loading, databases: Default::default() }
    }

    fn database(&self, name: &str) -> Result<&TokenCache, StoreError> {
        let slot = &self.databases
            [[LIMITED, FRAGILE, LEDGER].iter().position(|&known| known == name).unwrap()];
        if slot.get().is_none() {
            _ = slot.set(stores::database(&self.dir, name)?);
        }
        Ok(slot.get().unwrap())
    }

    fn step(&self, rng: &mut Rng) {
        let key = format!("key {}", rng.usize(..MOST_ENTRIES * 3 / 2));
        let place =
            ["disk", "redis", "tiered", "loading", LIMITED, FRAGILE, LEDGER][rng.usize(..7)];
        let place = if rng.u8(..100) == 0 { [SAVED, SAVED_FRAGILE][rng.usize(..2)] } else { place };
        let outcome = match (place, &self.disk) {
            ("disk", Some(disk)) if rng.u8(..8) == 0 => {
                let loaded = disk.get_or_insert_with(&key, || value(&key, rng.u32(..)));
                loaded.map(|bytes| judge(place, &key, Some(&bytes))).map_err(Into::into)
            }
            ("disk", Some(disk)) => use_store(disk, place, &key, rng),
            ("disk", None) => Err("it did not open".into()),
            ("redis", _) => use_store(&self.redis, place, &key, rng),
            ("tiered", _) => self.use_tiers(key, rng),
            ("loading", _) => self
                .loading
                .get(&key)
                .map(|it| judge(place, &key, Some(it.as_bytes())))
                .map_err(|it| format!("{it:?}").into()),
            (SAVED | SAVED_FRAGILE, _) => self.use_saved(place, rng),
            // Closing a cache may rewrite its file, which must lose nothing to a kill either.
            (LEDGER, _) if rng.u8(..50) == 0 => {
                stores::database(&self.dir, LEDGER).map_err(Into::into).and_then(|it| {
                    use_database(&it, LEDGER, &key, rng)
                        .and_then(|()| Ok(it.close()?))
                        .map(|()| say("close", place, ""))
                })
            }
            (name, _) => {
                self.database(name).and_then(|database| use_database(database, name, &key, rng))
            }
        };
        if let Err(error) = outcome {
            say("error", place, error);
        }
    }

    fn use_tiers(&self, key: String, rng: &mut Rng) -> Result<(), StoreError> {
        let (text, tag) = (text(&key, rng.u32(..)), format!("tag {}", rng.u8(..20)));
        match rng.u8(..12) {
            10 => self.tiered.insert_tagged(key, text, [tag])?,
            11 => self.tiered.invalidate_tag(tag).map(|()| say("invalidation", "tiered", ""))?,
            0 => _ = self.tiered.remove(&key)?,
            1 => self.tiered.insert(key, text)?,
            2..5 => judge(
                "tiered",
                &key,
                Some(self.tiered.get_or_insert_with(key.clone(), || text).as_bytes()),
            ),
            _ => judge("tiered", &key, self.tiered.get(&key).as_deref().map(str::as_bytes)),
        }
        Ok(())
    }

    fn use_saved(&self, place: &str, rng: &mut Rng) -> Result<(), StoreError> {
        let path = self.dir.join(place);
        if rng.bool() {
            return Ok(self.tiered.memory().save(path).map(|()| say("write", place, ""))?);
        }
        let (limit, restored) = (IN_MEMORY / 2, Cache::<String, String>::new(IN_MEMORY / 2));
        match restored.restore(path) {
            Err(error) if matches!(error.kind(), PersistErrorKind::Io(_)) => {
                return Err(error.into());
            }
            Err(error) if place == SAVED || !restored.is_empty() => say("wrong", place, error),
            Err(_) => say("damaged", place, ""),
            Ok(_) if restored.len() > limit => say("wrong", place, "restored too much"),
            Ok(_) => restored
                .entries()
                .iter()
                .for_each(|(key, text)| judge(place, key, Some(text.as_bytes()))),
        }
        Ok(())
    }
}

fn use_store(store: &dyn Store, place: &str, key: &str, rng: &mut Rng) -> Result<(), StoreError> {
    let ttl = if rng.bool() { Ttl::Never } else { Duration::from_millis(rng.u64(1..2_000)).into() };
    match rng.u8(..20) {
        0 => _ = store.remove(key)?,
        1..8 => {
            store.insert(key, &value(key, rng.u32(..)), ttl).map(|()| say("write", place, ""))?;
        }
        _ => judge(place, key, store.get(key)?.map(|record| record.bytes).as_deref()),
    }
    Ok(())
}

fn use_database(
    database: &TokenCache,
    name: &str,
    key: &str,
    rng: &mut Rng,
) -> Result<(), StoreError> {
    if rng.u16(..1_500) == 0 {
        return Ok(database.compact().map(|()| say("compact", name, ""))?);
    }
    if name == LIMITED && rng.u8(..8) == 0 {
        let loaded = database.get_or_insert_with(key, || value(key, rng.u32(..)))?;
        judge(name, key, Some(&loaded));
        return Ok(());
    } else if name != LEDGER {
        return use_store(database, name, key, rng);
    }
    let key = format!("{:016x}", rng.u64(..));
    Ok(database
        .insert(stores::ledger_key(&key), value(&key, rng.u32(..)))
        .map(|()| say("ack", name, key))?)
}

#[test]
#[ignore = "the supervisor runs it as its child process"]
fn work() {
    let Ok(job) = std::env::var("SOAK_JOB") else { return };
    let [seed, url, dir] = job.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{job}") };
    std::panic::set_hook(Box::new(|panic| {
        say("panic", "worker", panic.to_string().replace('\n', " "));
    }));
    let mut rng = Rng::with_seed(seed.parse().unwrap());
    let (worker, stop) = (&Worker::new(dir.as_ref(), url, &mut rng), &AtomicBool::new(false));
    std::thread::scope(|scope| {
        for mut rng in [(); THREADS].map(|()| rng.fork()) {
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    worker.step(&mut rng);
                }
            });
        }
        // The input also ends if the supervisor dies.
        _ = std::io::stdin().read_line(&mut String::new());
        stop.store(true, Relaxed);
    });
    if worker.tiered.memory().len() > IN_MEMORY {
        say("wrong", "tiered", "holds too much in memory");
    }
    let disk = worker.disk.iter().map(|disk| ("disk", disk.stats()));
    let databases = [LIMITED, FRAGILE]
        .into_iter()
        .zip(&worker.databases)
        .filter_map(|(name, slot)| Some((name, slot.get()?.stats())));
    for (place, stats) in disk.chain(databases).chain([("redis", worker.redis.stats())]) {
        (0..stats.damaged).for_each(|_| say("damaged", place, ""));
    }
}
