//! What each format version stored must open whole, for ever.
//!
//! The samples in `tests/stored` are never rewritten. A new version adds its own, with
//! `cargo test -p cache-stack --all-features write_missing_samples -- --ignored`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cache_stack::rusqlite::Connection;
use cache_stack::{
    Cache, Codec, DiskCache, Format, JsonCompressor, Key, NewEntry, Persist, Policy, Store, Tiered,
    TokenCache, Ttl,
};
use serde_json::{Value, json};
use tempfile::TempDir;

const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
const CODECS: [Codec; 3] = [Codec::MessagePack, Codec::Json, Codec::Bincode];

fn stored() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored")
}

fn copy(from: &Path, to: &Path) {
    let Ok(items) = from.read_dir() else {
        fs::copy(from, to).unwrap();
        return;
    };
    fs::create_dir_all(to).unwrap();
    items.map(Result::unwrap).for_each(|item| copy(&item.path(), &to.join(item.file_name())));
}

/// Copies of the samples whose names start with `kind`.
fn samples(kind: &str, dir: &TempDir) -> Vec<PathBuf> {
    copy(&stored(), dir.path());
    let items = dir.path().read_dir().unwrap().map(Result::unwrap);
    let found: Vec<_> = items
        .filter(|item| item.file_name().to_string_lossy().starts_with(kind))
        .map(|item| item.path())
        .collect();
    assert!(!found.is_empty());
    found
}

fn response(index: u32) -> Value {
    let phrases =
        (0..6).map(|at| format!("{:032x}", u128::from((index + at * 5) % 24 + 2).wrapping_pow(41)));
    json!({ "index": index, "phrases": phrases.collect::<Vec<_>>() })
}

type Compound = (u8, Option<String>, BTreeMap<char, bool>);

fn tiers(store: impl Store) -> (Tiered<Compound, Vec<u32>>, Compound) {
    let key = (7, Some("é:1".into()), [('b', true), ('a', false)].into());
    (Tiered::builder(Cache::new(1)).namespace("a:b").version(3).store(store).build(), key)
}

fn write_common(store: impl Store) {
    store.insert("raw é", &[0, 255], CENTURY.into()).unwrap();
    let (tiers, key) = tiers(store);
    tiers.insert(key, vec![1, 300]).unwrap();
}

fn check_common(store: impl Store) {
    let record = store.get("raw é").unwrap().unwrap();
    assert!(record.bytes == [0, 255] && record.ttl <= CENTURY.into());
    let (tiers, key) = tiers(store);
    assert_eq!(tiers.get(&key), Some(vec![1, 300]));
}

fn write_disk(dir: &Path) {
    let builder = || DiskCache::builder().dir(dir);
    for codec in CODECS {
        builder()
            .codec(codec)
            .open()
            .unwrap()
            .insert_data(format!("{codec:?}"), &(1, "two", [3.5]))
            .unwrap();
    }
    builder().version(2).open().unwrap().insert("versioned", "2").unwrap();
    write_common(builder().open().unwrap());
}

#[test]
fn every_disk_format_opens_whole() {
    for dir in samples("disk-", &TempDir::new().unwrap()) {
        let disk = DiskCache::open(&dir).unwrap();
        for codec in CODECS {
            assert_eq!(
                disk.get_data(format!("{codec:?}")).unwrap(),
                Some((1, "two".to_owned(), [3.5]))
            );
        }
        let versioned = DiskCache::builder().dir(&dir).version(2).open().unwrap();
        assert_eq!(versioned.get("versioned").unwrap().unwrap(), b"2");
        disk.insert("new", "").unwrap();
        assert_eq!((disk.len().unwrap(), disk.prune().unwrap()), (6, vec![]));
        check_common(disk);
    }
}

