//! The SQLite cache: the size of its file, and its speed beside plain rusqlite.

use std::hint::black_box;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use cache_bench::lines;
use cache_bench::workload::Zipf;
use cache_token::TokenCache;
use cache_token::rusqlite::Connection;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::race::{batches, counting, race};
use crate::table::{Table, progress};

struct Corpus {
    name: String,
    values: Vec<Value>,
    /// The sizes of Python's file and of the best prototype's, where they are known.
    reference: Option<[f64; 2]>,
}

fn hash(index: u64) -> String {
    hex::encode(&Sha256::digest(index.to_string())[..8])
}

pub(crate) fn run(dir: Option<&Path>) -> Result<()> {
    let mut corpora = vec![generated()];
    for (name, path) in dir.map(|dir| lines::files(dir, "jsonl")).transpose()?.into_iter().flatten()
    {
        corpora.push(read(name, &path)?);
    }
    let header = [
        "corpus",
        "JSON",
        "inserted",
        "compacted",
        "ratio",
        "seconds to close",
        "to compact",
        "Python / inserted",
        "compacted / prototype",
    ];
    let mut sizes = Table::new("Bytes of the closed file", &[&header]);
    let title =
        "Thousands of calls per second, one transaction each, beside rusqlite storing JSON text";
    let mut speeds = Table::new(title, &[&["corpus", "call", "cache-token", "rusqlite", "ratio"]]);
    for (step, corpus) in corpora.iter().enumerate() {
        progress("token", step, corpora.len(), &corpus.name);
        let scratch = tempfile::tempdir()?;
        sizes.row(&[&corpus.name], size(corpus, &scratch.path().join("size.db"))?);
        for share in [2, 8] {
            let values = corpus.values[..corpus.values.len().div_ceil(share)].to_vec();
            let part = Corpus { name: format!("the first 1/{share}"), values, reference: None };
            sizes.row(&[&part.name], size(&part, &scratch.path().join(format!("{share}.db")))?);
        }
        speed(corpus, scratch.path(), &mut speeds)?;
    }
    sizes.print()?;
    Ok(speeds.print()?)
}

fn read(name: String, path: &Path) -> Result<Corpus> {
    let mut values = Vec::new();
    lines::each(path, |line| {
        values.push(
            serde_json::from_slice(line).with_context(|| format!("value {}", values.len() + 1))?,
        );
        Ok(())
    })?;
    ensure!(!values.is_empty(), "it has no values");
    let table = std::fs::read_to_string(path.with_file_name("reference.tsv")).unwrap_or_default();
    let cell = |column| {
        let index = table.lines().next()?.split('\t').position(|header| header == column)?;
        table
            .lines()
            .find(|row| row.split('\t').next() == Some(&name))?
            .split('\t')
            .nth(index)?
            .parse()
            .ok()
    };
    let reference = cell("causaliq_file_bytes").zip(cell("proto_file_bytes")).map(<[_; 2]>::from);
    Ok(Corpus { name, values, reference })
}

/// Chat responses whose text is made-up words with the frequencies of real ones.
fn generated() -> Corpus {
    let mut rng = fastrand::Rng::with_seed(1);
    let words: Vec<String> =
        (0..5_000).map(|_| (0..rng.u8(2..9)).map(|_| rng.lowercase()).collect()).collect();
    let zipf = Zipf::new(words.len(), 1.0);
    let response = |index| {
        let text: Vec<&str> = zipf
            .stream(index)
            .take(rng.usize(10..120))
            .map(|rank| &*words[rank as usize])
            .collect();
        json!({
            "id": format!("chat-{}", hash(index)), "object": "chat.completion", "model": "m-1",
            "choices": [{ "index": 0, "finish_reason": "stop", "message": { "role": "assistant", "content": text.join(" ") } }],
            "usage": { "prompt_tokens": rng.u16(..900), "completion_tokens": text.len() },
        })
    };
    Corpus { name: "generated".into(), values: (0..4_000).map(response).collect(), reference: None }
}

