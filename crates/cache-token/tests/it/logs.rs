//! Ages, logs and load permits, as a tiered cache asks for them.

use cache_tier::store_kit::{Answer, Call, LoadToken};
use cache_token::{Store, TokenCache};
use test_support::secs;

use crate::harness::{Rig, both_layouts, rig};

const LIMIT: u64 = 256 << 10;
const FILE_BYTES: &str = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";

fn append(cache: &TokenCache, log: &str, message: Vec<u8>) {
    cache
        .execute(&[Call::Append { log: log.into(), messages: vec![message.into()], keep: 1 << 20 }])
        .unwrap();
}

fn indices(cache: &TokenCache, log: &str) -> Vec<u128> {
    let answers =
        cache.execute(&[Call::ReadLog { log: log.into(), from: 0, most: 1 << 20 }]).unwrap();
    let [Answer::Log(records)] = &answers[..] else { panic!("{answers:?}") };
    records.iter().map(|record| record.index).collect()
}

#[test]
fn a_record_has_its_age() {
    for Rig { cache, clock, .. } in &both_layouts() {
        cache.insert("k", "v").unwrap();
        clock.advance(secs(9));
        assert_eq!(
            (cache.tells_ages(), Store::get(cache, "k").unwrap().unwrap().age),
            (true, Some(secs(9)))
        );
    }
}

#[test]
fn old_records_expire_and_indices_rise_after_the_log_has_gone() {
    for Rig { cache, clock, .. } in &both_layouts() {
        let expire =
            || cache.execute(&[Call::ExpireLog { log: "log".into(), after: secs(60) }]).unwrap();
        append(cache, "log", vec![1]);
        clock.advance(secs(61));
        append(cache, "log", vec![2]);
        let second = indices(cache, "log")[1];
        expire();
        assert_eq!(indices(cache, "log"), [second]);
        cache.clear().unwrap();
        append(cache, "log", vec![3]);
        assert!(indices(cache, "log")[0] > second);
        clock.advance(secs(61));
        expire();
        assert_eq!(indices(cache, "log"), [0; 0]);
    }
}

#[test]
fn the_file_keeps_to_the_limit_with_long_keys_logs_and_abandoned_loads() {
    for logs in [1, 12, 200] {
        let rig = rig(TokenCache::builder().max_bytes(LIMIT));
        for round in 0..400 {
            let log = (round % logs).to_string();
            let key = format!("{round:02000}");
            let token = LoadToken::random();
            rig.clock.advance(secs(1));
            rig.cache.insert(&key, "v").unwrap();
            rig.cache
                .execute(&[Call::BeginLoad { key: (&*key).into(), token, supersedes: false }])
                .unwrap();
            append(&rig.cache, &log, vec![7; 1_100]);
            assert!(u64::from(rig.ask::<u32>(FILE_BYTES)) <= LIMIT, "{logs} logs, round {round}");
            assert!(rig.cache.contains_key(key).unwrap() && !indices(&rig.cache, &log).is_empty());
        }
        rig.cache.close().unwrap();
        assert!(rig.file_len("") <= LIMIT);
    }
}

#[test]
fn a_log_is_bounded_without_a_limit_and_a_later_limit_shrinks_the_file() {
    let rig = rig(TokenCache::builder());
    rig.cache.insert("kept", "v").unwrap();
    (0..1_500).for_each(|_| append(&rig.cache, "log", vec![7; 8_000]));
    assert!((7 << 20..=8 << 20).contains(&(indices(&rig.cache, "log").len() * 8_000 + 50_000)));
    rig.cache.close().unwrap();
    let limited = rig.reopen(TokenCache::builder().max_bytes(LIMIT));
    limited.insert("new", "v").unwrap();
    assert_eq!(limited.len().unwrap(), 2);
    limited.close().unwrap();
    assert!(rig.file_len("") <= LIMIT);
}

#[test]
fn a_running_tiered_cache_hears_of_the_stores_own_writes_and_removals() {
    let Rig { cache, dir, .. } = &rig(TokenCache::builder());
    let tiered: cache_tier::Tiered<String, u8> =
        cache_tier::Tiered::builder(cache_tier::Cache::new(9))
            .namespace("n")
            .invalidate_others()
            .store(cache.clone())
            .build();
    let is_heard = |change: &dyn Fn(), expected| {
        tiered.insert("k".into(), 1).unwrap();
        change();
        test_support::eventually(|| tiered.get("k") == expected);
    };
    let export = dir.path().join("export");
    tiered.insert("k".into(), 2).unwrap();
    cache.export_entries(&export, cache_token::Format::Json).unwrap();
    is_heard(&|| assert_eq!(cache.import_entries(&export).unwrap().entries, 1), Some(2));
    is_heard(&|| assert!(cache.remove("n:0:=k").unwrap()), None);
    is_heard(&|| assert_eq!(cache.remove_where(|_| true).unwrap(), 1), None);
}

#[test]
fn an_import_during_a_load_wins() {
    let rig = rig(TokenCache::builder());
    let file = rig.dir.path().join("k.json");
    std::fs::write(&file, "2").unwrap();
    let load = || rig.reopen(TokenCache::builder()).import_entries(&file).map(|_| 1);
    assert_eq!(rig.cache.try_get_or_insert_data_with("k", load).unwrap(), 1);
    assert_eq!(rig.cache.get_data("k").unwrap(), Some(2));
}
