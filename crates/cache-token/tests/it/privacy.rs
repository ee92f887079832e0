//! Who can see keys and values: in errors, in logs and in the files.

use std::fs;
use std::sync::Mutex;

use crate::harness::{Rig, python_rig, rig, sample};
use cache_token::{JsonCompressor, Key, TokenCache, TokenError};
use serde_json::{Value, json};
use test_support::{Child, secs};
use tracing::Level;

#[test]
fn no_warning_shows_a_key() {
    static HEARD: Mutex<String> = Mutex::new(String::new());
    test_support::on_events(
        |level| level < Level::DEBUG,
        |text| HEARD.lock().unwrap().push_str(&text),
    );
    let rig = rig(TokenCache::builder());
    rig.cache.insert("secret", "value").unwrap();
    rig.sql().execute("UPDATE entries SET checksum = 1", []).unwrap();
    assert_eq!(rig.cache.get("secret").unwrap(), None);
    let heard = HEARD.lock().unwrap().clone();
    assert!(
        heard.contains(&cache_tier::store_kit::entry_id("secret")) && !heard.contains("secret"),
        "{heard}"
    );
}

#[test]
fn no_error_shows_a_key_or_a_value() {
    let rig = python_rig();
    let [low, high] = rig.cache.get_or_create_token("secret").unwrap().to_le_bytes();
    rig.cache.insert("secret", [0, low, high]).unwrap();
    let mut errors = vec![rig.cache.get_data::<u8>("secret").unwrap_err()];
    assert!(matches!(&errors[0], TokenError::Codec { hash: Some(hash), .. } if hash == "secret"));
    let files = [
        ("_cache-token/manifest.jsonl", r#"{"hits": "secret"}"#),
        ("k.yaml", "secret: 1\nsecret: 2"),
    ];
    for (name, text) in files {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir_all(dir.path().join(name).parent().unwrap()).unwrap();
        fs::write(dir.path().join(name), text).unwrap();
        errors.push(rig.cache.import_entries(&dir).unwrap_err());
        assert!(
            matches!(errors.last(), Some(TokenError::File { path, .. }) if path.ends_with(name))
        );
    }
    for error in errors {
        assert!(!format!("{error} {error:?}").contains("secret"), "{error}");
    }
}

/// Each word with this start that the folder's files or the dictionaries hold.
fn words_in_files(rig: &Rig, start: &str) -> std::collections::BTreeSet<String> {
    // Reading the files in this process would end its locks on them.
    let copy = tempfile::tempdir().unwrap();
    let mut copying = std::process::Command::new("cp");
    assert!(
        copying
            .arg("-R")
            .arg(rig.dir.path().join("."))
            .arg(copy.path())
            .status()
            .unwrap()
            .success()
    );
    let mut texts: Vec<_> = copy
        .path()
        .read_dir()
        .unwrap()
        .filter_map(|it| fs::read(it.unwrap().path()).ok())
        .collect();
    if let Ok(mut select) = rig.sql().prepare("SELECT data FROM dictionaries") {
        let stored = select.query_map([], |row| row.get::<_, Vec<u8>>(0)).unwrap();
        texts.extend(stored.map(|it| zstd::decode_all(&*it.unwrap()).unwrap()));
    }
    let word = |text: &str, at| text.get(at..at + start.len() + 4).map(String::from);
    let words = |text: &Vec<u8>| {
        let text = String::from_utf8_lossy(text);
        text.match_indices(start).filter_map(|(at, _)| word(&text, at)).collect::<Vec<_>>()
    };
    texts.iter().flat_map(words).collect()
}

fn marked(index: u64) -> (String, Value) {
    let word = format!("{}{index:04}", if index % 2 == 0 { "DOOMED" } else { "staying" });
    (word.clone(), json!([word, sample(1, index)]))
}

#[test]
fn removed_text_is_not_in_the_files_once_the_cache_is_closed() {
    type Removal = fn(&Rig, &TokenCache);
    let removals: [Removal; 5] = [
        |_, cache| assert_eq!(cache.remove_prefix("DOOMED").unwrap(), 200),
        |_, cache| cache.clear().unwrap(),
        |rig, _| rig.clock.advance(secs(60)),
        |rig, cache| {
            rig.clock.advance(secs(1));
            (1..400).step_by(2).for_each(|index| _ = cache.get(marked(index).0));
            cache.flush().unwrap();
            rig.reopen(TokenCache::builder().max_entries(200));
        },
        |_, cache| {
            let keys = cache.keys().unwrap();
            keys.iter()
                .filter(|key| key.hash().starts_with('D'))
                .for_each(|key| _ = cache.remove(key));
        },
    ];
    for (index, removal) in removals.into_iter().enumerate() {
        // This one stays open, and so does the WAL.
        let rig = rig(TokenCache::builder());
        let builder = TokenCache::builder;
        let writer =
            rig.reopen(if index == 4 { builder().compressor(JsonCompressor) } else { builder() });
        for (key, value) in (0..400).map(marked) {
            let ttl = secs(if key.starts_with('D') { 60 } else { 600 });
            writer
                .insert_data_with_ttl(Key::new(&key).with_json(format!("{key:60}")), &value, ttl)
                .unwrap();
        }
        writer.close().unwrap();
        assert!(!words_in_files(&rig, "DOOMED").is_empty());
        let cache = rig.reopen(builder());
        removal(&rig, &cache);
        drop(cache);
        assert_eq!(words_in_files(&rig, "DOOMED"), [].into(), "removal {index}");
        for (key, value) in (1..400).step_by(2).map(marked).filter(|_| index != 1) {
            assert_eq!(rig.cache.get_data(key).unwrap(), Some(value));
        }
    }
}

#[test]
fn overwritten_text_is_not_in_the_files_once_the_process_has_exited() {
    let rig = rig(TokenCache::builder());
    (0..200)
        .for_each(|index| rig.cache.insert_data(index.to_string(), &marked(2 * index).1).unwrap());
    let mut child = Child::spawn("overwrite", &rig.path);
    child.tell();
    child.finish();
    assert_eq!((words_in_files(&rig, "DOOMED"), rig.cache.len().unwrap()), ([].into(), 200));
}

#[test]
fn a_dictionary_stays_while_its_entries_do() {
    let rig = rig(TokenCache::builder());
    crate::harness::fill(&rig.cache, 1, 300);
    rig.cache.compact().unwrap();
    let dictionaries = || rig.ask::<String>("SELECT group_concat(id) FROM dictionaries");
    let before = dictionaries();
    let cache = rig.reopen(TokenCache::builder());
    cache.insert("DOOMED0000", "").and(cache.remove("DOOMED0000")).and(cache.close()).unwrap();
    assert_eq!((dictionaries(), words_in_files(&rig, "DOOMED")), (before, [].into()));
}

#[test]
fn in_pythons_layout_the_words_go_unless_another_program_may_use_them() {
    let rig = python_rig();
    (0..20).map(marked).for_each(|(key, value)| rig.cache.insert_data(key, &value).unwrap());
    let other = rig.reopen(TokenCache::builder());
    other.remove("DOOMED0000").and(other.close()).unwrap();
    assert!(words_in_files(&rig, "DOOMED").contains("DOOMED0000"));
    rig.cache.remove_prefix("DOOMED").and(rig.cache.close()).unwrap();
    assert_eq!(words_in_files(&rig, "DOOMED"), [].into());
    let (key, value) = marked(1);
    assert_eq!(rig.reopen(TokenCache::builder()).get_data(key).unwrap(), Some(value));
}

#[test]
fn a_large_file_loses_removed_text_without_being_written_anew() {
    let rig = rig(TokenCache::builder());
    (0..300).map(marked).for_each(|(key, value)| rig.cache.insert_data(key, &value).unwrap());
    let mut noise = vec![0; 34 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    rig.cache.insert("large", &noise).unwrap();
    rig.cache.insert("hole", [b"DOOMED9999", &noise[..1 << 20]].concat()).unwrap();
    rig.cache.remove("hole").and(rig.cache.remove("DOOMED0002")).and(rig.cache.close()).unwrap();
    let left = words_in_files(&rig, "DOOMED");
    assert!(
        !left.contains("DOOMED9999") && !left.contains("DOOMED0002") && left.contains("DOOMED0004")
    );
    assert!(rig.ask::<u32>("PRAGMA freelist_count") > 100);
}
