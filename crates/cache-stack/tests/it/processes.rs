//! What one process stores, another finds.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::OnceLock;

use cache_stack::{DiskCache, TokenCache, memoize};
use test_support::{Child, child_role, listen, say};

use crate::stores::{in_each_place, over};

static DIR: OnceLock<PathBuf> = OnceLock::new();

/// Gives the process that ran its body.
#[memoize(store = TokenCache::open(DIR.get().unwrap().join("cache.db")))]
fn first(_name: &str, _count: usize) -> u32 {
    std::process::id()
}

#[memoize(store = TokenCache::open(DIR.get().unwrap().join("cache.db")))]
fn second(_name: &str, _count: usize) -> u32 {
    std::process::id() + 1
}

#[memoize(store = DiskCache::open(DIR.get().unwrap()), key: Vec<(u8, u8)> = sorted(options))]
async fn third(options: &HashMap<u8, u8>) -> u32 {
    tokio::task::yield_now().await;
    std::process::id() + options.len() as u32
}

fn paused_body() -> u32 {
    say("running");
    listen();
    std::process::id()
}

#[memoize(store = DiskCache::open(DIR.get().unwrap()))]
fn over_disk() -> u32 {
    paused_body()
}

#[memoize(store = TokenCache::open(DIR.get().unwrap().join("cache.db")), timeout = "1m", on_timeout = 0)]
fn over_sqlite() -> u32 {
    paused_body()
}

fn sorted(options: &HashMap<u8, u8>) -> Vec<(u8, u8)> {
    options.clone().into_iter().collect::<std::collections::BTreeMap<_, _>>().into_iter().collect()
}

#[tokio::test]
#[ignore = "the other tests run it as their child process"]
async fn child() {
    let Some((role, number, place)) = child_role() else { return };
    if role == "write" {
        over(&place).namespace("a").build().insert("k".into(), 7).unwrap();
        return say("written");
    }
    if role == "threads" {
        let count = || std::fs::read_dir("/proc/self/task").unwrap().count();
        let (before, cache) = (count(), over::<u8>(&place).build());
        cache.get_or_insert_with("k".into(), || 1);
        cache.remove("k").unwrap();
        return say(format_args!("{} {}", cache.is_subscribed(), count() - before));
    }
    #[cfg(unix)]
    if crate::interruptions::play(&role, number, &place) {
        return;
    }
    DIR.set(place).unwrap();
    if role == "exit" {
        return say(first("a", 1));
    }
    if role == "together" {
        say("calling");
        return say([over_disk, over_sqlite][number as usize]());
    }
    let results = [first("a", 1), second("a", 1), third(&(0..9).zip(0..).collect()).await];
    say(format_args!("{:?}", results.map(|result| result - results[0])));
    say(format_args!("{results:?}"));
}

#[test]
fn a_write_is_a_hit_in_another_process_and_only_in_its_namespace() {
    in_each_place(|place| {
        assert_eq!(Child::spawn("write", place).hear(), "written");
        assert_eq!(
            ["a", "b"].map(|namespace| over(place).namespace(namespace).build().get("k")),
            [Some(7), None]
        );
    });
}

#[test]
fn memoized_results_survive_a_restart_and_functions_never_mix() {
    let dir = tempfile::tempdir().unwrap();
    let run = || {
        let mut child = Child::spawn("memoize", dir.path());
        assert_eq!(child.hear(), "[0, 1, 9]");
        child.hear()
    };
    assert_eq!(run(), run());
    let keys = TokenCache::open(dir.path().join("cache.db")).unwrap().keys().unwrap();
    let expected = ["first", "second"].map(|name| format!("it/processes/{name}:0:#[\"1:a,1]"));
    assert_eq!(keys.iter().map(cache_stack::Key::hash).collect::<Vec<_>>(), expected);
}

#[test]
fn processes_that_call_a_stored_function_together_run_its_body_once_even_after_a_kill() {
    for role in ["together 0", "together 1"] {
        let dir = tempfile::tempdir().unwrap();
        let start = || {
            let mut child = Child::spawn(role, dir.path());
            assert_eq!(child.hear(), "calling");
            child
        };
        let mut killed = start();
        assert_eq!(killed.hear(), "running");
        let mut callers = [(); 4].map(|()| start());
        // Time enough for a caller that does not wait to start its body.
        std::thread::sleep(std::time::Duration::from_millis(200));
        drop(killed);
        callers.iter_mut().for_each(Child::tell);
        let mut said = callers.each_mut().map(Child::hear);
        let leader = said.iter().position(|message| message == "running").unwrap();
        said[leader] = callers[leader].hear();
        assert!(said.iter().all(|message| *message == said[leader]), "{said:?}");
        assert!(!dir.path().join("cache.db-leases").exists());
    }
}

#[test]
fn a_program_that_simply_exits_leaves_every_result_in_the_database_file() {
    let dir = tempfile::tempdir().unwrap();
    Child::spawn("exit", dir.path()).finish();
    std::fs::copy(dir.path().join("cache.db"), dir.path().join("copy.db")).unwrap();
    assert_eq!(TokenCache::open(dir.path().join("copy.db")).unwrap().len().unwrap(), 1);
}

#[cfg(target_os = "linux")]
#[test]
fn following_other_caches_changes_starts_no_thread() {
    in_each_place(|place| assert_eq!(Child::spawn("threads", place).hear(), "true 0", "{place:?}"));
}
