//! Rounds of faults, and the checks after each.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use cache_stack::rusqlite::Connection;
use fastrand::Rng;
use test_support::Redis;

use crate::crew::{Tally, Worker};
use crate::stores::{
    self, DISK, FRAGILE, LEDGER, LIMITED, MOST_BYTES, MOST_ENTRIES, SAVED, SAVED_FRAGILE,
};
use crate::values::is_right;
use crate::{faults, worker};

const WORKERS: usize = 4;
const KILLS_PER_ROUND: u64 = 20;

pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

struct Supervisor {
    dir: PathBuf,
    may_fill: bool,
    redis: Redis,
    rng: Rng,
    tally: Tally,
}

impl Supervisor {
    fn start_worker(&mut self, is_cramped: bool) -> Worker {
        self.tally.count("fault", "cramped worker", is_cramped.into());
        Worker::start(self.rng.u64(..), &self.redis.url(), &self.dir, is_cramped)
    }

    /// The first worker is never killed, so that a hang has time to show.
    fn round(&mut self) {
        let mut workers = Vec::from([(); WORKERS].map(|()| self.start_worker(false)));
        let sql = faults::connect(&self.dir.join(LIMITED)).unwrap();
        for step in 0..KILLS_PER_ROUND {
            let ballast =
                (self.may_fill && step % 5 == 4).then(|| faults::fill_up(&self.dir)).flatten();
            self.tally.count("fault", "full file system", ballast.is_some().into());
            let is_redis_full = step % 10 == 7;
            self.redis.ask::<()>(&format!("CONFIG SET maxmemory {}", u8::from(is_redis_full)));
            self.tally.count("fault", "full Redis", is_redis_full.into());
            std::thread::sleep(Duration::from_millis(self.rng.u64(20..150)));
            drop(ballast);

            workers.swap_remove(self.rng.usize(1..WORKERS)).kill(&mut self.tally);
            self.tally.count("fault", "kill", 1);
            workers.push(self.start_worker(step % 5 == 0));
            self.damage(&sql, step);
            self.check_limited(&sql);
        }
        workers.iter_mut().for_each(Worker::ask_to_finish);
        for worker in workers {
            worker.finish(&mut self.tally);
        }
        self.check_limited(&sql);
        self.check_disk();
        self.check_ledger();
        remove_database(&self.dir, FRAGILE);
    }

    fn damage(&mut self, sql: &Connection, step: u64) {
        let (rng, mut done) = (&mut self.rng, Vec::new());
        for _ in 0..4 {
            done.push(("damaged file", faults::spoil_disk(&self.dir.join(DISK), rng)));
            done.push(("damaged row", faults::spoil_row(sql, rng)));
            done.push(("damaged Redis value", faults::spoil_redis(&self.redis, rng)));
        }
        done.push(("damaged saved cache", faults::spoil_file(&self.dir.join(SAVED_FRAGILE), rng)));
        // It may be beyond use from here on, so it first gets half a round to fill.
        if step >= KILLS_PER_ROUND / 2 {
            let name = format!("{FRAGILE}{}", if rng.bool() { "" } else { "-wal" });
            done.push(("damaged database file", faults::spoil_file(&self.dir.join(name), rng)));
        }
        if step == KILLS_PER_ROUND / 4 {
            self.redis.restart();
            done.push(("Redis restart", Some(())));
        }
        for (fault, found) in done {
            self.tally.count("fault", fault, found.is_some().into());
        }
    }

    fn require(&mut self, holds: bool, violation: impl FnOnce() -> String) {
        self.tally.violations.extend((!holds).then(violation));
    }

    /// The limits of a database hold at every instant.
    fn check_limited(&mut self, sql: &Connection) {
        let totals = "SELECT count(*), total(64 + octet_length(hash) + length(data)) + (SELECT total(length(data)) FROM dictionaries) FROM entries";
        if let Ok((entries, bytes)) = sql.query_row(totals, [], |row| <(u32, f64)>::try_from(row)) {
            self.tally.count(LIMITED, "limit check", 1);
            let holds = entries as usize <= MOST_ENTRIES && bytes <= (MOST_BYTES / 4) as f64;
            self.require(holds, || format!("{LIMITED} holds {entries} entries and {bytes} bytes"));
        }
    }

