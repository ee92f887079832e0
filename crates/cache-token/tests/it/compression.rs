//! Dictionaries, compaction and compressors.

use std::fs;

use cache_token::{
    Compressor, CompressorError, Data, Format, JsonCompressor, NewEntry, TokenCache, Tokens,
};

use crate::harness::{Rig, assert_filled, both_layouts, fill, rig, sample};

/// The stored bytes of each of the last 50 entries; as JSON they have over 500.
fn recent_size(rig: &Rig) -> f64 {
    rig.ask("SELECT avg(length(data)) FROM (SELECT data FROM entries ORDER BY id DESC LIMIT 50)")
}

#[test]
fn it_trains_by_itself_and_again_when_the_data_drifts() {
    let rig = rig(TokenCache::builder());
    let early = rig.reopen(TokenCache::builder());
    fill(&rig.cache, 1, 300);
    assert_filled(&early, 1, 300);
    assert!(recent_size(&rig) < 80.0);
    fill(&rig.cache, 2, 3_000);
    assert!(recent_size(&rig) < 80.0);
    assert!(rig.ask::<u32>("SELECT count(*) FROM dictionaries") < 8);
    for _ in 0..2 {
        for cache in [&early, &rig.cache, &rig.reopen(TokenCache::builder())] {
            assert_filled(cache, 1, 300);
            assert_filled(cache, 2, 300);
        }
        rig.cache.compact().unwrap();
    }
    assert_eq!(rig.ask::<u32>("SELECT count(*) FROM dictionaries"), 1);
}

#[test]
fn handles_that_write_one_entry_each_train_together() {
    let rig = rig(TokenCache::builder());
    for index in 0..200 {
        rig.reopen(TokenCache::builder())
            .insert_data(index.to_string(), &sample(1, index))
            .unwrap();
    }
    assert!(recent_size(&rig) < 80.0);
}

#[test]
fn any_samples_can_be_trained_on() {
    type Make = fn(u64) -> Vec<u8>;
    let random: Make = |seed| {
        std::iter::repeat_with({
            let mut rng = fastrand::Rng::with_seed(seed);
            move || rng.u8(..)
        })
        .take(300)
        .collect()
    };
    let like_a_dictionary: Make = |_| [0x37, 0xa4, 0x30, 0xec].repeat(100);
    for make in [|_| vec![], |seed| vec![seed as u8], |_| vec![7; 300], random, like_a_dictionary] {
        for count in [0, 1, 5, 300] {
            let cache = TokenCache::in_memory().unwrap();
            (0..count).for_each(|seed| cache.insert(seed.to_string(), make(seed)).unwrap());
            cache.compact().unwrap();
            cache.insert(count.to_string(), make(count)).unwrap();
            assert!(
                (0..=count).all(|seed| cache.get(seed.to_string()).unwrap() == Some(make(seed)))
            );
        }
    }
}

#[test]
fn compaction_shrinks_the_file_and_removed_text_is_gone() {
    let rig = rig(TokenCache::builder());
    let cache = &rig.cache;
    fill(cache, 1, 2_000);
    cache.set_compressor(JsonCompressor);
    cache.insert_data("kept", "keptword").unwrap();
    cache.insert_data("1 secret", "secretword").unwrap();
    let pinned = cache.get_or_create_token("pinned").unwrap();
    rig.sql().execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    let full = rig.file_len("");
    cache.remove("1 0").unwrap();
    assert!(rig.file_len("-wal") < full / 10, "removing one key rewrites little");

    for key in cache.keys().unwrap().iter().filter(|key| key.hash().starts_with('1')) {
        cache.remove(key).unwrap();
    }
    cache.compact().unwrap();
    // An older SQLite has its WAL cut by a commit of one page.
    let left =
        if cache_token::rusqlite::version_number() < 3_051_003 { 32 + 24 + 2_048 } else { 0 };
    assert!(rig.file_len("") < full / 4 && rig.file_len("-wal") == left);
    assert_eq!(
        (cache.get_data("kept").unwrap(), cache.get_token(pinned).unwrap()),
        (Some("keptword".to_string()), Some("pinned".into()))
    );
    assert_eq!(rig.ask::<u32>("SELECT count(*) FROM dictionaries"), 0);
    cache.close().unwrap();
    assert!(!String::from_utf8_lossy(&fs::read(&rig.path).unwrap()).contains("secretword"));
}

