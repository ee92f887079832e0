//! The size of a file that is never compacted, and keys with long JSON.

use cache_token::rusqlite::params;
use cache_token::{Format, Key, TokenCache};

use crate::harness::{Rig, assert_filled, both_layouts, fill, rig, sample};

#[test]
fn a_closed_file_is_near_its_compacted_size() {
    let rig = rig(TokenCache::builder());
    for kind in 0..12 {
        fill(&rig.cache, kind, 100);
    }
    rig.cache.close().unwrap();
    let (written, cache) = (rig.file_len(""), rig.reopen(TokenCache::builder()));
    cache.compact().unwrap();
    assert!(written * 10 <= rig.file_len("") * 13, "{written} against {}", rig.file_len(""));
    (0..12).for_each(|kind| assert_filled(&cache, kind, 100));
}

#[test]
fn closing_leaves_the_row_ids_of_a_users_table_alone() {
    let rig = rig(TokenCache::builder());
    rig.sql()
        .execute_batch("CREATE TABLE notes (text); INSERT INTO notes (rowid, text) VALUES (7, '')")
        .unwrap();
    fill(&rig.cache, 1, 600);
    rig.cache.close().unwrap();
    assert_eq!(rig.ask::<u8>("SELECT rowid FROM notes"), 7);
}

fn prompt(index: u64) -> Key {
    Key::new(format!("h{}", index / 2)).with_json(sample(1, index).to_string())
}

fn stored_bytes(rig: &Rig) -> u32 {
    rig.ask("SELECT sum(length(data) + length(key_json)) FROM entries")
}

#[test]
fn long_key_json_is_compressed_and_still_tells_entries_apart() {
    for rig in &both_layouts() {
        let cache = &rig.cache;
        for index in (0..300).chain(0..10) {
            cache.insert_data(prompt(index), &index).unwrap();
        }
        assert!(cache.has_python_layout().unwrap() || stored_bytes(rig) < 300 * 150);
        assert!(cache.remove(prompt(0)).unwrap() && !cache.contains_key(prompt(0)).unwrap());
        assert_eq!(cache.get_data("h0").unwrap(), Some(1));
        let other = TokenCache::in_memory().unwrap();
        cache.export_entries(rig.dir.path().join("out"), Format::Json).unwrap();
        other.import_entries(rig.dir.path().join("out")).unwrap();
        cache.upgrade().unwrap();
        cache.compact().unwrap();
        let mut expected: Vec<_> = (1..300).map(prompt).collect();
        expected.sort_by(|a, b| a.hash().cmp(b.hash()));
        for cache in [cache, &other] {
            assert_eq!(cache.keys().unwrap(), expected);
            assert!((1..300).all(|index| cache.get_data(prompt(index)).unwrap() == Some(index)));
        }
    }
}

#[test]
fn a_row_of_layout_1_is_read_and_replaced_and_compaction_converts_it() {
    let rig = rig(TokenCache::builder());
    let (cache, layout) = (&rig.cache, || rig.ask::<u8>("PRAGMA user_version"));
    cache.insert("short", "1").unwrap();
    assert_eq!(layout(), 1);
    // The checksum is the same in both layouts.
    for index in 0..3 {
        cache.insert(prompt(index), "old").unwrap();
        let unpack = "UPDATE entries SET key_json = ?, data = x'6f6c64', dictionary = NULL WHERE typeof(key_json) = 'blob'";
        rig.sql().execute(unpack, params![prompt(index).json()]).unwrap();
    }
    assert_eq!(layout(), 3);
    rig.sql().execute_batch("PRAGMA user_version = 1").unwrap();
    assert!((0..3).all(|index| cache.get(prompt(index)).unwrap() == Some("old".into())));
    cache.insert(prompt(0), "new").unwrap();
    cache.compact().unwrap();
    let values = [0, 1, 2].map(|index| cache.get(prompt(index)).unwrap().unwrap());
    assert_eq!((values, cache.len().unwrap()), ([b"new", b"old", b"old"].map(Vec::from), 4));
    assert_eq!((layout(), rig.ask::<u8>("SELECT max(length(key_json)) FROM entries")), (3, 12));
}
