//! Several processes on one directory, some of them killed.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use cache_disk::DiskCache;
use tempfile::tempdir;
use test_support::{child_role, listen, say};

use crate::harness::{Child, files, padded};

const LIMIT: usize = 20;

/// A value that shows whether it is whole, and whose it is.
fn marked(key: &str, mark: u8) -> Vec<u8> {
    [vec![mark; 1 + usize::from(mark) * 500], key.into()].concat()
}

fn assert_whole(key: &str, value: Option<Vec<u8>>) {
    assert!(value.is_none_or(|value| value == marked(key, value[0])), "{key} is not whole");
}

#[test]
#[ignore = "the other tests run it as their child process"]
fn child() {
    let Some((role, seed, dir)) = child_role() else { return };
    let open = || DiskCache::builder().dir(&dir).max_entries(LIMIT).open().unwrap();
    match &*role {
        "mix" => mix(&open(), seed),
        "fill" => fill(&open(), seed),
        "overwrite" => {
            let disk = open();
            say("started");
            for mark in (0..=255).cycle() {
                disk.insert("k", marked("k", mark)).unwrap();
            }
        }
        "sync" => {
            let clock = cache_disk::ManualClock::new();
            let disk = DiskCache::builder().dir(&dir).clock(clock.clone()).open().unwrap();
            say("writing");
            (0..50).for_each(|_| disk.insert("k", "v").unwrap());
            clock.advance(Duration::from_secs(1));
            say("reading");
            (0..50).for_each(|_| _ = disk.get("k"));
            say("removing");
            disk.remove("k").unwrap();
            say("dropping");
        }
        "stream" => {
            let mut writer = open().writer("k").unwrap();
            writer.write_all(&marked("k", 200)).and_then(|()| writer.flush()).unwrap();
            say("written");
            listen();
            writer.commit().unwrap();
        }
        "load" => {
            say("asking");
            let load = || {
                say("loading");
                listen();
                seed
            };
            say(open().get_or_insert_data_with("k", load).unwrap());
        }
        #[cfg(unix)]
        _ => crate::unix::child(&role, &dir),
        #[cfg(not(unix))]
        _ => unreachable!(),
    }
    say("done");
}

fn mix(disk: &DiskCache, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    for _ in 0..2_000 {
        let key = rng.u8(..40).to_string();
        match rng.u8(..100) {
            0 => disk.clear().unwrap(),
            1..4 => _ = disk.prune().unwrap(),
            4..7 => _ = disk.keys().unwrap(),
            7..15 => _ = disk.remove(&key).unwrap(),
            15..25 => assert_whole(
                &key,
                disk.get_or_insert_with(&key, || marked(&key, 1)).map(Some).unwrap(),
            ),
            25..60 => disk.insert(&key, marked(&key, rng.u8(..30))).unwrap(),
            _ => assert_whole(&key, disk.get(&key).unwrap()),
        }
    }
    assert_eq!(disk.stats().damaged, 0);
}

fn fill(disk: &DiskCache, seed: u64) {
    for index in 0..3_000 {
        let key = format!("{seed} {index}");
        disk.insert(&key, padded(&key, 100)).unwrap();
    }
}

fn children(role: &str, dir: &Path) -> [Child; 4] {
    [0, 1, 2, 3].map(|seed| Child::spawn(&format!("{role} {seed}"), dir))
}

#[test]
fn four_processes_see_only_whole_values_and_no_errors() {
    let dir = tempdir().unwrap();
    assert_eq!(children("mix", dir.path()).map(|mut child| child.hear()), ["done"; 4]);
}

#[test]
fn processes_pass_a_limit_by_at_most_one_entry_each() {
    let dir = tempdir().unwrap();
    let writers = children("fill", dir.path());
    let finished = std::thread::spawn(|| writers.map(|mut child| child.hear()));
    while !finished.is_finished() {
        // Names are never reused, so files seen in a listing and after it were all there at once.
        let listed = files(dir.path(), "entry");
        let at_once = listed.iter().filter(|(path, _)| path.exists()).count();
        assert!(at_once <= LIMIT + 4, "{at_once}");
    }
    assert_eq!(finished.join().unwrap(), ["done"; 4]);
    let left = files(dir.path(), "entry").len();
    assert!((LIMIT - 4..=LIMIT).contains(&left), "{left}");
}

#[test]
fn a_killed_writer_leaves_a_whole_value_and_nothing_stuck() {
    let dir = tempdir().unwrap();
    let disk = DiskCache::open(&dir).unwrap();
    disk.insert("k", marked("k", 0)).unwrap();
    for round in 0..30 {
        let mut child = Child::spawn("overwrite", dir.path());
        child.hear();
        std::thread::sleep(Duration::from_micros(round * 300));
        drop(child);
        assert_whole("k", Some(DiskCache::open(&dir).unwrap().get("k").unwrap().unwrap()));
        disk.insert("other", "v").unwrap();
    }
}

#[test]
fn a_sweep_removes_a_dead_writers_file_and_spares_a_live_ones() {
    let dir = tempdir().unwrap();
    let [mut live, mut dead] = [(); 2].map(|()| Child::spawn("stream", dir.path()));
    assert_eq!([live.hear(), dead.hear()], ["written"; 2]);
    drop(dead);
    let disk = DiskCache::open(&dir).unwrap();
    disk.insert("routine", "v").unwrap();
    assert_eq!(
        (files(&dir.path().join(".cache-disk"), "tmp").len(), disk.get("k").unwrap()),
        (1, None)
    );
    live.tell();
    assert_eq!((live.hear(), disk.get("k").unwrap()), ("done".into(), Some(marked("k", 200))));
}

#[test]
fn processes_that_miss_together_load_once_even_after_a_kill() {
    let dir = tempdir().unwrap();
    let mut killed = Child::spawn("load 8", dir.path());
    assert_eq!([killed.hear(), killed.hear()], ["asking", "loading"]);
    let mut waiters = children("load", dir.path());
    for waiter in &mut waiters {
        assert_eq!(waiter.hear(), "asking");
        waiter.tell();
    }
    drop(killed);
    let said = waiters.each_mut().map(Child::hear);
    let leader = said.iter().position(|message| message == "loading").unwrap();
    assert_eq!(
        said.iter().filter(|&message| *message == leader.to_string()).count(),
        3,
        "{said:?}"
    );
}

#[test]
fn changes_are_synced_once_a_second_and_on_drop() {
    let dir = tempdir().unwrap();
    let log = dir.path().join("calls");
    let strace = || {
        let mut strace = std::process::Command::new("strace");
        strace.args(["--follow-forks", "--trace=fsync,write", "--output"]).arg(&log);
        strace
    };
    if !strace().arg("true").status().is_ok_and(|status| status.success()) {
        return test_support::skip("strace does not run");
    }
    let mut traced = strace();
    traced.arg(std::env::current_exe().unwrap());
    Child::spawn_with(traced, "sync", &dir.path().join("cache")).finish();
    let calls = std::fs::read_to_string(&log).unwrap();
    let syncs = calls.split("child: ").skip(1).take(4).map(|step| step.matches("fsync(").count());
    assert_eq!(syncs.collect::<Vec<_>>(), [1, 1, 0, 1]);
}