/// A list of names as tokens, exported one to a line.
struct Names;

impl Compressor for Names {
    fn name(&self) -> &'static str {
        "names"
    }

    fn compress(&self, data: &Data, tokens: &mut Tokens<'_>) -> Result<Vec<u8>, CompressorError> {
        data.to_serde::<Vec<String>>()?
            .iter()
            .map(|name| Ok(u8::try_from(tokens.get_or_create(name)?)?))
            .collect()
    }

    fn decompress(&self, bytes: &[u8], tokens: &mut Tokens<'_>) -> Result<Data, CompressorError> {
        let name = |&id: &u8| Ok(Data::String(tokens.get(id.into())?.ok_or("unknown")?.into()));
        bytes.iter().map(name).collect::<Result<_, CompressorError>>().map(Data::Array)
    }

    fn extension(&self) -> &'static str {
        "names"
    }

    fn export(&self, data: &Data) -> Result<Vec<u8>, CompressorError> {
        Ok(data.to_serde::<Vec<String>>()?.join("\n").into())
    }

    fn import(&self, file: &[u8]) -> Result<Data, CompressorError> {
        Ok(Data::from_serde(&std::str::from_utf8(file)?.lines().collect::<Vec<_>>())?)
    }
}

#[test]
fn a_compressor_of_ones_own_has_tokens_and_an_export_format() {
    for rig in &both_layouts() {
        let (cache, out) = (&rig.cache, rig.dir.path().join("out"));
        assert!(!cache.has_compressor());
        cache.set_compressor(Names);
        cache
            .insert_entry("k", NewEntry::data(&["a", "b"]).unwrap().metadata(&["m"]).unwrap())
            .unwrap();
        assert!(cache.insert_data("k", &7).is_err());
        assert_eq!(
            (cache.get("k").unwrap(), cache.compressor().unwrap().name()),
            (Some(vec![1, 2]), "names")
        );
        cache.export_entries(&out, Format::Compressor).unwrap();
        assert_eq!(fs::read_to_string(out.join("k.names")).unwrap(), "a\nb");

        cache.upgrade().unwrap();
        let without = rig.reopen(TokenCache::builder());
        without.compact().unwrap();
        assert!(
            without
                .get_data::<Data>("k")
                .unwrap_err()
                .to_string()
                .contains("needs the compressor \"names\"")
        );
        assert!(
            without.import_entries(&out).unwrap_err().to_string().contains("set that compressor")
        );
        let other = TokenCache::builder().compressor(Names).open().unwrap();
        other.import_entries(&out).unwrap();
        for cache in [cache, &other] {
            assert_eq!(cache.get_entry("k").unwrap().unwrap().json(), Some(r#"["a","b"]"#));
        }
    }
}

#[test]
fn compaction_says_when_a_reader_keeps_the_old_pages() {
    let rig = rig(TokenCache::builder().busy_timeout(std::time::Duration::from_millis(100)));
    fill(&rig.cache, 1, 10);
    let reader = rig.sql();
    reader.execute_batch("BEGIN; SELECT count(*) FROM entries").unwrap();
    assert!(matches!(rig.cache.compact(), Err(cache_token::TokenError::Busy { .. })));
    drop(reader);
    rig.cache.compact().unwrap();
}

#[test]
fn compaction_drops_lower_versions_and_keeps_higher_ones() {
    let rig = rig(TokenCache::builder().version(2));
    for version in 1..=3 {
        rig.reopen(TokenCache::builder().version(version)).insert(version.to_string(), "").unwrap();
    }
    rig.cache.compact().unwrap();
    assert_eq!(
        rig.ask::<String>(
            "SELECT group_concat(hash) FROM (SELECT hash FROM entries ORDER BY hash)"
        ),
        "2,3"
    );
}

#[test]
fn the_ids_of_dropped_tokens_are_used_again() {
    let cache = TokenCache::builder().compressor(cache_token::JsonCompressor).open().unwrap();
    cache.insert_data("old", "one two three").unwrap();
    let kept = cache.get_or_create_token("two").unwrap();
    cache.clear().unwrap();
    cache.compact().unwrap();
    let ids: Vec<_> =
        (0..kept).map(|word| cache.get_or_create_token(&word.to_string()).unwrap()).collect();
    assert_eq!(ids, (1..kept).chain([kept + 1]).collect::<Vec<_>>());
}
