//! Export and import.

use std::collections::BTreeMap;

use cache_stack::{DiskCache, Key, TokenCache};
use serde_json::json;
use test_support::secs;

use crate::harness::{Rig, TARGETS};

#[test]
fn every_kind_moves_to_a_new_database() {
    let rig = Rig::new();
    for target in TARGETS {
        for format in ["json", "yaml"] {
            let name = format!("{target}-{format}");
            rig.run(&format!("set {target} data [1.5,null] --data")).text();
            assert_eq!(
                rig.json(&format!("export {target} {name} --format {format}"))["exported"],
                4
            );
            assert!(rig.path(&format!("{name}/data.{format}")).exists());
            assert_eq!(rig.json(&format!("import {name}.db {name}"))["imported"], 4);
            let copy = TokenCache::open(rig.path(&format!("{name}.db"))).unwrap();
            assert_eq!(copy.get_data("data").unwrap(), Some(json!([1.5, null])));
            assert_eq!(copy.get("user:1").unwrap().unwrap(), b"user:1");
        }
    }
}

#[test]
fn a_disk_cache_comes_back_with_its_bytes_versions_ages_and_deadlines() {
    let rig = Rig::new();
    let open = |name| DiskCache::builder().dir(rig.path(name)).version(2).open().unwrap();
    let disk = open("dir");
    disk.insert_data_with_ttl("../plain", &json!({ "x": 1 }), secs(3600)).unwrap();
    disk.insert_data("no JSON", &BTreeMap::from([(1, 0.1_f32)])).unwrap();
    let copy = open("copy");
    rig.run("export dir out").text();
    rig.run("import copy out").text();
    for key in disk.keys().unwrap() {
        assert_eq!(copy.get(&key).unwrap().unwrap(), disk.get(&key).unwrap().unwrap());
    }
    assert!(
        (secs(3500).into()..=secs(3601).into())
            .contains(&copy.ttl_of("../plain").unwrap().unwrap())
    );
    let [before, after] = ["dir", "copy"].map(|name| rig.json(&format!("stats {name}")));
    assert_eq!(before, after);
}

#[test]
fn a_failed_import_names_the_file_and_leaves_nothing() {
    let rig = Rig::new();
    rig.write("in/good.json", "1");
    rig.write("in/wrong.json", "{\r\n\"a\": }");
    for target in TARGETS.into_iter().chain(["new.db"]) {
        rig.run(&format!("import {target} in")).fails(1, "wrong.json, line 2");
        rig.run(&format!("import {target} nowhere")).fails(1, "nowhere");
    }
    assert!(
        TARGETS.iter().all(|target| rig.keys(target).len() == 3) && !rig.path("new.db").exists()
    );
}

#[test]
fn a_disk_cache_refuses_what_it_would_lose() {
    let rig = Rig::new();
    TokenCache::open(rig.path("own.db"))
        .unwrap()
        .insert(Key::new("z").with_json("1"), "1")
        .unwrap();
    rig.run("export own.db out").text();
    rig.run("clear dir").text();
    rig.run("import dir out").fails(1, "key JSON");
    assert!(rig.keys("dir").is_empty());
}

#[test]
fn files_from_windows_import_and_others_are_named() {
    let rig = Rig::new();
    rig.write(
        "in/k.JSON",
        "\u{feff}{\r\n\"é\": 1}".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    rig.write("in/notes.txt", "");
    for target in TARGETS {
        rig.run(&format!("import {target} in")).fails(0, "notes.txt");
        assert_eq!(rig.json(&format!("get {target} k"))["value"], json!({ "é": 1 }));
    }
}

#[test]
fn what_an_import_would_miss_is_named() {
    let rig = Rig::new();
    rig.run("import new.db dir").fails(1, "export");
    rig.run("export own.db out").text();
    rig.write("out/added.json", "1");
    rig.write("out/nested/k.json", "1");
    let report = rig.json("import new.db out");
    assert_eq!([&report["imported"], &report["unlisted"]], [4, 1]);
    assert!(report["skipped"][0].as_str().unwrap().ends_with("nested"));
    rig.write("out/_cache-token/manifest.jsonl", "");
    rig.run("import new.db out").fails(1, "cut short");
}

#[test]
fn a_move_keeps_which_lifetimes_a_programs_ttl_may_shorten() {
    use cache_stack::{DiskCache, TokenCache, Ttl};

    let rig = Rig::new();
    let source =
        DiskCache::builder().dir(rig.path("from")).ttl(test_support::secs(9_000)).open().unwrap();
    source.insert("default", "").and(source.insert_with_ttl("never", "", Ttl::Never)).unwrap();
    for line in [
        "export from out",
        "import to/ out",
        "import to.db out",
        "set to plain v",
        "set to.db plain v",
    ] {
        rig.run(line).text();
    }
    let instant = test_support::secs(0);
    assert_eq!(
        DiskCache::builder().dir(rig.path("to")).ttl(instant).open().unwrap().keys().unwrap(),
        ["never"]
    );
    let database = TokenCache::builder().path(rig.path("to.db")).ttl(instant).open().unwrap();
    assert_eq!(database.keys().unwrap(), ["never".into()]);
}

#[cfg(unix)]
#[test]
fn exports_and_new_caches_are_the_owners_alone() {
    let rig = Rig::new();
    for line in ["export dir out", "export own.db out2", "import new.db out", "import new/ out"] {
        rig.run(line).text();
    }
    let files = rig.snapshot().into_keys().filter(|path| !path.ends_with("python.db"));
    for path in files.chain(["out", "out2/_cache-token", "new"].map(|name| rig.path(name))) {
        let mode = std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap());
        assert_eq!(mode & 0o077, 0, "{}", path.display());
    }
}
