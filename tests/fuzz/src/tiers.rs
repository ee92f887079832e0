//! What tiers and saved caches read back.

use std::fs;
use std::sync::Arc;

use cache_stack::store_kit::Call;
use cache_stack::{
    Cache, DiskCache, Inspector, Persist, Policy, SavedFile, Store, Tiered, TokenCache, Ttl,
    untagged,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

type Saved = Cache<String, Vec<u8>>;

/// The records of one block.
pub(crate) fn saved_seeds() -> Vec<Vec<u8>> {
    let (cache, file) = (
        Saved::builder().ttl(std::time::Duration::from_secs(1 << 30)).build(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    cache.insert("long".into(), vec![7; 1_024]);
    cache.insert_tagged("tagged".into(), vec![1], ["a"]);
    cache.save(&file).unwrap();
    let bytes = fs::read(&file).unwrap();
    vec![bytes[24..bytes.len() - 16].into(), bytes]
}

/// As a whole file, and as a block with the right checksums around it.
pub(crate) fn saved(input: &[u8]) {
    let (mut framed, mut checksum) = (b"CSSV\x01\0\xfe\xff".to_vec(), 0);
    for block in [input, &[]] {
        checksum = xxh3_64_with_seed(block, checksum);
        framed.extend(
            [block.len() as u32, !(block.len() as u32)].map(u32::to_le_bytes).as_flattened(),
        );
        framed.extend([&checksum.to_le_bytes(), block].concat());
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [input, &framed] {
        fs::write(&file, bytes).unwrap();
        _ = SavedFile::open(&file).map(|mut file| file.entries().count());
        let cache = Saved::builder()
            .policy(Policy::ALL[input.len() % Policy::ALL.len()])
            .max_entries(2)
            .build();
        let restored = cache.restore(&file).unwrap_or_default();
        assert!(cache.len() <= restored.min(2));
        (0..8).for_each(|key| _ = cache.insert(key.to_string(), Vec::new()));
        assert!(cache.len() <= 2);
    }
}

fn over(store: impl Store) -> Tiered<String, u8> {
    Tiered::builder(Cache::new(0)).namespace("").store(store).build()
}

fn log_file(disk: &DiskCache) -> std::path::PathBuf {
    let files = disk.dir().join(".cache-disk").read_dir().unwrap().map(|it| it.unwrap().path());
    files.into_iter().find(|it| it.extension().is_some_and(|it| it == "records")).unwrap()
}

/// A tagged entry, and a disk cache's file of invalidations.
pub(crate) fn tagged_seeds() -> Vec<Vec<u8>> {
    let disk = DiskCache::builder().open().unwrap();
    let cache = over(disk.clone());
    cache
        .insert_tagged("k".into(), 1, ["a", "b"])
        .and_then(|()| cache.invalidate_tag("c"))
        .unwrap();
    vec![disk.get(":0:=k").unwrap().unwrap(), fs::read(log_file(&disk)).unwrap()]
}

/// The input stands in for both. Neither may revive an entry, or keep the cache from working again.
pub(crate) fn tagged(input: &[u8]) {
    let disk = DiskCache::builder().open().unwrap();
    let cache = over(disk.clone());
    cache.insert_tagged("gone".into(), 1, ["a"]).and_then(|()| cache.invalidate_tag("a")).unwrap();
    Store::insert(&disk, ":0:=k", input, Ttl::Never).unwrap();
    fs::write(log_file(&disk), input).unwrap();
    let cache = over(disk.clone());
    assert!(cache.get("k").is_none() || untagged(input).is_some());
    _ = Inspector::new(Arc::new(disk)).is_invalidated(":0:=k", input);
    assert_eq!(cache.get("gone"), None);
    if cache.insert_tagged("new".into(), 2, ["a"]).and_then(|()| cache.invalidate_tag("a")).is_ok()
    {
        assert_eq!(cache.get("new"), None);
    }
}

pub(crate) fn changes_seeds() -> Vec<Vec<u8>> {
    let bodies: [&[u8]; 8] = [
        b"\x01=k\xff\xc1\x01\xa1k",
        b"\x02k",
        b"\x03[a-k]*",
        b"\x04a",
        b"\x05",
        b"\x07digest..",
        b"\x08digest..=k",
        b"\x09",
    ];
    bodies.map(|body| [&[9; 24], body].concat()).into()
}

/// A record of the change log, which a restarted cache catches up over. The change after it must still count.
pub(crate) fn changes(input: &[u8]) {
    let [local, shared] = [(); 2].map(|()| TokenCache::in_memory().unwrap());
    let node = || {
        Tiered::<String, u8>::builder(Cache::new(10))
            .namespace("")
            .store(local.clone())
            .store(shared.clone())
            .build()
    };
    node().insert("k".into(), 1).unwrap();
    let messages = vec![input.into(), changes_seeds().remove(0).into()];
    Store::remove(&shared, ":0:=k").unwrap();
    shared.execute(&[Call::Append { log: ":0:changes".into(), messages, keep: 100 }]).unwrap();
    assert_eq!(node().get("k"), None);
}