fn write_database(path: &Path) {
    let builder = || TokenCache::builder().path(path);
    let cache = builder().max_entries(1_000).open().unwrap();
    (0..40).for_each(|index| cache.insert_data(index.to_string(), &response(index)).unwrap());
    for json in ["1", "2"] {
        let entry = NewEntry::data(&f64::INFINITY).unwrap().metadata(json).unwrap();
        cache.insert_entry(Key::new("shared").with_json(json), entry).unwrap();
    }
    cache.insert_data(Key::from_data(&json!({ "b": 1, "a": "é" })).unwrap(), "derived").unwrap();
    builder()
        .compressor(JsonCompressor)
        .open()
        .unwrap()
        .insert_data("tokens", &["a word"])
        .unwrap();
    builder().version(2).open().unwrap().insert("versioned", "2").unwrap();
    write_common(cache.clone());
    cache.get("0").and_then(|_| cache.compact()).unwrap();
}

fn check_database(path: &Path) {
    let cache = TokenCache::builder().path(path).any_version(true).open().unwrap();
    let found = cache.verify().unwrap();
    assert_eq!(
        (found.whole, found.damaged, found.faults, cache.total_hits().unwrap()),
        (47, vec![], vec![], 1)
    );
    (0..40).for_each(|index| {
        assert_eq!(cache.get_data(index.to_string()).unwrap(), Some(response(index)));
    });
    for json in ["1", "2"] {
        let entry = cache.get_entry(Key::new("shared").with_json(json)).unwrap().unwrap();
        assert_eq!(
            (entry.json(), entry.info().metadata().unwrap()),
            (Some("Infinity"), Some(json.to_owned()))
        );
    }
    assert_eq!(
        cache.get_data(Key::from_data(&json!({ "a": "é", "b": 1 })).unwrap()).unwrap(),
        Some(json!("derived"))
    );
    assert_eq!(cache.get_data("tokens").unwrap(), Some(json!(["a word"])));
    let versioned = cache.get_entry("versioned").unwrap().unwrap();
    assert_eq!(
        (versioned.info().version, versioned.info().ttl, versioned.bytes()),
        (2, Ttl::Never, &b"2"[..])
    );
    cache.insert_data("new", &response(99)).unwrap();
    check_common(cache);
}

#[test]
fn every_database_format_opens_whole() {
    for path in samples("token-", &TempDir::new().unwrap()) {
        let uses_dictionary =
            "SELECT count(*) FROM entries JOIN dictionaries ON dictionary = dictionaries.id";
        assert!(
            Connection::open(&path)
                .unwrap()
                .query_row(uses_dictionary, [], |row| row.get::<_, u32>(0))
                .unwrap()
                >= 40
        );
        check_database(&path);
    }
}

#[test]
fn every_export_format_imports_whole() {
    for dir in samples("export-", &TempDir::new().unwrap()) {
        let path = dir.with_extension("db");
        let cache = TokenCache::open(&path).unwrap();
        cache.import_entries(&dir).unwrap();
        // The sample leaves these out, to stay small.
        (1..40).for_each(|index| cache.insert_data(index.to_string(), &response(index)).unwrap());
        check_database(&path);
    }
}

#[test]
fn a_value_in_redis_format_1_opens() {
    let Some(server) = test_support::Redis::start() else { return };
    let sealed = fs::read(stored().join("redis-1.bin")).unwrap();
    redis::cmd("SET").arg("cache-stack:v:k").arg(sealed).exec(&mut server.connect()).unwrap();
    assert_eq!(
        cache_stack::RedisStore::open(server.url()).unwrap().get("k").unwrap().unwrap().bytes,
        b"value"
    );
}

fn tagged(place: &Path) -> Tiered<String, u8> {
    crate::stores::over(place).build()
}

fn write_tagged(dir: &Path) {
    for cache in ["disk", "cache.db"].map(|name| tagged(&dir.join(name))) {
        cache.insert_tagged("kept".into(), 1, ["a", "é"]).unwrap();
        cache.insert_tagged("invalidated".into(), 2, ["a", "b"]).unwrap();
        cache.invalidate_tag("b").unwrap();
    }
}

