//! Processes that are stopped and continued, or that fork.

#![cfg(unix)]

use std::path::Path;
use std::time::Duration;

use cache_stack::{DiskCache, RedisStore, Store, TokenCache, TokenError, Ttl};
use test_support::{Child, Redis, eventually, listen, say, signal};

use crate::fleet::with_disk;
use crate::stores::over;

/// In a child process. False if the role is not one of these.
pub(crate) fn play(role: &str, port: u64, dir: &Path) -> bool {
    let url = format!("redis://127.0.0.1:{port}");
    match role {
        "pause" => hold_copies(dir, &url),
        "fork" => fork(dir, &url),
        _ => return false,
    }
    true
}

fn hold_copies(dir: &Path, url: &str) {
    let node = with_disk(dir, url, 1_000);
    node.insert_many((0..100).map(|key| (key.to_string(), 1))).unwrap();
    say("ready");
    listen();
    let first = node.get("0");
    eventually(|| node.is_subscribed());
    let kept = |keys: Vec<String>| keys.iter().filter(|key| *key != "0").count();
    let on_disk = over::<u32>(dir).build().keys().unwrap();
    say(format_args!("{first:?} {} {}", kept(node.memory().keys()), kept(on_disk)));
}

#[test]
fn a_pause_loses_nothing_and_a_long_one_serves_nothing_old() {
    let Some(server) = Redis::start() else { return };
    let dir = tempfile::tempdir().unwrap();
    let mut child = Child::spawn(&format!("pause {}", server.port()), dir.path());
    assert_eq!(child.hear(), "ready");
    for _ in 0..3 {
        signal("STOP", child.id());
        std::thread::sleep(Duration::from_millis(50));
        signal("CONT", child.id());
    }
    signal("STOP", child.id());
    over(Path::new(&server.url())).invalidate_others().build().insert("0".into(), 2_u32).unwrap();
    // Longer than the default bound on staleness. A signal takes effect some time after it is sent, so a child
    // that was told any earlier could read within that bound.
    std::thread::sleep(Duration::from_millis(2_100));
    child.tell();
    signal("CONT", child.id());
    assert_eq!(child.hear(), "Some(2) 99 99");
}

#[expect(unsafe_code, reason = "there is no safe way to fork")]
fn fork(dir: &Path, url: &str) {
    let (disk, redis) = (DiskCache::builder().open().unwrap(), RedisStore::open(url).unwrap());
    let database = TokenCache::open(dir.join("cache.db")).unwrap();
    let stores: [&dyn Store; 3] = [&disk, &redis, &database];
    for (store, key) in stores.iter().flat_map(|store| ["parent", "child"].map(|key| (store, key)))
    {
        store.insert(key, key.as_bytes(), Ttl::Never).unwrap();
    }
    let reads = |store: &dyn Store, key: &str| {
        (0..500)
            .all(|_| store.get(key).is_ok_and(|it| it.is_some_and(|it| it.bytes == key.as_bytes())))
    };
    // SAFETY: the process's other threads are asleep, and hold no lock.
    let child = unsafe { libc::fork() };
    if child == 0 {
        let is_right = reads(&disk, "child") && reads(&redis, "child");
        let is_refused = matches!(database.get("child"), Err(TokenError::Forked { .. }));
        drop((disk, redis, database));
        // SAFETY: it only ends the process, without running the test harness's cleanup a second time.
        unsafe { libc::_exit((!(is_right && is_refused)).into()) };
    }
    let (is_right, mut status) = (reads(&redis, "parent"), -1);
    // SAFETY: `status` is a valid place to write to.
    unsafe { libc::waitpid(child, &raw mut status, 0) };
    say(format_args!(
        "{status} {}",
        is_right && stores.iter().all(|store| reads(*store, "parent"))
    ));
}

#[test]
fn after_a_fork_each_gets_right_answers_or_an_error_and_the_child_deletes_nothing() {
    let (Some(server), dir) = (Redis::start(), tempfile::tempdir().unwrap()) else { return };
    assert_eq!(Child::spawn(&format!("fork {}", server.port()), dir.path()).hear(), "0 true");
}
