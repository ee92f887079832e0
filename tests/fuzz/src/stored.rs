//! Bytes that a store reads back.

#[path = "../../../crates/cache-redis/src/commands/envelope.rs"]
mod envelope;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex};

use cache_stack::rusqlite::types::Value;
use cache_stack::{
    Codec, Compressor, CompressorError, Data, DiskCache, JsonCompressor, NewEntry, TokenCache,
    TokenError, Tokens, Ttl,
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub(crate) const JSON: &str = r#"{"a": [1, -2.5e3, null, true, NaN, 123456789012345678901234567890123456789012], "b \"c\"": {"é\ud83d\ude00": ""}}"#;

pub(crate) fn entry_seeds() -> Vec<Vec<u8>> {
    let disk = DiskCache::builder().open().unwrap();
    disk.insert("k", "value").unwrap();
    vec![std::fs::read(disk.path_of("k")).unwrap()]
}

/// Once as it is, and once with the checksums mended, to reach what lies behind them.
pub(crate) fn entry(input: &[u8]) {
    let (disk, mut mended) =
        (DiskCache::builder().max_age(std::time::Duration::MAX).open().unwrap(), input.to_vec());
    if let Some((head, [key, value @ ..])) = mended.split_at_mut_checked(56) {
        head[40..48].copy_from_slice(&xxh3_64(value).to_le_bytes());
        let checksum = xxh3_64_with_seed(&head[..48], xxh3_64(&[*key]));
        head[48..].copy_from_slice(&checksum.to_le_bytes());
    }
    // The journal then shows that the file is the cache's own, whatever it holds.
    disk.insert("k", "").unwrap();
    for file in [input, &mended] {
        std::fs::write(disk.path_of("k"), file).unwrap();
        assert_eq!(disk.inspect().unwrap().map(Result::unwrap).count(), 1);
        assert!(disk.plan_prune().unwrap().len() <= 1);
        if let Some(value) = disk.get("k").unwrap() {
            assert!(file == mended && value == file[57..]);
        }
    }
}

/// The value's length, and its frame.
pub(crate) fn compressed_seeds() -> Vec<Vec<u8>> {
    let disk = DiskCache::builder().compress(true).open().unwrap();
    disk.insert("k", JSON.repeat(5)).unwrap();
    vec![std::fs::read(disk.path_of("k")).unwrap().split_off(57)]
}

/// Puts a whole header before them. A stream and a read must agree on what is there.
pub(crate) fn compressed(input: &[u8]) {
    // A small frame can stand for a gigabyte, which is then rightly read.
    let Some((length, frame)) = input
        .split_first_chunk()
        .filter(|it| !(64 << 20..1 << 40).contains(&u64::from_le_bytes(*it.0)))
    else {
        return;
    };
    let words = [0, u64::MAX, frame.len() as u64, xxh3_64(frame)].map(u64::to_le_bytes);
    let (fixed, key) = (
        [b"CSDE\x03\0\xfc\xff\0\0\0\0\x01\0\0\0", words.as_flattened()].concat(),
        [&b"k"[..], length].concat(),
    );
    let disk = DiskCache::builder().open().unwrap();
    std::fs::write(
        disk.path_of("k"),
        [&fixed[..], &xxh3_64_with_seed(&fixed, xxh3_64(&key)).to_le_bytes(), &key, frame].concat(),
    )
    .unwrap();
    let mut streamed = Vec::new();
    let stream = disk.reader("k").unwrap().map(|it| {
        std::io::Read::read_to_end(&mut std::io::Read::take(it, 64 << 20), &mut streamed)
    });
    if let Some(value) = disk.get("k").unwrap() {
        assert_eq!(value.len() as u64, u64::from_le_bytes(*length));
        assert!(!matches!(stream, Some(Ok(_))) || value == streamed);
    }
}

/// Stores the bytes that it is told to, and reads them as Python's tokens.
struct Planted(Arc<Mutex<Option<Vec<u8>>>>);

impl Compressor for Planted {
    fn name(&self) -> &'static str {
        "planted"
    }

    fn compress(&self, data: &Data, tokens: &mut Tokens<'_>) -> Result<Vec<u8>, CompressorError> {
        self.0.lock().unwrap().take().map_or_else(|| JsonCompressor.compress(data, tokens), Ok)
    }

    fn decompress(&self, bytes: &[u8], tokens: &mut Tokens<'_>) -> Result<Data, CompressorError> {
        JsonCompressor.decompress(bytes, tokens)
    }
}

static PLANT: LazyLock<Arc<Mutex<Option<Vec<u8>>>>> = LazyLock::new(Arc::default);
static TOKENS: LazyLock<TokenCache> = LazyLock::new(|| {
    let cache = TokenCache::builder().compressor(Planted(PLANT.clone())).open().unwrap();
    cache
        .insert_data(
            "seed",
            &Data::from_json(&JSON.replace("123456789012345678901234567890123456789012", "false"))
                .unwrap(),
        )
        .unwrap();
    cache
});

