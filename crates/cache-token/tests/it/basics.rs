//! Keys, values, metadata, hits and opening.

use std::collections::{BTreeMap, HashMap};
use std::fs;

use cache_token::rusqlite::Connection;
use cache_token::{Clock, Data, Key, NewEntry, TokenCache, TokenError};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use test_support::secs;

use crate::harness::{Rig, both_layouts, rig};

#[test]
fn it_conforms() {
    let Rig { cache, clock, .. } = &rig(TokenCache::builder().max_entries(100));
    cache_tier::conformance::check(cache, |time| clock.advance(time)).unwrap();
    cache_tier::conformance::check(&TokenCache::open(":memory:").unwrap(), std::thread::sleep)
        .unwrap();
}

#[test]
fn collisions_are_told_apart_and_a_key_without_json_is_loose() {
    for Rig { cache, .. } in &both_layouts() {
        let keyed = |json| Key::new("h").with_json(json);
        let get = |key| cache.get(key).unwrap().map(|bytes| bytes[0]);
        for (json, byte) in [("z", 1), ("a", 2), ("z", 3)] {
            cache.insert(keyed(json), [byte]).unwrap();
        }
        assert_eq!(
            [get(keyed("z")), get(keyed("a")), get(keyed("x")), get(keyed(""))],
            [Some(3), Some(2), None, Some(3)]
        );
        cache.insert("h", [4]).unwrap();
        assert_eq!([get(keyed("")), get(keyed("x"))], [Some(4), None]);
        assert!(cache.remove(keyed("z")).unwrap() && !cache.contains_key(keyed("z")).unwrap());
        assert_eq!(cache.keys().unwrap(), [keyed("a"), keyed("")]);
        assert!(cache.remove("h").unwrap() && cache.is_empty().unwrap());
    }
}

