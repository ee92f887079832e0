//! Export and import.

use std::fs;
use std::path::Path;

use cache_token::{Data, Format, Imported, Key, NewEntry, TokenCache, TokenError};
use serde_json::json;
use test_support::secs;

use crate::harness::{Rig, rig};

const FORMATS: &[Format] = &[
    Format::Json,
    #[cfg(feature = "yaml")]
    Format::Yaml,
];

/// Everything that can be seen of a cache.
fn contents(cache: &TokenCache) -> Vec<String> {
    cache
        .keys()
        .unwrap()
        .iter()
        .map(|key| cache.peek(key).unwrap().unwrap())
        .map(|entry| format!("{:?} {entry:?}", entry.json()))
        .collect()
}

fn import(files: &[(&str, &[u8])]) -> (TokenCache, Result<Imported, TokenError>) {
    let (dir, cache) = (tempfile::tempdir().unwrap(), TokenCache::in_memory().unwrap());
    for (name, bytes) in files {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    let result = cache.import_entries(&dir);
    (cache, result)
}

fn awkward(rng: &mut fastrand::Rng, depth: u8) -> Data {
    let words = [
        "",
        "null",
        "~",
        "No",
        "NaN",
        ".inf",
        "1e3",
        "0x1F",
        "<<",
        "a: b",
        "- x",
        " #",
        "$number",
        "'\"\\",
        "é😀\u{85}\u{2028}\u{feff}\u{7f}\0\r\n\t",
    ];
    let text = |rng: &mut fastrand::Rng| {
        rng.choice(words).unwrap().repeat(rng.choice([1, 1, 1, 2, 400]).unwrap())
    };
    match rng.u8(..if depth == 0 { 6 } else { 10 }) {
        0 => rng.choice([Data::Null, Data::Bool(true)]).unwrap(),
        1 => Data::Float(
            rng.choice([1.0, -0.0, 1e16, 1.5e-7, f64::MAX, f64::INFINITY, -f64::NAN]).unwrap(),
        ),
        2 => Data::Integer(rng.choice([0, i64::MIN.into(), u64::MAX.into()]).unwrap()),
        3..6 => Data::String(text(rng)),
        6 | 7 => Data::Array((0..rng.u8(..4)).map(|_| awkward(rng, depth - 1)).collect()),
        _ => {
            let members: std::collections::BTreeMap<_, _> =
                (0..rng.u8(..4)).map(|_| (text(rng), awkward(rng, depth - 1))).collect();
            Data::Object(members.into_iter().collect())
        }
    }
}

#[test]
fn an_export_imports_with_nothing_lost_and_stays_in_its_folder() {
    let Rig { cache, clock, dir, .. } = &rig(TokenCache::builder());
    let mut rng = fastrand::Rng::with_seed(1);
    let long = "x".repeat(5_000);
    for hash in ["", "../up", "/root", "a/b", "a_b", "A_B", ".hidden", "CON", "a\0", "é", &long] {
        cache.insert_data(hash, hash).unwrap();
    }
    for index in 0..400 {
        let entry =
            NewEntry::data(&awkward(&mut rng, 3)).unwrap().metadata(&awkward(&mut rng, 1)).unwrap();
        cache
            .insert_entry(
                Key::new((index % 150).to_string()).with_json(rng.u64(..).to_string()),
                entry,
            )
            .unwrap();
    }
    cache.insert_data("wide", &(i128::MIN, u128::MAX)).unwrap();
    cache.insert_entry("raw", NewEntry::bytes([0, 255]).raw_metadata([]).ttl(secs(60))).unwrap();
    cache.get("raw").unwrap();
    for &format in FORMATS {
        let (out, other) = (
            dir.path().join(format!("out/{format:?}")),
            TokenCache::builder().clock(clock.clone()).open().unwrap(),
        );
        assert_eq!(cache.export_entries(&out, format).unwrap(), 413);
        assert_eq!(other.import_entries(&out).unwrap().entries, 413);
        for (actual, expected) in contents(&other).iter().zip(contents(cache)) {
            assert_eq!(*actual, expected, "{format:?}");
        }
        assert!(cache.export_entries(&out, format).unwrap_err().to_string().contains("not empty"));
    }
    assert_eq!(fs::read_dir(dir.path().join("out")).unwrap().count(), FORMATS.len());
    for file in fs::read_dir(dir.path().join("out/Json"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|path| path.is_file())
    {
        serde_json::from_slice::<serde::de::IgnoredAny>(&fs::read(file).unwrap()).unwrap();
    }
}

#[test]
fn files_import_as_people_save_them() {
    let text = "{\r\n  \"é\": [1, 1.0]\r\n}\r\n";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let (bom, little, big) =
        (format!("\u{feff}{text}"), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes));
    let mut files: Vec<(&str, &[u8])> = vec![
        ("a.b.json", text.as_bytes()),
        ("bom.JSON", bom.as_bytes()),
        ("le.json", &little),
        ("be.Json", &big),
    ];
    if cfg!(feature = "yaml") {
        files.extend([
            ("python.yaml", text.as_bytes()),
            ("real.YML", "# note\r\né:\r\n  - 1\r\n  - 1.0\r\n".as_bytes()),
        ]);
    }
    let count = files.len();
    files.extend(
        [".DS_Store", "._a.b.json", "Thumbs.db", "README.txt"].map(|name| (name, &[0_u8, 1][..])),
    );
    let (cache, imported) = import(&files);
    let imported = imported.unwrap();
    assert!(
        imported.entries == count
            && matches!(&imported.skipped[..], [path] if path.ends_with("README.txt"))
    );
    assert!(cache.contains_key("a.b").unwrap());
    for key in cache.keys().unwrap() {
        assert_eq!(cache.get_data(key).unwrap(), Some(json!({"é": [1, 1.0]})));
    }
}

#[test]
fn numbers_import_as_python_reads_them() {
    let (cache, _) = import(&[(
        "k.json",
        br#"{"a": 0, "b": [NaN, -Infinity, 1e999, 1E2, 100000000000000000000], "a": 1}"#,
    )]);
    assert_eq!(
        cache.peek("k").unwrap().unwrap().json(),
        Some(r#"{"a":1,"b":[NaN,-Infinity,Infinity,100.0,100000000000000000000]}"#)
    );
}

#[test]
fn a_bad_file_is_named_with_its_line_and_nothing_is_imported() {
    let deep = "[".repeat(100_000);
    let mut cases: Vec<(&str, &[u8], &str)> = vec![
        ("z.json", b"[1,\r\n2,\r\n]", "z.json, line 3: expected a JSON value"),
        ("z.json", b"{\r\"a\" 1}", "z.json, line 2: expected `:`"),
        ("z.json", b"\n\"caf\xe9\"", "z.json, line 2: this is not UTF-8"),
        ("z.json", b"1\0", "UTF-16 without a byte order mark"),
        ("z.json", b"\"\\ud800\"", "line 1: bad string"),
        ("z.json", b"01", "line 1: expected a JSON value"),
        ("z.json", b"1\n2", "line 2: there is more"),
        ("z.json", b"", "the text ends"),
        ("z.json", deep.as_bytes(), "nested more than"),
        ("a.yml", b"1", "has the same hash"),
    ];
    let laughs = (1..12).fold("a0: &a0 [x]\n".to_string(), |text, n| {
        format!("{text}a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(","))
    });
    if cfg!(feature = "yaml") {
        cases.extend([
            ("z.yaml", &b"a: 1\nb: [\n"[..], "z.yaml, line"),
            ("z.yaml", deep.as_bytes(), "z.yaml"),
            ("z.yaml", laughs.as_bytes(), "z.yaml"),
        ]);
    }
    for (name, bytes, expected) in cases {
        let (cache, result) = import(&[("a.json", b"1"), (name, bytes)]);
        let error = result.unwrap_err().to_string();
        assert!(error.contains(expected) && cache.is_empty().unwrap(), "{error}");
    }
}

#[test]
fn an_export_that_was_tampered_with_says_what_is_wrong() {
    type Tamper = fn(&Path);
    let cases: [(Tamper, &str); 3] = [
        (
            |dir| fs::remove_file(dir.join("k.json")).unwrap(),
            "line 1: the file \"k.json\" is missing",
        ),
        (
            |dir| {
                fs::rename(
                    dir.join("_cache-token/manifest.jsonl"),
                    dir.join("_cache-token/manifest.unfinished"),
                )
                .unwrap();
            },
            "never finished",
        ),
        (
            |dir| {
                let path = dir.join("_cache-token/manifest.jsonl");
                fs::write(
                    &path,
                    fs::read_to_string(&path).unwrap().replace("k.json", "../out/k.json"),
                )
                .unwrap();
            },
            "is missing",
        ),
    ];
    for (tamper, expected) in cases {
        let Rig { cache, dir, .. } = &rig(TokenCache::builder());
        let out = dir.path().join("out");
        cache.insert_data("k", &1).and_then(|()| cache.export_entries(&out, Format::Json)).unwrap();
        tamper(&out);
        assert!(cache.import_entries(&out).unwrap_err().to_string().contains(expected));
    }
}

#[test]
fn the_tokens_of_raw_entries_keep_their_ids() {
    for Rig { cache, dir, .. } in &crate::harness::both_layouts() {
        cache.insert_data("words", "one two").unwrap();
        let (id, folder) = (cache.get_or_create_token("smoke").unwrap(), dir.path().join("out"));
        cache.insert("graph", id.to_le_bytes()).unwrap();
        cache.export_entries(&folder, Format::Json).unwrap();
        let [empty, used] = [(); 2].map(|()| TokenCache::in_memory().unwrap());
        empty.import_entries(&folder).and_then(|_| empty.import_entries(&folder)).unwrap();
        assert_eq!(empty.get_token(id).unwrap().unwrap(), "smoke");
        used.get_or_create_token("lung").unwrap();
        assert!(
            used.import_entries(&folder).unwrap_err().to_string().contains("tokens differently")
        );
    }
}

#[test]
fn the_deepest_import_exports_and_imports_again() {
    let text = format!("{}NaN{}", "[".repeat(127), "]".repeat(127));
    let (cache, _) = import(&[("k.json", text.as_bytes())]);
    for &format in FORMATS {
        let (dir, copy) = (tempfile::tempdir().unwrap(), TokenCache::in_memory().unwrap());
        cache.export_entries(&dir, format).unwrap();
        copy.import_entries(&dir).unwrap();
        assert_eq!(copy.get("k").unwrap(), Some(text.clone().into()));
    }
}

#[cfg(feature = "yaml")]
#[test]
fn yaml_keeps_leading_zeros_and_infinities_and_is_never_empty() {
    let (cache, _) = import(&[("k.yaml", b"zip: 01234\nmost: .inf\n")]);
    assert_eq!(
        cache.peek("k").unwrap().unwrap().json(),
        Some(r#"{"zip":"01234","most":Infinity}"#)
    );
    for text in ["", "# a note\r\n---\r\n"] {
        assert!(
            import(&[("k.yaml", text.as_bytes())]).1.unwrap_err().to_string().contains("no value")
        );
    }
}