fn size(corpus: &Corpus, path: &Path) -> Result<Vec<String>> {
    let entries = || (0..).map(hash).zip(&corpus.values);
    let cache = TokenCache::open(path)?;
    entries().try_for_each(|(hash, value)| cache.insert_data(hash, value))?;
    // Measured before it is read back, since saved hit counts add to the file.
    let closed_size = |cache: TokenCache| {
        let start = Instant::now();
        cache.close()?;
        let seconds = start.elapsed().as_secs_f64();
        let (bytes, cache) = (path.metadata()?.len() as f64, TokenCache::open(path)?);
        for (hash, value) in entries() {
            ensure!(
                cache.get_data(&hash)?.as_ref() == Some(value),
                "entry {hash} did not read back"
            );
        }
        Ok((bytes, seconds))
    };
    let (inserted, to_close) = closed_size(cache)?;
    let (cache, start) = (TokenCache::open(path)?, Instant::now());
    cache.compact()?;
    let (seconds, compacted) = (start.elapsed().as_secs_f64(), closed_size(cache)?.0);
    let json: usize = corpus.values.iter().map(|value| value.to_string().len()).sum();
    let ratios = corpus.reference.map(|[python, prototype]| {
        [python / inserted, compacted / prototype].map(|ratio| format!("{ratio:.2}x"))
    });
    let cells = [
        json.to_string(),
        inserted.to_string(),
        compacted.to_string(),
        format!("{:.2}x", inserted / compacted),
        format!("{to_close:.2}"),
        format!("{seconds:.1}"),
    ];
    Ok(cells.into_iter().chain(ratios.unwrap_or_default()).collect())
}

fn open_plain(path: &Path) -> Result<Connection> {
    let plain = Connection::open(path)?;
    plain.execute_batch(
        "PRAGMA page_size = 2048; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
         PRAGMA wal_autocheckpoint = 2048; PRAGMA journal_size_limit = 4194304;
         CREATE TABLE entries (hash TEXT PRIMARY KEY, json TEXT NOT NULL)",
    )?;
    Ok(plain)
}

fn speed(corpus: &Corpus, dir: &Path, table: &mut Table) -> Result<()> {
    let count = corpus.values.len() as u64;
    // A turn stores the whole corpus. The median of shorter ones would miss the rare writes that train.
    let entries = |pass: u64| (pass * count..).map(hash).zip(&corpus.values);
    let fill_ours = |cache: &TokenCache, pass| {
        entries(pass).for_each(|(hash, value)| cache.insert_data(hash, value).unwrap());
    };
    let fill_plain = |plain: &Connection, pass| {
        let mut insert = plain.prepare("INSERT OR REPLACE INTO entries VALUES (?, ?)").unwrap();
        for (hash, value) in entries(pass) {
            insert.execute([hash, serde_json::to_string(value).unwrap()]).unwrap();
        }
    };
    let new_file = |name: &str, round: u64| dir.join(format!("{name}-{round}.db"));
    let first = [
        batches(count, |n| fill_ours(&TokenCache::open(new_file("ours", n)).unwrap(), 0)),
        batches(count, |n| fill_plain(&open_plain(&new_file("plain", n)).unwrap(), 0)),
    ];
    table.row(&[&corpus.name, &"insert, new file"], race(&first, 1).cells(1e3));

    let (ours, plain) =
        (TokenCache::open(dir.join("ours.db"))?, open_plain(&dir.join("plain.db"))?);
    fill_ours(&ours, 0);
    fill_plain(&plain, 0);
    let plain = Mutex::new(plain);
    let later = [
        batches(count, |n| fill_ours(&ours, n + 1)),
        batches(count, |n| fill_plain(&plain.lock().unwrap(), n + 1)),
    ];
    table.row(&[&corpus.name, &"insert, later"], race(&later, 1).cells(1e3));
    let reads = [
        counting(0, |n| drop(black_box(ours.get_data::<Value>(hash(n % count)).unwrap().unwrap()))),
        counting(0, |n| {
            let plain = plain.lock().unwrap();
            let mut select =
                plain.prepare_cached("SELECT json FROM entries WHERE hash = ?").unwrap();
            let text: String = select.query_row([hash(n % count)], |row| row.get(0)).unwrap();
            black_box(serde_json::from_str::<Value>(&text).unwrap());
        }),
    ];
    table.row(&[&corpus.name, &"read"], race(&reads, 1).cells(1e3));
    Ok(())
}