#[test]
fn every_format_of_tags_opens_whole() {
    for dir in samples("tags-", &TempDir::new().unwrap()) {
        for cache in ["disk", "cache.db"].map(|name| tagged(&dir.join(name))) {
            assert_eq!((cache.get("kept"), cache.get("invalidated")), (Some(1), None));
            cache.invalidate_tag("unrelated").unwrap();
            cache.memory().clear();
            assert_eq!(cache.get("kept"), Some(1));
            cache.invalidate_tag("é").unwrap();
            assert_eq!(cache.get("kept"), None);
        }
    }
}

/// An entry with its header, and a change log that an upper store has yet to apply.
fn write_headers(dir: &Path) {
    let (node, other) = (with_upper_store(dir), tagged(&dir.join("cache.db")));
    node.insert_many(["kept", "removed"].map(|key| (key.into(), 1))).unwrap();
    node.insert_with_ttl("mortal".into(), 2, CENTURY / 4).unwrap();
    other.remove("removed").unwrap();
}

fn with_upper_store(dir: &Path) -> Tiered<String, u8> {
    crate::stores::over(&dir.join("disk"))
        .store(TokenCache::open(dir.join("cache.db")).unwrap())
        .build()
}

#[test]
fn every_format_of_headers_and_changes_opens_whole() {
    for dir in samples("headers-", &TempDir::new().unwrap()) {
        assert_eq!(tagged(&dir.join("disk")).get("removed"), Some(1));
        let node = with_upper_store(&dir);
        assert_eq!(
            ["kept", "removed", "mortal"].map(|key| node.get(key)),
            [Some(1), None, Some(2)]
        );
        assert!(node.ttl_of("mortal") < Some((CENTURY / 4).into()));
        assert_eq!(crate::stores::over::<u16>(&dir.join("cache.db")).build().get("kept"), None);
    }
}

fn long_key() -> Key {
    Key::from_data(&response(1)).unwrap()
}

fn write_compressed(dir: &Path) {
    #[cfg(feature = "zstd")]
    DiskCache::builder()
        .dir(dir.join("disk"))
        .compress(true)
        .open()
        .unwrap()
        .insert_data("k", &vec![200_u8; 2_000])
        .unwrap();
    let entry = NewEntry::data(&response(2)).unwrap().metadata("m").unwrap();
    TokenCache::open(dir.join("cache.db")).unwrap().insert_entry(long_key(), entry).unwrap();
}

#[test]
fn every_format_of_compressed_entries_and_keys_opens_whole() {
    for dir in samples("compressed-", &TempDir::new().unwrap()) {
        let value = DiskCache::open(dir.join("disk")).unwrap().get_data("k").unwrap();
        assert_eq!(value, cfg!(feature = "zstd").then(|| vec![200_u8; 2_000]));
        let entry =
            TokenCache::open(dir.join("cache.db")).unwrap().get_entry(long_key()).unwrap().unwrap();
        assert_eq!(
            (entry.data::<Value>().unwrap(), entry.info().raw_metadata()),
            (response(2), Some(&b"\"m\""[..]))
        );
    }
}

/// Each of its entries is named for its lifetime.
fn write_lifetimes(dir: &Path) {
    let disk = DiskCache::builder().dir(dir.join("disk")).ttl(CENTURY);
    #[cfg(feature = "zstd")]
    let disk = disk.compress(true);
    let disk = disk.open().unwrap();
    disk.insert("default", [7; 200]).unwrap();
    disk.insert_with_ttl("own", [7], CENTURY).unwrap();
    disk.insert_with_ttl("never", [7], Ttl::Never).unwrap();
    let cache = TokenCache::builder().path(dir.join("cache.db")).ttl(CENTURY).open().unwrap();
    cache.insert("default", [7; 200]).unwrap();
    cache.insert_with_ttl("own", [7], CENTURY).unwrap();
    cache.insert_with_ttl("never", [7], Ttl::Never).unwrap();
    cache.export_entries(dir.join("export"), Format::Json).unwrap();
}

