//! Processes that share Redis, a directory or a database, while they are killed, paused, cut off and
//! restored, and Redis stalls or goes back to a snapshot. What they report goes to the checker that the simulation in `cache-tier` uses.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, UNIX_EPOCH};

use cache_stack::{
    Cache, DiskCache, Loaded, Persist, RedisStore, Tiered, TieredBuilder, TokenCache,
};
use fastrand::Rng;
use test_support::history::{self, Event, Scope};
use test_support::{Redis, signal};

use crate::supervisor::setting;

const BOUND: Duration = Duration::from_millis(400);
const NODES: usize = 4;
const LOG_LENGTH: usize = 200;
const PLACES: [&str; 3] = ["redis", "disk", "database"];

/// Microseconds on the one clock that this machine's processes share.
fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_micros() as u64
}

/// One write of a short line, which a kill cannot cut.
fn report(event: &Event) {
    _ = std::io::stdout().write_all(format!("\nfleet: {event}\n").as_bytes());
}

fn over_shared(
    tiers: TieredBuilder<String, u64>,
    place: &str,
    url: &str,
    dir: &Path,
) -> TieredBuilder<String, u64> {
    let brief = Duration::from_millis(200);
    let tiers = tiers.lease_wait(brief / 4).log_length(LOG_LENGTH);
    match place {
        "redis" => tiers.store(
            RedisStore::builder(url).timeout(brief).cooldown(brief).leases(brief).open().unwrap(),
        ),
        "disk" => tiers.store(DiskCache::open(dir.join("shared")).unwrap()),
        // Another process may be paused while it holds the file.
        _ => tiers
            .store((0..100).find_map(|_| TokenCache::open(dir.join("shared.db")).ok()).unwrap()),
    }
}

fn step(
    node: u64,
    cache: &Tiered<String, u64>,
    direct: &Tiered<String, u64>,
    saved: &Path,
    rng: &mut Rng,
) {
    let (key, value, began) =
        (format!("{}{}", rng.char('a'..='c'), rng.u8(..3)), rng.u64(..), now());
    let tags: Vec<_> =
        ["x", "y"].into_iter().filter(|_| rng.u8(..3) == 0).map(String::from).collect();
    let made = |as_of| report(&Event::Value { value, as_of, key: key.clone(), tags: tags.clone() });
    let read = |node, value: Option<u64>| {
        _ = value.map(|value| report(&Event::Read { node, began, key: key.clone(), value }));
    };
    let changed = |is_ok: bool, scope| {
        _ = is_ok.then(|| report(&Event::Change { node, began, returned: now(), scope }));
    };
    let slowness = Duration::from_micros(if rng.u8(..10) == 0 { rng.u64(..30_000) } else { 100 });
    let loader = || {
        made(now());
        thread::sleep(slowness);
        Ok::<_, ()>(Loaded::new(value).tagged(&tags))
    };
    match rng.u16(..400) {
        0 => changed(cache.clear().is_ok(), Scope::Prefix(String::new())),
        1..4 => changed(cache.remove_prefix(&key[..1]).is_ok(), Scope::Prefix(key[..1].into())),
        4..10 => changed(cache.invalidate_tag("x").is_ok(), Scope::Tag("x".into())),
        10..20 => changed(cache.remove(&key).is_ok(), Scope::Key(key.clone())),
        20..30 => {
            made(u64::MAX);
            let is_ok = cache.insert_tagged(key.clone(), value, &tags).is_ok();
            made(now());
            changed(is_ok, Scope::Key(key.clone()));
        }
        30..35 => {
            let reloaded = cache.reload(key.clone(), loader).ok();
            changed(reloaded.is_some(), Scope::Key(key.clone()));
            read(Some(node), reloaded);
        }
        35 => _ = cache.memory().save(saved),
        36..100 => read(None, direct.get(&key)),
        100..250 => read(Some(node), cache.load(key.clone(), loader).ok()),
        _ => read(Some(node), cache.get(&key)),
    }
}

#[test]
#[ignore = "the test below runs it as its child processes"]
fn work() {
    let Ok(job) = std::env::var("SOAK_NODE") else { return };
    let [seed, machine, place, url, dir] = job.splitn(5, ' ').collect::<Vec<_>>()[..] else {
        return;
    };
    let (node, dir) = (seed.parse::<u64>().unwrap(), Path::new(dir));
    let tiers = Tiered::builder(Cache::new(5))
        .namespace("")
        .store(DiskCache::open(dir.join(machine)).unwrap());
    let tiers = over_shared(tiers, place, url, dir).max_staleness(BOUND);
    let cache = if node % 2 == 0 { tiers.invalidate_others() } else { tiers }.build();
    let saved = dir.join(format!("{machine}.saved"));
    cache.memory().restore(&saved).unwrap();
    let direct = over_shared(Tiered::builder(Cache::new(0)).namespace(""), place, url, dir).build();
    for mut rng in [node, !node].map(Rng::with_seed) {
        let (cache, direct, saved) = (cache.clone(), direct.clone(), saved.clone());
        thread::spawn(move || {
            loop {
                step(node, &cache, &direct, &saved, &mut rng);
                thread::sleep(Duration::from_micros(500));
            }
        });
    }
    // It ends with its supervisor.
    _ = std::io::stdin().read_line(&mut String::new());
}