    /// Each killed writer may have left one entry uncounted, until the next walk.
    fn check_disk(&mut self) {
        let sizes = |dir: &Path| {
            faults::entry_files(&dir.join(DISK))
                .iter()
                .map(|path| std::fs::read(path).unwrap())
                // A file whose start has been destroyed may be a user's, so the cache neither counts nor deletes it.
                .filter(|bytes| bytes.len() >= 8 && bytes.starts_with(b"CSDE"))
                .map(|bytes| bytes.len() as u64)
                .collect::<Vec<_>>()
        };
        let (count, slack) =
            (sizes(&self.dir).len(), (KILLS_PER_ROUND as usize + WORKERS) * worker::THREADS);
        self.require(count <= MOST_ENTRIES + slack, || {
            format!("the disk cache holds {count} entries")
        });
        stores::disk(&self.dir, false)
            .unwrap()
            .insert("walk", crate::values::value("walk", 0))
            .unwrap();
        let (count, bytes) = (sizes(&self.dir).len(), sizes(&self.dir).iter().sum::<u64>());
        self.require(count <= MOST_ENTRIES && bytes <= MOST_BYTES, || {
            format!("after a write, the disk cache holds {count} entries and {bytes} bytes")
        });
    }

    fn check_ledger(&mut self) {
        let ledger = stores::database(&self.dir, LEDGER).unwrap();
        for key in std::mem::take(&mut self.tally.acknowledged) {
            let is_kept = ledger
                .get(stores::ledger_key(&key))
                .unwrap()
                .is_some_and(|bytes| is_right(&key, &bytes));
            self.require(is_kept, || format!("the acknowledged write of {key} is lost"));
        }
        let found = ledger.verify().unwrap();
        self.require(found.damaged.is_empty() && found.faults.is_empty(), || {
            format!("{LEDGER}: {found:?}")
        });
        drop(ledger);
        remove_database(&self.dir, LEDGER);
    }
}

fn remove_database(dir: &Path, name: &str) {
    for suffix in ["", "-wal", "-shm"] {
        _ = std::fs::remove_file(dir.join(format!("{name}{suffix}")));
    }
}

#[test]
fn no_fault_gives_a_wrong_value_a_hang_a_panic_or_a_lost_write() {
    let Some(redis) = Redis::start() else { return };
    let (seed, kills, seconds) =
        (setting("SOAK_SEED", 1), setting("SOAK_KILLS", 60), setting("SOAK_SECONDS", 600));
    let parent = std::env::var_os("SOAK_DIR");
    let dir = tempfile::tempdir_in(parent.clone().map_or_else(std::env::temp_dir, PathBuf::from))
        .unwrap();
    stores::database(dir.path(), LIMITED).unwrap();
    let (rng, start) = (Rng::with_seed(seed), Instant::now());
    let mut soak = Supervisor {
        dir: dir.path().into(),
        may_fill: parent.is_some(),
        redis,
        rng,
        tally: Tally::default(),
    };
    // On a busy machine, a short run may need more rounds to see everything happen.
    while soak.tally.of("fault", "kill") < kills + never_seen(&soak.tally).map_or(0, |_| 200)
        && start.elapsed().as_secs() < seconds
        && soak.tally.violations.is_empty()
    {
        soak.round();
        println!("{} of {kills} kills", soak.tally.of("fault", "kill"));
    }
    let tally = soak.tally;
    println!("\nseed {seed}, {} seconds", start.elapsed().as_secs());
    for ((place, what), count) in &tally.counts {
        println!("{place:15}{what:24}{count:>9}");
    }
    assert!(
        tally.violations.is_empty(),
        "{:#?}",
        &tally.violations[..tally.violations.len().min(10)]
    );
    assert_eq!(never_seen(&tally), None);
}

/// A run in which nothing worked, or nothing went wrong, would prove nothing.
fn never_seen(tally: &Tally) -> Option<(&'static str, &'static str)> {
    let places = [DISK, "redis", LIMITED].into_iter();
    let needed = places.flat_map(|place| ["hit", "error", "damaged"].map(|what| (place, what)));
    needed
        .chain([
            ("tiered", "hit"),
            ("tiered", "invalidation"),
            ("loading", "hit"),
            (SAVED, "hit"),
            (FRAGILE, "hit"),
            (LEDGER, "ack"),
            (LIMITED, "limit check"),
        ])
        .find(|(place, what)| tally.of(place, what) == 0)
}
