//! Files that users bring.

use std::fs;
use std::path::Path;

use cache_cli::trace::{AmountColumns, LogFormat, Syntax, Trace};
use cache_stack::{Format, Key, NewEntry, TokenCache, TokenError};

use crate::stored::JSON;

pub(crate) fn json_seeds() -> Vec<Vec<u8>> {
    vec![
        JSON.into(),
        "\u{feff}[1,\r\n{\"$number\": \"NaN\"}]"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
    ]
}

pub(crate) fn yaml_seeds() -> Vec<Vec<u8>> {
    vec!["---\na: &x [1, 0x1f, .inf, ~, 'q', \"\\n\"]\nb:\n  - *x\n  - !!str 007\n? c\n: |\n  text\n<<: {d: 1e3}\n".into()]
}

fn contents(cache: &TokenCache) -> Vec<(Key, Vec<u8>, Option<Vec<u8>>)> {
    let mut all = Vec::new();
    let visit = |entry: cache_stack::Entry| {
        all.push((
            entry.info().key.clone(),
            entry.bytes().into(),
            entry.info().raw_metadata().map(Vec::from),
        ));
        Ok::<_, TokenError>(())
    };
    cache.scan(visit).map(|()| all).unwrap()
}

/// A folder is refused whole, or what it held survives an export and an import.
fn check_import(dir: &Path, format: Format) {
    let open = || {
        TokenCache::builder()
            .any_version(true)
            .clock(cache_stack::ManualClock::new())
            .open()
            .unwrap()
    };
    let cache = open();
    if cache.import_entries(dir).is_err() {
        return assert!(cache.is_empty().unwrap());
    }
    let (copy, export) = (open(), dir.join("export"));
    cache.export_entries(&export, format).and_then(|_| copy.import_entries(&export)).unwrap();
    assert_eq!(contents(&copy), contents(&cache));
}

pub(crate) fn import(name: &str, input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join(name), input).unwrap();
    check_import(
        dir.path(),
        if input.len().is_multiple_of(2) { Format::Yaml } else { Format::Json },
    );
}

/// A manifest, a NUL, and a list of tokens.
pub(crate) fn manifest_seeds() -> Vec<Vec<u8>> {
    let (cache, dir) =
        (TokenCache::builder().version(2).open().unwrap(), tempfile::tempdir().unwrap());
    cache.get_or_create_token("word").unwrap();
    cache.insert_entry("raw", NewEntry::bytes("x").raw_metadata([255])).unwrap();
    let entry = NewEntry::data(&f64::NAN)
        .unwrap()
        .metadata(&[1])
        .unwrap()
        .ttl(std::time::Duration::from_secs(1 << 30));
    cache.insert_entry(Key::new("k").with_json("{}"), entry).unwrap();
    cache.export_entries(&dir, Format::Json).unwrap();
    vec![
        ["manifest", "tokens"]
            .map(|name| fs::read(dir.path().join(format!("_cache-token/{name}.jsonl"))).unwrap())
            .join(&0),
    ]
}

pub(crate) fn manifest(input: &[u8]) {
    let (dir, mut parts) = (tempfile::tempdir().unwrap(), input.splitn(2, |&byte| byte == 0));
    let folder = dir.path().join("_cache-token");
    fs::create_dir(&folder).unwrap();
    for (name, bytes) in [
        ("manifest.jsonl", parts.next()),
        ("tokens.jsonl", parts.next()),
        ("raw.bin", Some(b"x")),
        ("../k.json", Some(br#"{"$number": "NaN"}"#)),
    ] {
        fs::write(folder.join(name), bytes.unwrap_or_default()).unwrap();
    }
    check_import(dir.path(), Format::Json);
}

pub(crate) fn trace_seeds() -> Vec<Vec<u8>> {
    let table = "sep=;\r\nt;K\r\n1;\"a\"\"\n\"\r\n2;b\r\n3;b\r\n";
    let logs = [
        b"a\nb\na\n1.2E+11\n".into(),
        table.into(),
        zstd::encode_all(table.as_bytes(), 1).unwrap(),
        b"\xfd7zXZ\0\0\x04\xe6\xd6\xb4\x46".into(),
        b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x4b\xe4\x02\0".into(),
        b"\xff\xfea\0\n\0".into(),
    ];
    logs.iter()
        .flat_map(|log: &Vec<u8>| [0, 1, 6].map(|options| [&[options], &**log].concat()))
        .collect()
}

/// The first byte chooses the options.
pub(crate) fn trace(input: &[u8]) {
    let [options, log @ ..] = input else { return };
    let column =
        [None, Some("k"), Some("2"), Some("1")][usize::from(options % 4)].map(String::from);
    let [header, ignore_case, as_is] = [4, 8, 16].map(|bit| options & bit != 0);
    if let Ok(trace) =
        Trace::read(log, &Syntax { column, header, delimiter: None, ignore_case, as_is })
    {
        assert_eq!(trace.future().best_hits(trace.distinct), trace.requests.len() - trace.distinct);
    }
}

pub(crate) fn log_seeds() -> Vec<Vec<u8>> {
    let logs = [
        r#"h:80 1.2.3.4 - u [10/Oct/2000:13:55:36 -0700] "GET /a\"b HTTP/1.1" 200 23 "-" "A b" 0.5"#,
        r#"{"ts": "2024-01-31T12:00:00+01:00", "request": {"url": "/a"}, "bytes": 7, "last": 1}"#,
        "1339518083.107412 [0 127.0.0.1:6] \"SET\" \"k\\x00\" \"v\"\n1339518084.1 [0 lua] \"mget\" \"k\\x00\" \"j\"",
        "time,url,last\ns,,ms\n1,a,2\n2,a,3\nTotal,,5",
    ];
    logs.iter()
        .flat_map(|log| [0, 8, 24].map(|options| [&[options], log.as_bytes()].concat()))
        .collect()
}

/// The formats that have sizes and times. The first byte chooses the options.
pub(crate) fn log(input: &[u8]) {
    let [options, log @ ..] = input else { return };
    let (mut wanted, named) =
        (AmountColumns::default(), |bit: u8, name: &str| (options & bit != 0).then(|| name.into()));
    wanted.format =
        [None, Some(LogFormat::AccessLog), Some(LogFormat::JsonLines), Some(LogFormat::Monitor)]
            [usize::from(options % 4)];
    (wanted.cost_column, wanted.time_column) = (named(16, "last"), named(32, "time"));
    let syntax =
        Syntax { column: named(8, "url"), ignore_case: options & 4 != 0, ..Syntax::default() };
    if let Ok((trace, amounts)) = Trace::read_with_amounts(log, &syntax, &wanted) {
        let lengths = [amounts.sizes.len(), amounts.costs.len(), amounts.times.len()];
        assert!(lengths.iter().all(|&length| length == 0 || length == trace.requests.len()));
        assert!(amounts.times.is_sorted() && amounts.times.iter().all(|time| time.is_finite()));
    }
}