struct Node(Child, Option<JoinHandle<Vec<Event>>>);

impl Node {
    fn start(job: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["fleet::work", "--exact", "--ignored", "--nocapture"]).env("SOAK_NODE", job);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines().map_while(Result::ok);
        let events = lines
            .filter_map(|line| line.strip_prefix("fleet: ").map(|it| Event::parse(it).unwrap()));
        Self(process, Some(thread::spawn(|| events.collect())))
    }

    fn kill(mut self) -> Vec<Event> {
        assert_eq!(self.0.try_wait().unwrap(), None, "a node ended by itself");
        self.0.kill().unwrap();
        self.1.take().unwrap().join().unwrap()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Every node lives through it, and is called all the time.
fn roll_back(redis: &mut Redis) -> Event {
    let began = now();
    redis.ask::<()>("SAVE");
    thread::sleep(BOUND / 4);
    redis.restart();
    thread::sleep(3 * BOUND);
    Event::Rollback { began, noticed: now() }
}

fn run(
    place: &str,
    redis: &mut Redis,
    faults: u64,
    deadline: Instant,
    rng: &mut Rng,
) -> Vec<Event> {
    let (dir, url, mut history) = (tempfile::tempdir().unwrap(), redis.url(), Vec::new());
    let start = |index: usize, rng: &mut Rng| {
        Node::start(&format!(
            "{} {} {place} {url} {}",
            rng.u64(..),
            index / 2,
            dir.path().display()
        ))
    };
    let mut nodes: Vec<_> = (0..NODES).map(|index| start(index, rng)).collect();
    for fault in (0..faults).take_while(|fault| *fault < 4 || Instant::now() < deadline) {
        thread::sleep(Duration::from_millis(rng.u64(100..300)));
        let index = rng.usize(..NODES);
        match fault % 4 {
            _ if place == "redis" && fault % 8 == 4 => history.push(roll_back(redis)),
            // For longer than the timeout, so that writes which have failed are still on their way.
            _ if place == "redis" && fault % 8 == 5 && fault % 40 != 21 => {
                let server = redis.statistic("process_id") as u32;
                signal("STOP", server);
                thread::sleep(BOUND);
                signal("CONT", server);
            }
            0 => {
                signal("STOP", nodes[index].0.id());
                thread::sleep(BOUND.mul_f64(rng.f64() * 2.0));
                signal("CONT", nodes[index].0.id());
            }
            1 if place == "redis" && fault % 40 == 21 => {
                // A snapshot from before would be a rollback that the nodes are too young to repair.
                redis.ask::<()>("FLUSHALL");
                redis.ask::<()>("SAVE");
                redis.restart();
            }
            1 if place == "redis" => redis.ask::<()>("CLIENT KILL TYPE normal"),
            3 if place == "redis" => {
                redis.ask::<()>(&format!(
                    "DEL cache-stack:log::0:{}",
                    ["tags", "changes"][rng.usize(..2)]
                ));
            }
            _ => history.extend(std::mem::replace(&mut nodes[index], start(index, rng)).kill()),
        }
    }
    if place == "redis" {
        let records: usize = redis.ask("XLEN cache-stack:log::0:changes");
        assert!(records <= 2 * LOG_LENGTH, "the change log has grown to {records} records");
    }
    history.extend(nodes.into_iter().flat_map(Node::kill));
    history
}

#[test]
fn no_node_keeps_a_stale_value() {
    let Some(mut redis) = Redis::start() else { return };
    let (mut rng, faults) =
        (Rng::with_seed(setting("SOAK_SEED", 1)), (setting("SOAK_KILLS", 0) / 8).max(6));
    for place in PLACES {
        let deadline = Instant::now() + Duration::from_secs(setting("SOAK_SECONDS", 600) / 6);
        // On a busy machine, a short run can end before its nodes have done anything.
        let is_enough = |_| {
            let history = run(place, &mut redis, faults, deadline, &mut rng);
            let reads = history::check(&history, BOUND.as_micros() as u64)
                .unwrap_or_else(|it| panic!("{place}: {it}"));
            let changes = history.iter().filter(|it| matches!(it, Event::Change { .. })).count();
            println!("a fleet over {place}: {reads} reads held against {changes} changes");
            reads > 0 && changes > 0
        };
        assert!((0..5).any(is_enough), "{place} saw too little to prove anything");
    }
}
