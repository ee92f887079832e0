//! Rows and files that are not as they were written, and a lack of space.

use std::fs;

use cache_token::rusqlite::params;
use cache_token::{NewEntry, TokenCache, TokenError};

use crate::harness::{assert_filled, fill, python_rig, rig, sample};

#[test]
fn a_damaged_row_is_a_counted_miss_that_the_next_write_repairs() {
    let rig = rig(TokenCache::builder());
    let (cache, sql) = (&rig.cache, rig.sql());
    fill(cache, 1, 100);
    let write = || {
        cache
            .insert_entry("k", NewEntry::data(&sample(1, 0)).unwrap().metadata("m").unwrap())
            .unwrap();
    };
    let changes = [
        "data = x''",
        "data = substr(data, 2)",
        "data = 7",
        "dictionary = NULL",
        "dictionary = 5",
        "dictionary = 'x'",
        "encoding = 0",
        "metadata_length = 1",
        "metadata_length = 99999",
        "expires = 1 << 62",
        "checksum = 0",
        "key_json = 'x'",
    ];
    for (index, change) in changes.into_iter().enumerate() {
        write();
        sql.execute(&format!("UPDATE entries SET {change} WHERE hash = 'k'"), []).unwrap();
        assert_eq!(
            (cache.get("k").unwrap(), cache.stats().damaged),
            (None, index as u64 + 1),
            "{change}"
        );
    }
    write();
    let whole: Vec<u8> = rig.ask("SELECT data FROM entries WHERE hash = 'k' AND key_json = ''");
    for bit in 0..whole.len() * 8 {
        let mut bytes = whole.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        sql.execute("UPDATE entries SET data = ? WHERE hash = 'k'", params![bytes]).unwrap();
        assert!(
            cache
                .get_data("k")
                .unwrap()
                .is_none_or(|value: serde_json::Value| value == sample(1, 0))
        );
    }
    write();
    cache.compact().unwrap();
    assert_eq!((cache.get_data("k").unwrap(), cache.len().unwrap()), (Some(sample(1, 0)), 101));
}

#[test]
fn a_row_whose_key_is_damaged_does_not_hide_a_later_write() {
    let rig = rig(TokenCache::builder());
    rig.cache.insert("k", "old").unwrap();
    rig.sql().execute("UPDATE entries SET key_json = x''", []).unwrap();
    rig.cache.insert("k", "new").unwrap();
    assert_eq!(rig.cache.get("k").unwrap(), Some("new".into()));
}

#[test]
fn a_damaged_dictionary_costs_only_its_entries() {
    let rig = rig(TokenCache::builder());
    fill(&rig.cache, 1, 100);
    rig.sql().execute("UPDATE dictionaries SET data = substr(data, 1, 100)", []).unwrap();
    let cache = rig.reopen(TokenCache::builder());
    assert_eq!((cache.get("1 99").unwrap(), cache.get("1 0").unwrap().is_some()), (None, true));
    fill(&cache, 1, 100);
    assert_filled(&cache, 1, 100);
}

#[test]
fn malformed_token_blobs_are_errors() {
    let rig = python_rig();
    let cache = &rig.cache;
    cache.insert_data("k", &serde_json::json!({"a": [1, "x y"]})).unwrap();
    let whole = cache.get("k").unwrap().unwrap();
    let cut = (0..whole.len()).map(|length| whole[..length].to_vec());
    for bytes in
        cut.chain([[&whole[..], &[0]].concat(), vec![3], vec![0, 99, 0], [0, 5, 0].repeat(100_000)])
    {
        cache.insert("k", &bytes).unwrap();
        assert!(matches!(cache.get_data::<cache_token::Data>("k"), Err(TokenError::Codec { .. })));
    }
}

#[test]
fn a_file_turned_to_junk_says_how_to_start_afresh() {
    let rig = rig(TokenCache::builder());
    fill(&rig.cache, 1, 100);
    rig.cache.compact().unwrap();
    fs::write(&rig.path, vec![7; rig.file_len("") as usize]).unwrap();
    assert!(rig.cache.get("1 0").unwrap_err().to_string().contains("to start afresh, delete it"));
}

#[cfg(unix)]
#[test]
fn a_cache_whose_file_was_deleted_says_to_open_it_again() {
    let rig = rig(TokenCache::builder());
    rig.cache.insert("k", "old").unwrap();
    fs::remove_dir_all(&rig.dir).unwrap();
    let reopened = rig.reopen(TokenCache::builder());
    reopened.insert("k", "new").unwrap();
    assert!(matches!(rig.cache.get("k"), Err(TokenError::Deleted { .. })));
    assert!(matches!(rig.cache.insert("k", "lost"), Err(TokenError::Deleted { .. })));
    rig.cache.close().unwrap();
    assert_eq!(rig.reopen(TokenCache::builder()).get("k").unwrap(), Some("new".into()));
}

#[test]
fn a_dictionary_damaged_under_an_open_cache_is_not_written_with_again() {
    let rig = rig(TokenCache::builder());
    fill(&rig.cache, 1, 100);
    rig.sql().execute("UPDATE dictionaries SET data = substr(data, 1, 100)", []).unwrap();
    assert_eq!(rig.cache.get("1 99").unwrap(), None);
    fill(&rig.cache, 1, 200);
    assert_filled(&rig.cache, 1, 200);
}

#[test]
fn a_file_of_one_byte_is_not_taken_for_an_empty_database() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "1").unwrap();
    assert!(matches!(TokenCache::open(&file), Err(TokenError::Corrupt { .. })));
    assert_eq!(fs::read(&file).unwrap(), b"1");
}

#[test]
fn a_full_database_refuses_a_write_whole_and_works_again_with_room() {
    let cache = TokenCache::in_memory().unwrap();
    let cap = |pages| {
        cache
            .transaction(|tx| {
                Ok::<_, TokenError>(tx.sql().pragma_update(None, "max_page_count", pages)?)
            })
            .unwrap();
    };
    let mut noise = vec![0; 200_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    cache.insert("k", "old").unwrap();
    cap(40);
    assert!(cache.insert("k", &noise).unwrap_err().to_string().contains("full"));
    assert_eq!(cache.get("k").unwrap(), Some("old".into()));
    cap(4_000);
    cache.insert("k", &noise).unwrap();
}