#[test]
fn every_format_of_lifetimes_opens_whole() {
    for dir in samples("lifetimes-", &TempDir::new().unwrap()) {
        TokenCache::open(dir.join("imported.db"))
            .unwrap()
            .import_entries(dir.join("export"))
            .unwrap();
        for (ttl, expected) in [(CENTURY, Some(vec![7; 200])), (Duration::ZERO, None)] {
            let disk = DiskCache::builder().dir(dir.join("disk")).ttl(ttl).open().unwrap();
            assert_eq!(
                disk.get("default").unwrap(),
                expected.clone().filter(|_| cfg!(feature = "zstd"))
            );
            assert!(["own", "never"].iter().all(|key| disk.get(key).unwrap() == Some(vec![7])));
            for name in ["cache.db", "imported.db"] {
                let cache = TokenCache::builder().path(dir.join(name)).ttl(ttl).open().unwrap();
                assert_eq!(cache.get("default").unwrap(), expected);
                assert!(
                    ["own", "never"].iter().all(|key| cache.get(*key).unwrap() == Some(vec![7]))
                );
            }
        }
    }
}

#[test]
fn in_the_first_formats_a_ttl_ends_only_the_entries_without_a_deadline() {
    let dir = TempDir::new().unwrap();
    let disk = DiskCache::builder().dir(&samples("disk-1", &dir)[0]).ttl(Duration::ZERO);
    let database = TokenCache::builder().path(dir.path().join("token-1.db")).ttl(Duration::ZERO);
    assert_eq!(disk.open().unwrap().keys().unwrap(), ["raw é"]);
    assert_eq!(database.open().unwrap().keys().unwrap(), ["raw é".into()]);
}

fn write_saved(path: &Path) {
    let cache: Cache<String, Vec<u32>> = Cache::builder().policy(Policy::Lru).build();
    cache.insert("lasting é".into(), vec![1, 300]);
    cache.insert_with_ttl("mortal".into(), vec![], CENTURY);
    cache.get("lasting é");
    cache.save(path).unwrap();
}

#[test]
fn every_saved_cache_format_restores_whole() {
    for path in samples("saved-", &TempDir::new().unwrap()) {
        let cache: Cache<String, Vec<u32>> = Cache::builder().policy(Policy::Lru).build();
        assert_eq!(cache.restore(path).unwrap(), 2);
        assert!(cache.ttl_of("mortal") < Some(CENTURY.into()));
        assert_eq!(cache.ttl_of("lasting é"), Some(Ttl::Never));
        assert_eq!(cache.pop(), Some(("mortal".into(), vec![])));
        assert_eq!(cache.pop(), Some(("lasting é".into(), vec![1, 300])));
    }
}

#[test]
#[ignore = "it writes to the source tree"]
fn write_missing_samples() {
    let missing = |name| Some(stored().join(name)).filter(|path| !path.exists());
    missing("saved-2.bin").inspect(|path| write_saved(path));
    missing("headers-1").inspect(|dir| write_headers(dir));
    missing("tags-2").inspect(|dir| write_tagged(dir));
    missing("lifetimes-4").inspect(|dir| write_lifetimes(dir));
    missing("compressed-3").inspect(|dir| write_compressed(dir));
    missing("disk-1").inspect(|dir| write_disk(dir));
    missing("token-1.db").inspect(|path| write_database(path));
    if let Some(dir) = missing("export-1") {
        let scratch = TempDir::new().unwrap();
        let cache = TokenCache::builder()
            .path(&samples("token-1", &scratch)[0])
            .any_version(true)
            .open()
            .unwrap();
        (1..40).for_each(|index| assert!(cache.remove(index.to_string()).unwrap()));
        cache.export_entries(dir, Format::Json).unwrap();
    }
    if let Some((path, server)) = missing("redis-1.bin").zip(test_support::Redis::start()) {
        cache_stack::RedisStore::open(server.url())
            .unwrap()
            .insert("k", b"value", Ttl::Never)
            .unwrap();
        fs::write(path, server.ask::<Vec<u8>>("GET cache-stack:v:k")).unwrap();
    }
}