#[test]
fn a_derived_key_does_not_depend_on_the_order_of_a_map() {
    let map =
        |order: [u8; 3]| order.map(|n| (n.to_string(), n)).into_iter().collect::<HashMap<_, _>>();
    let key = Key::from_data(&map([1, 2, 3])).unwrap();
    assert_eq!(key, Key::from_data(&map([3, 2, 1])).unwrap());
    assert_eq!((key.hash(), key.json()), ("1e6dc3ad6ad6170e", Some(r#"{"1":1,"2":2,"3":3}"#)));
}

#[test]
fn values_come_back_as_they_were_or_are_refused() {
    for Rig { cache, .. } in &both_layouts() {
        cache.insert_data("null", &()).unwrap();
        assert_eq!(
            (cache.get_data("null").unwrap(), cache.get_data::<Value>("absent").unwrap()),
            (Some(Value::Null), None)
        );
        let numbers = BTreeMap::from([(1_u8, 0.1 + 0.2), (2, 1e300), (3, 1.0)]);
        cache.insert_data("numbers", &numbers).unwrap();
        assert_eq!(cache.get_data("numbers").unwrap(), Some(numbers));

        cache.insert_data("odd", &[-f64::NAN, f64::INFINITY]).unwrap();
        let odd: [f64; 2] = cache.get_data("odd").unwrap().unwrap();
        assert_eq!(odd.map(f64::to_bits), [-f64::NAN, f64::INFINITY].map(f64::to_bits));
        assert!(
            cache.get_data::<Value>("odd").unwrap_err().to_string().contains("read it as `Data`")
        );
        assert!(matches!(cache.get_data("odd").unwrap(), Some(Data::Array(_))));

        let deep = (0..101).fold(Value::Null, |inner, _| json!([inner]));
        let refused = [
            cache.insert_data("k", &deep),
            cache.insert_data("k", &Some(())),
            cache.insert_data("k", &BTreeMap::from([((1, 2), 3)])),
        ];
        assert!(refused.iter().all(|result| matches!(result, Err(TokenError::Codec { .. }))));
        cache.insert_data("k", &deep[0]).unwrap();
        assert_eq!(cache.get_data("k").unwrap().as_ref(), Some(&deep[0]));
    }
    let cache = TokenCache::in_memory().unwrap();
    cache.insert_data("wide", &(u64::MAX, u128::MAX)).unwrap();
    assert_eq!(cache.get_data("wide").unwrap(), Some((u64::MAX, u128::MAX)));
    assert!(matches!(
        cache.insert("k".repeat((16 << 20) + 1), ""),
        Err(TokenError::TooLarge { .. })
    ));
    assert!(matches!(
        cache.insert("k", vec![0; (256 << 20) + 1]),
        Err(TokenError::TooLarge { .. })
    ));
}

#[test]
fn a_changed_type_or_version_is_an_error_or_a_miss() {
    #[derive(Serialize, Deserialize, Debug, PartialEq)]
    struct Part {
        a: u8,
    }
    let rig = rig(TokenCache::builder());
    for (value, cause) in [
        (json!({}), "missing field"),
        (json!({"a": "1"}), "invalid type"),
        (json!({"a": 1, "b": 2}), "unknown field"),
    ] {
        rig.cache.insert_data("k", &value).unwrap();
        let error = rig.cache.get_data::<Part>("k").unwrap_err().to_string();
        assert!(
            error.contains("the entry 04c37d9993e28be6a921e3704fda881d") && error.contains(cause),
            "{error}"
        );
    }
    assert_eq!(
        rig.reopen(TokenCache::builder().ignore_unknown_fields(true)).get_data("k").unwrap(),
        Some(Part { a: 1 })
    );
    let next = rig.reopen(TokenCache::builder().version(1));
    assert_eq!((next.get("k").unwrap(), next.len().unwrap()), (None, 0));
    next.insert("k", "1").unwrap();
    assert!(next.get_data::<u8>("k").unwrap_err().to_string().contains("raw bytes"));
}

#[test]
fn metadata_times_and_hits_are_kept() {
    for rig in &both_layouts() {
        let (cache, clock) = (&rig.cache, &rig.clock);
        clock.set_wall(std::time::UNIX_EPOCH + secs(1_000));
        cache
            .insert_entry("z", NewEntry::data(&1).unwrap().metadata(&json!({"n": 2})).unwrap())
            .unwrap();
        clock.advance(secs(1));
        cache.insert_entry("a", NewEntry::bytes([9]).raw_metadata([8])).unwrap();
        clock.advance(secs(1));
        _ = (cache.get("z"), cache.peek("z"), cache.contains_key("z"));
        clock.advance(secs(1));
        assert_eq!(cache.get_entry("z").unwrap().unwrap().info().hits, 2);
        assert_eq!(
            (cache.total_hits().unwrap(), rig.reopen(TokenCache::builder()).total_hits().unwrap()),
            (2, 0)
        );
        cache.close().unwrap();
        assert!(matches!(cache.get("z"), Err(TokenError::Closed)) && !cache.is_open());

        let cache = rig.reopen(TokenCache::builder());
        let [z, a] = cache.list_entries().unwrap().try_into().unwrap();
        assert_eq!(
            (z.hits, z.created_at + secs(3), z.last_hit_at),
            (2, clock.wall(), Some(clock.wall()))
        );
        assert_eq!(
            (z.metadata().unwrap(), a.raw_metadata(), a.last_hit_at),
            (Some(json!({"n": 2})), Some(&[8][..]), None)
        );
        cache.insert("z", "new").unwrap();
        assert_eq!(cache.get_entry("z").unwrap().unwrap().info().raw_metadata(), None);
        drop(cache);
        assert_eq!(rig.reopen(TokenCache::builder()).total_hits().unwrap(), 3);
    }
}

#[test]
fn tokens_count_from_one_and_end_at_65535() {
    for rig in &both_layouts() {
        let cache = &rig.cache;
        assert_eq!(
            ["a", "b\0", "a"].map(|token| cache.get_or_create_token(token).unwrap()),
            [1, 2, 1]
        );
        rig.sql()
            .execute("UPDATE sqlite_sequence SET seq = 65534 WHERE name = 'tokens'", [])
            .unwrap();
        assert_eq!(cache.get_or_create_token("last").unwrap(), 65_535);
        assert!(matches!(cache.get_or_create_token("over"), Err(TokenError::TokensFull)));
        assert_eq!(
            (
                cache.token_count().unwrap(),
                cache.get_token(2).unwrap(),
                cache.get_token(3).unwrap()
            ),
            (3, Some("b\0".into()), None)
        );
    }
}

#[test]
fn a_file_that_is_not_ours_is_refused_and_unchanged() {
    let dir = tempfile::tempdir().unwrap();
    let made = |name: &str, sql: &str| {
        Connection::open(dir.path().join(name)).unwrap().execute_batch(sql).unwrap();
    };
    made("other", "CREATE TABLE tokens (id, token); CREATE TABLE cache_entries (hash)");
    made("marked", "PRAGMA application_id = 7");
    made("newer", "PRAGMA application_id = 0x4353544b; PRAGMA user_version = 2");
    fs::write(dir.path().join("text"), "This is no database. ".repeat(50)).unwrap();
    for (name, cause) in [
        ("other", "another program's"),
        ("marked", "another program's"),
        ("newer", "later release"),
        ("text", "not a database"),
    ] {
        let (path, before) = (dir.path().join(name), fs::read(dir.path().join(name)).unwrap());
        let error = TokenCache::open(&path).unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains(name), "{error}");
        assert_eq!(fs::read(path).unwrap(), before);
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 4);
    TokenCache::open(dir.path().join("new/file:x?mode=memory")).unwrap();
    assert!(dir.path().join("new/file:x?mode=memory").exists());
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn async_calls_leave_the_executor_free() {
    let rig = rig(TokenCache::builder());
    let (blocker, cache) = (rig.sql(), rig.cache.clone());
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    let waiting = tokio::spawn(async move { cache.insert_data_async("k", &7).await });
    tokio::task::yield_now().await;
    assert!(!rig.cache.contains_key_async("k").await.unwrap());
    blocker.execute_batch("COMMIT").unwrap();
    waiting.await.unwrap().unwrap();
    let entry = rig.cache.get_entry_async("k").await.unwrap().unwrap();
    assert_eq!(entry.data::<u8>().unwrap(), 7);
    assert_eq!(
        (rig.cache.get_data_async("k").await.unwrap(), rig.cache.remove_async("k").await.unwrap()),
        (Some(7), true)
    );
}

#[test]
fn an_infinity_survives_in_any_shape_and_never_becomes_null() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Shape {
        Unit,
        Newtype(Option<f32>),
        Tuple(f64, char),
        Struct { by_id: BTreeMap<u32, f64>, any: Data },
    }
    #[derive(Debug, Deserialize)]
    struct Loose {
        #[serde(rename = "x")]
        _x: Value,
    }
    let (cache, most) = (TokenCache::in_memory().unwrap(), f64::INFINITY);
    let by_id = [(1, most)].into();
    let shapes = [
        Shape::Unit,
        Shape::Newtype(Some(f32::INFINITY)),
        Shape::Tuple(most, 'c'),
        Shape::Struct { by_id, any: Data::Float(most) },
    ];
    cache.insert_data("k", &shapes).unwrap();
    assert_eq!(cache.get_data("k").unwrap(), Some(shapes));
    cache.insert_data("k", &BTreeMap::from([("x", most)])).unwrap();
    assert!(cache.get_data::<Loose>("k").unwrap_err().to_string().contains("would become null"));
}

#[test]
fn a_read_only_cache_creates_nothing_counts_no_hit_and_refuses_writes() {
    let rig = rig(TokenCache::builder());
    rig.cache.insert("k", "v").unwrap();
    let looker = rig.reopen(TokenCache::builder().read_only(true));
    assert_eq!(looker.get("k").unwrap().unwrap(), b"v");
    assert!(matches!(looker.remove("k"), Err(TokenError::ReadOnly { .. })));
    assert!(matches!(looker.compact(), Err(TokenError::ReadOnly { .. })));
    looker.close().unwrap();
    assert_eq!(rig.cache.total_hits().unwrap(), 0);
    let missing = rig.dir.path().join("missing");
    assert!(TokenCache::builder().path(missing.join("x.db")).read_only(true).open().is_err());
    assert!(TokenCache::open(missing.join("")).is_err() && !missing.exists());
}

#[test]
fn a_scan_stops_at_its_visitors_error() {
    let (rig, mut seen) = (rig(TokenCache::builder()), 0);
    for key in ["a", "b", "c"] {
        rig.cache.insert(key, "").unwrap();
    }
    let scanned = rig.cache.scan(|entry| -> Result<(), Box<dyn std::error::Error>> {
        seen += 1;
        if entry.info().key.hash() == "b" { Err("mine".into()) } else { Ok(()) }
    });
    assert_eq!((scanned.unwrap_err().to_string(), seen), ("mine".into(), 2));
}
