//! The verbs and the options.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::time::Duration;

use cache_disk::{Clock, DiskCache, DiskError, OnMiss, Ttl};

use crate::harness::{Rig, files, rig, secs};

#[test]
fn it_conforms() {
    let Rig { disk, clock, dir: _dir } = rig(DiskCache::builder().sync(true));
    cache_tier::conformance::check(&disk, |time| clock.advance(time)).unwrap();
    cache_tier::conformance::check(&DiskCache::builder().open().unwrap(), std::thread::sleep)
        .unwrap();
}

#[test]
fn every_key_has_its_own_plain_file_name() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder());
    let long = "k".repeat(10_000);
    let keys = ["", "../up", "/root", "A", "a", "a\0", "a\\b", &long, "ключ"];
    for key in keys {
        disk.insert(key, key).unwrap();
        let path = disk.path_of(key);
        let name = path.strip_prefix(dir).unwrap().to_str().unwrap();
        assert!(
            name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.')),
            "{name}"
        );
    }
    assert_eq!(
        (disk.keys().unwrap(), files(dir.path(), "entry").len()),
        (keys.map(String::from).into(), 9)
    );
    let error = disk.insert("k".repeat((1 << 20) + 1), "").unwrap_err();
    assert!(matches!(error, DiskError::KeyTooLong { .. }), "{error}");
}

#[test]
fn a_dead_entry_is_invisible_everywhere_and_reads_do_not_prolong_it() {
    type Sees = fn(&DiskCache) -> bool;
    let views: [Sees; 7] = [
        |disk| disk.get("k").unwrap().is_some(),
        |disk| disk.reader("k").unwrap().is_some(),
        |disk| disk.contains_key("k").unwrap(),
        |disk| disk.len().unwrap() > 0,
        |disk| disk.total_bytes().unwrap() > 0,
        |disk| !disk.keys().unwrap().is_empty(),
        |disk| disk.remove("k").unwrap(),
    ];
    for (max_age, ttl) in [(60, 600), (600, 60)] {
        for (sees, age) in views.into_iter().flat_map(|view| [(view, 59), (view, 60)]) {
            let rig = rig(DiskCache::builder().max_age(secs(max_age)));
            rig.disk.insert_with_ttl("k", "v", secs(ttl)).unwrap();
            rig.clock.advance(secs(58));
            rig.disk.get("k").unwrap();
            rig.clock.advance(secs(age - 58));
            assert_eq!(sees(&rig.reopen(DiskCache::builder().max_age(secs(max_age)))), age < 60);
        }
    }
}

#[test]
fn extreme_times_neither_panic_nor_expire() {
    let builder = DiskCache::builder().max_age(Duration::MAX).prune_interval(Duration::MAX);
    let Rig { disk, clock, .. } = &rig(builder.lock_timeout(Duration::MAX).log_writer(io::sink()));
    disk.get_or_insert_with("immortal", || "v").unwrap();
    disk.insert_with_ttl("mortal", "v", secs(60)).unwrap();
    clock.set_wall(clock.wall() - secs(1));
    assert_eq!((disk.prune().unwrap().len(), disk.len().unwrap()), (0, 2));
    clock.advance(Duration::MAX);
    assert_eq!(
        (disk.keys().unwrap(), disk.ttl_of("immortal").unwrap()),
        (vec!["immortal".into()], Some(Ttl::Never))
    );
}

#[test]
fn serde_values_come_back_or_fail_with_a_typed_error() {
    let rig = rig(DiskCache::builder());
    let (disk, value) = (&rig.disk, BTreeMap::from([((1, 2), "v".to_string())]));
    disk.insert_data("k", &value).unwrap();
    assert_eq!(disk.get_data("k").unwrap(), Some(value));
    assert!(matches!(disk.get_data::<u8>("k"), Err(DiskError::Codec { .. })));
    assert!(matches!(
        disk.insert_data("k", &(std::time::UNIX_EPOCH - std::time::Duration::from_secs(1))),
        Err(DiskError::Codec { .. })
    ));
    disk.insert_data("k", &7).unwrap();
    assert_eq!(disk.get_data("k").unwrap(), Some(7));

    let next = rig.reopen(DiskCache::builder().version(1));
    assert_eq!(
        (next.get_data::<u8>("k").unwrap(), next.len().unwrap(), disk.len().unwrap()),
        (None, 0, 1)
    );
}

#[test]
fn a_miss_does_what_the_cache_or_the_call_says_and_stores_nothing() {
    let Rig { disk, .. } = &rig(DiskCache::builder().on_miss(OnMiss::bytes("default")));
    let suffix = String::from("!");
    assert_eq!(disk.get("k").unwrap(), Some("default".into()));
    assert_eq!(
        disk.get_or("k", &OnMiss::bytes_with(|key| [key, &suffix].concat().into())).unwrap(),
        Some("k!".into())
    );
    assert_eq!(disk.get_data_or("k", &OnMiss::data(&7)).unwrap(), Some(7));
    assert_eq!(
        disk.get_or("k", &OnMiss::error()).unwrap_err().to_string(),
        format!("there is no entry {}", disk.path_of("k").file_stem().unwrap().to_str().unwrap())
    );
    assert_eq!((disk.is_empty().unwrap(), disk.stats().misses), (true, 4));
}

