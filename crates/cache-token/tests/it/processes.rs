//! Several processes on one file, some of them killed.

use std::time::Duration;

use cache_token::{TokenBuilder, TokenCache};
use test_support::{Child, child_role, listen, say};

use crate::harness::{assert_filled, fill, python_rig, rig, sample};

/// SQLite's lock is not fair, so on a busy machine a writer can wait for longer than the default allows.
fn patient() -> TokenBuilder {
    TokenCache::builder().busy_timeout(Duration::from_secs(45))
}

#[test]
#[ignore = "the other tests run it as their child process"]
fn child() {
    let Some((role, kind, path)) = child_role() else { return };
    say("started");
    listen();
    let cache = patient().path(&path).open().unwrap();
    match &*role {
        "mix" => {
            for index in 0..150 {
                cache.insert_data(format!("{kind} {index}"), &sample(kind, index)).unwrap();
                let (other, index) = (index % 8, index / 2);
                assert!(
                    cache
                        .get_data(format!("{other} {index}"))
                        .unwrap()
                        .is_none_or(|value: serde_json::Value| value == sample(other, index))
                );
            }
        }
        "write" => {
            for index in 0.. {
                cache.insert_data(format!("{kind} {index}"), &sample(kind, index)).unwrap();
                say(index + 1);
            }
        }
        "overwrite" => {
            (0..200).for_each(|index| cache.insert(index.to_string(), "new").unwrap());
            std::process::exit(0);
        }
        "sync" => {
            let clock = cache_token::ManualClock::new();
            let cache = patient().path(&path).clock(clock.clone()).open().unwrap();
            cache.insert("k", "first").unwrap();
            say("overwriting");
            (0..50).for_each(|_| cache.insert("k", "v").unwrap());
            say("reading");
            clock.advance(Duration::from_secs(1));
            (0..50).for_each(|_| _ = cache.get("k"));
            say("closing");
        }
        #[cfg(unix)]
        "fork" => {
            let is_refused =
                || matches!(TokenCache::open(&path), Err(cache_token::TokenError::Forked { .. }));
            assert!(holds_in_a_fork(
                || is_refused() && TokenCache::open(path.with_extension("other")).is_ok()
            ));
            cache.close().unwrap();
            assert!(holds_in_a_fork(|| TokenCache::open(&path)
                .and_then(|it| it.insert("child", ""))
                .is_ok()));
        }
        _ => loop {
            say("compacting");
            cache.compact().unwrap();
        },
    }
    cache.close().unwrap();
    say("done");
}

#[cfg(unix)]
#[expect(unsafe_code, reason = "std cannot fork")]
fn holds_in_a_fork(check: impl FnOnce() -> bool) -> bool {
    use rustix::process::{Pid, WaitOptions, waitpid};
    // SAFETY: these are POSIX's signatures, and the only other thread of this process sleeps and holds no lock.
    unsafe extern "C" {
        safe fn fork() -> i32;
        safe fn _exit(status: i32) -> !;
    }
    let Some(child) = Pid::from_raw(fork()) else { _exit(i32::from(!check())) };
    waitpid(Some(child), WaitOptions::empty()).unwrap().unwrap().1.exit_status() == Some(0)
}

#[cfg(unix)]
#[test]
fn a_forked_child_may_not_open_a_file_that_its_parent_had_open() {
    let rig = rig(TokenCache::builder());
    let mut child = started("fork", &rig.path);
    child.tell();
    assert_eq!(child.hear(), "done");
    assert!(rig.cache.contains_key("child").unwrap());
}

#[test]
fn overwrites_are_synced_once_a_second() {
    let rig = rig(TokenCache::builder());
    let trace = rig.dir.path().join("trace");
    let mut strace = std::process::Command::new("strace");
    if !std::process::Command::new("strace")
        .args(["-o", "/dev/null", "true"])
        .status()
        .is_ok_and(|it| it.success())
    {
        return test_support::skip("strace is needed");
    }
    strace
        .args(["-f", "-e", "trace=fsync,fdatasync,write", "-o"])
        .arg(&trace)
        .arg(std::env::current_exe().unwrap());
    let mut child = Child::spawn_with(strace, "sync", &rig.path);
    child.tell();
    child.finish();
    let trace = std::fs::read_to_string(trace).unwrap();
    let syncs: Vec<_> =
        trace.split("child: ").map(|calls| calls.matches("sync(").count()).collect();
    assert_eq!(syncs[2..4], [1, 1]);
}

fn started(role: &str, path: &std::path::Path) -> Child {
    let mut child = Child::spawn(role, path);
    child.hear();
    child
}

#[test]
fn eight_processes_open_one_file_together_and_never_see_it_locked() {
    let python = python_rig();
    for path in [python.dir.path().join("new.db"), python.path.clone()] {
        let mut children: Vec<_> =
            (0..8).map(|kind| started(&format!("mix {kind}"), &path)).collect();
        children.iter_mut().for_each(Child::tell);
        assert!(children.iter_mut().all(|child| child.hear() == "done"));
        (0..8).for_each(|kind| assert_filled(&TokenCache::open(&path).unwrap(), kind, 150));
    }
}

#[test]
fn no_acknowledged_write_is_lost_to_a_kill() {
    let rig = rig(TokenCache::builder());
    for kind in 1..15 {
        let mut child = started(&format!("write {kind}"), &rig.path);
        child.tell();
        let acknowledged = (0..kind * 13).fold(0, |_, _| child.hear().parse().unwrap());
        drop(child);
        assert_filled(&rig.reopen(TokenCache::builder()), kind, acknowledged);
    }
    assert_eq!(
        (rig.ask::<String>("PRAGMA integrity_check"), rig.cache.list_entries().unwrap().len()),
        ("ok".into(), rig.cache.len().unwrap())
    );
}

#[test]
fn killing_a_compaction_loses_nothing_and_writers_carry_on_beside_it() {
    let rig = rig(patient());
    fill(&rig.cache, 0, 600);
    for kind in 1..8 {
        let mut child = started("compact", &rig.path);
        child.tell();
        child.hear();
        fill(&rig.cache, kind, 50);
        std::thread::sleep(Duration::from_millis(kind * kind * 15));
        drop(child);
        let cache = rig.reopen(TokenCache::builder());
        assert_filled(&cache, 0, 600);
        (1..=kind).for_each(|kind| assert_filled(&cache, kind, 50));
    }
}