/// Runs `work` and takes its writes back, so that every input meets the same cache.
fn undone(cache: &TokenCache, work: impl FnOnce(&cache_stack::Transaction<'_>)) {
    _ = cache.transaction(|transaction| {
        work(transaction);
        Err::<(), _>(TokenError::Closed)
    });
}

pub(crate) fn blob_seeds() -> Vec<Vec<u8>> {
    vec![TOKENS.get("seed").unwrap().unwrap()]
}

/// What decodes must come back the same after being encoded again.
pub(crate) fn blob(input: &[u8]) {
    undone(&TOKENS, |cache| {
        *PLANT.lock().unwrap() = Some(input.into());
        cache.insert_data("k", &()).unwrap();
        let read = || cache.peek("k").unwrap().unwrap().json().map(String::from);
        if let Some(json) = read()
            && cache.insert_data("k", &Data::from_json(&json).unwrap()).is_ok()
        {
            assert_eq!(read(), Some(json));
        }
    });
}

fn sample(index: usize) -> String {
    let words = (0..40).map(|at| format!("{:x} ", xxh3_64(&[((index + at * 7) % 90) as u8])));
    words.collect()
}

static ROWS: LazyLock<TokenCache> = LazyLock::new(|| {
    let cache = TokenCache::in_memory().unwrap();
    for index in 0..60 {
        let entry = NewEntry::bytes(sample(index)).raw_metadata("about");
        cache
            .insert_entry(
                cache_stack::Key::new(index.to_string()).with_json(sample(index + 1)),
                entry,
            )
            .unwrap();
    }
    cache.compact().map(|()| cache).unwrap()
});

const COLUMNS: [&str; 15] = [
    "entries SET data",
    "dictionaries SET data",
    "entries SET dictionary",
    "entries SET metadata_length",
    "entries SET encoding",
    "entries SET metadata_encoding",
    "entries SET seq",
    "entries SET created",
    "entries SET expires",
    "entries SET used_after",
    "entries SET hit_count",
    "training SET dictionary",
    "training SET reviewed",
    "training SET due",
    "entries SET key_json",
];

pub(crate) fn row_seeds() -> Vec<Vec<u8>> {
    let mut seeds: Vec<_> = (2..COLUMNS.len() as u8)
        .map(|column| [&[column, 1][..], &i64::MAX.to_le_bytes()].concat())
        .collect();
    undone(&ROWS, |cache| {
        for (column, query) in
            [(0, "SELECT data FROM entries WHERE hash = '7'"), (1, "SELECT data FROM dictionaries")]
        {
            let data: Vec<u8> = cache.sql().query_row(query, [], |row| row.get(0)).unwrap();
            seeds.push([&[column, 0], &*data].concat());
        }
    });
    seeds
}

/// Puts any value of any type in one column. A read must give the old value or none.
pub(crate) fn row(input: &[u8]) {
    let [column, kind, content @ ..] = input else { return };
    let word = content.first_chunk().copied().unwrap_or_default();
    let value = match kind % 5 {
        0 => Value::Blob(content.into()),
        1 => Value::Integer(i64::from_le_bytes(word)),
        2 => Value::Real(f64::from_le_bytes(word)),
        3 => Value::Text(String::from_utf8_lossy(content).into()),
        _ => Value::Null,
    };
    let column = COLUMNS[usize::from(*column) % COLUMNS.len()];
    let only = if column.starts_with("entries") { "hash = '7'" } else { "true" };
    undone(&ROWS, |cache| {
        if cache.sql().execute(&format!("UPDATE {column} = ? WHERE {only}"), [value]).is_err() {
            return;
        }
        if let Ok(Some(entry)) = cache.get_entry("7") {
            assert_eq!(
                (entry.bytes(), entry.info().raw_metadata()),
                (sample(7).as_bytes(), Some(&b"about"[..]))
            );
        }
        _ = (cache.total_hits(), cache.keys());
        if cache.insert("7", sample(8)).is_ok() {
            assert_eq!(cache.get("7").unwrap(), Some(sample(8).into()));
        }
    });
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Pair(u128, char),
    Node { name: String, children: Vec<Tree>, by_pair: BTreeMap<(i8, bool), Option<Box<Tree>>> },
    Wrapped(Box<Tree>),
    Bytes(Vec<u8>),
}

pub(crate) fn value_seeds() -> Vec<Vec<u8>> {
    let children = vec![Tree::Leaf, Tree::Wrapped(Tree::Pair(7, 'é').into())];
    let tree = Tree::Node { name: "n".into(), children, by_pair: BTreeMap::new() };
    let plain = [Codec::MessagePack, Codec::Json, Codec::Bincode].map(|codec| codec.encode(&tree));
    plain
        .into_iter()
        .chain([Codec::default().encode(&Tree::Bytes(vec![7; 1_024]))])
        .map(Result::unwrap)
        .collect()
}

pub(crate) fn value(input: &[u8]) {
    _ = Codec::decode::<Data>(input);
    if let Ok(tree) = Codec::decode::<Tree>(input)
        && let Ok(again) = Codec::default().encode(&tree)
    {
        assert_eq!(Codec::decode(&again), Ok(tree));
    }
}

pub(crate) fn redis_seeds() -> Vec<Vec<u8>> {
    [Ttl::Never, std::time::Duration::from_secs(1).into()]
        .map(|ttl| envelope::seal("k", b"value", envelope::millis(ttl)))
        .into()
}

/// Only what `seal` makes opens.
pub(crate) fn redis(input: &[u8]) {
    assert!(envelope::without_permits(input.into()).is_none_or(|entry| input.ends_with(&entry)));
    if let Some((bytes, ttl)) = envelope::open("k", input.into()) {
        assert_eq!(envelope::seal("k", &bytes, envelope::millis(ttl)), input);
    }
    assert_eq!(
        envelope::open("k", envelope::seal("k", input, None)),
        Some((input.into(), Ttl::Never))
    );
}