#[test]
fn the_log_and_the_statistics_tell_what_happened() {
    let logs = tempfile::tempdir().unwrap();
    let path = logs.path().join("log");
    let Rig { disk, clock, .. } = &rig(DiskCache::builder().max_entries(1).log_file(&path));
    clock.set_wall(std::time::UNIX_EPOCH + secs(86_400));
    disk.insert("a\nb", "v").unwrap();
    _ = (disk.get("a\nb"), disk.get("c"), disk.insert("c", "v"), disk.contains_key("c"));
    let events = [
        r#"write "a\nb""#,
        r#"hit "a\nb""#,
        r#"miss "c""#,
        r#"write "c""#,
        r#"prune (too many) "a\nb""#,
    ];
    let expected = events.map(|event| format!("1970-01-02T00:00:00.000Z {event}\n")).concat();
    assert_eq!(std::fs::read_to_string(path).unwrap(), expected);
    let stats = disk.stats();
    assert_eq!([stats.hits, stats.misses, stats.evictions, stats.entries], [1; 4]);
}

#[test]
fn a_stream_is_invisible_until_committed_and_outlives_an_overwrite() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    let value: Vec<u8> = (0..300_000_u32).map(|index| (index % 251) as u8).collect();
    let mut writer = disk.writer("k").unwrap();
    value.chunks(999).for_each(|chunk| writer.write_all(chunk).unwrap());
    assert_eq!(disk.get("k").unwrap(), None);
    writer.commit_with_ttl(secs(5)).unwrap();
    assert_eq!(
        (disk.get("k").unwrap().as_ref(), disk.ttl_of("k").unwrap()),
        (Some(&value), Some(secs(5).into()))
    );

    let (mut reader, mut read) = (disk.reader("k").unwrap().unwrap(), Vec::new());
    disk.insert("k", "new").unwrap();
    reader.read_to_end(&mut read).unwrap();
    assert_eq!(read, value);
}

#[test]
fn a_stream_that_fails_or_is_dropped_leaves_nothing() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder().max_bytes(100_000));
    disk.insert("k", "old").unwrap();
    let mut endless = disk.writer("k").unwrap();
    assert_eq!(
        io::copy(&mut io::repeat(0), &mut endless).unwrap_err().kind(),
        io::ErrorKind::FileTooLarge
    );
    assert!(endless.commit().is_err());
    drop(disk.writer("k").unwrap());
    assert_eq!(
        (disk.get("k").unwrap(), files(&dir.path().join(".cache-disk"), "tmp")),
        (Some("old".into()), vec![])
    );
}

#[test]
fn only_a_temporary_directory_goes_with_its_last_handle_unless_asked() {
    let parent = tempfile::tempdir().unwrap();
    let named = |name| DiskCache::builder().dir(parent.path().join(name));
    let cases = [
        (DiskCache::builder(), false),
        (named("a/b"), true),
        (named("c").destroy_on_drop(true), false),
    ];
    for (builder, stays) in cases {
        let disk = builder.open().unwrap();
        disk.clone().insert("k", "v").unwrap();
        let dir = disk.dir().to_owned();
        assert!(disk.contains_key("k").unwrap());
        drop(disk);
        assert_eq!(dir.exists(), stays);
    }
}

#[test]
fn other_files_are_left_alone() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder().max_entries(0));
    let upper = format!("{}.entry", "A".repeat(32));
    let folder = format!("{}.entry", "a".repeat(32));
    std::fs::create_dir(dir.path().join(&folder)).unwrap();
    let names = ["notes.txt", "x.entry", "x.tmp", &upper, &format!("{folder}/inner")];
    for name in names {
        std::fs::write(dir.path().join(name), "mine").unwrap();
    }
    disk.insert("k", "v").unwrap();
    assert_eq!((disk.len().unwrap(), disk.prune().unwrap()), (0, vec![]));
    disk.clear().unwrap();
    disk.destroy().unwrap();
    assert!(names.iter().all(|name| dir.path().join(name).exists()));
    assert_eq!(std::fs::read_dir(dir).unwrap().count(), 5);
    assert!(matches!(disk.clone().get("k"), Err(DiskError::Destroyed { .. })));
}

#[test]
fn no_error_shows_a_key() {
    let Rig { disk, .. } = &rig(DiskCache::builder().max_bytes(1_000).on_miss(OnMiss::error()));
    disk.insert("secret raw", [0]).unwrap();
    let errors = [
        disk.insert("secret", [0; 1_000]).unwrap_err(),
        disk.get("secret").unwrap_err(),
        disk.get_data::<u8>("secret raw").unwrap_err(),
    ];
    assert!(matches!(
        errors,
        [DiskError::TooLarge { .. }, DiskError::Missing { .. }, DiskError::Codec { .. }]
    ));
    for error in errors {
        assert!(!format!("{error} {error:?}").contains("secret"), "{error}");
    }
}
