//! Lifetimes and eviction.

use cache_token::{Clock, TokenCache, TokenError, Ttl};
use test_support::secs;

use crate::harness::{Rig, fill, rig, sample};

fn hashes(cache: &TokenCache) -> String {
    cache.keys().unwrap().iter().map(cache_token::Key::hash).collect()
}

#[test]
fn deadlines_outlast_the_process_and_a_small_step_of_the_clock() {
    let rig = rig(TokenCache::builder().ttl(secs(60)));
    rig.cache.insert_data("a", &1).unwrap();
    rig.cache.insert_data_with_ttl("b", &1, secs(61)).unwrap();
    rig.cache.insert_with_ttl("c", "", Ttl::Never).unwrap();
    let (start, cache) = (rig.clock.wall(), rig.reopen(TokenCache::builder()));
    rig.clock.set_wall(start - secs(1));
    assert_eq!(hashes(&cache), "abc");
    rig.clock.set_wall(start + secs(60));
    assert_eq!(
        (hashes(&cache), cache.get("a").unwrap(), cache.contains_key("a").unwrap()),
        ("bc".into(), None, false)
    );
    assert_eq!(cache.peek("b").unwrap().unwrap().info().ttl, secs(1).into());
    assert_eq!(
        (cache.len().unwrap(), cache.remove_expired().unwrap(), cache.remove_expired().unwrap()),
        (2, 1, 0)
    );
}

#[test]
fn the_dead_go_first_and_then_the_least_recently_used() {
    let rig = rig(TokenCache::builder().max_entries(3));
    let cache = &rig.cache;
    for key in ["a", "b"] {
        cache.insert(key, "").unwrap();
    }
    cache.insert_with_ttl("c", "", secs(1)).unwrap();
    rig.clock.advance(secs(1));
    cache.insert("d", "").unwrap();
    cache.get("a").unwrap();
    cache.insert("d", "again").unwrap();
    assert_eq!(hashes(cache), "abd");
    cache.insert("e", "").unwrap();
    assert_eq!(
        (hashes(cache), cache.stats().evictions, cache.stats().expirations),
        ("ade".into(), 1, 1)
    );
    assert_eq!(hashes(&rig.reopen(TokenCache::builder().max_entries(1))), "e");
    assert_eq!(hashes(&rig.reopen(TokenCache::builder().max_entries(0))), "");
}

#[test]
fn the_byte_limit_counts_dictionaries_and_bounds_the_file() {
    let rig = rig(TokenCache::builder().max_bytes(200_000));
    let stored = "SELECT total(64 + length(hash) + length(data)) + (SELECT total(length(data)) FROM dictionaries) FROM entries";
    for kind in 0..8 {
        fill(&rig.cache, kind, 1_000);
        let stored: f64 = rig.ask(stored);
        assert!((140_000.0..=200_000.0).contains(&stored) || kind == 0, "{stored}");
    }
    rig.cache.close().unwrap();
    assert!(rig.file_len("") <= 200_000, "{}", rig.file_len(""));
}

#[test]
fn an_oversized_entry_is_refused_and_costs_nothing_else() {
    let Rig { cache, .. } = &rig(TokenCache::builder().max_bytes(1_000));
    let mut noise = [0; 1_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    cache.insert("k", [0; 5_000]).unwrap();
    assert!(matches!(cache.insert("k", noise), Err(TokenError::TooLarge { limit: 1_000, .. })));
    assert_eq!(cache.get("k").unwrap(), Some(vec![0; 5_000]));
}

#[test]
fn an_entry_that_fits_only_without_the_dictionary_is_kept() {
    let mut noise = vec![0; 99_500];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let like_the_rest = [&noise[..99_000], &serde_json::to_vec(&sample(1, 0)).unwrap()].concat();
    for value in [noise, like_the_rest] {
        let rig = rig(TokenCache::builder().max_bytes(100_000));
        fill(&rig.cache, 1, 300);
        rig.cache.insert("large", &value).unwrap();
        assert!(rig.cache.get("large").unwrap() == Some(value));
    }
}

#[test]
fn a_dead_entrys_hits_do_not_pass_to_the_next_in_its_place() {
    let Rig { cache, clock, .. } = &rig(TokenCache::builder());
    let [dead, next] = ["1", "2"].map(|json| cache_token::Key::new("h").with_json(json));
    cache.insert_with_ttl(&dead, "", secs(1)).unwrap();
    cache.get(&dead).unwrap();
    clock.advance(secs(1));
    cache.remove_expired().unwrap();
    cache.insert(&next, "").unwrap();
    assert_eq!(cache.peek(&next).unwrap().unwrap().info().hits, 0);
}

#[test]
fn the_byte_limit_holds_at_every_step_of_a_compaction() {
    let rig = rig(TokenCache::builder().max_bytes(100_000));
    fill(&rig.cache, 1, 1_500);
    fill(&rig.cache, 2, 300);
    let (sql, peak) =
        (std::sync::Mutex::new(rig.sql()), std::sync::Arc::new(std::sync::Mutex::new(0.0_f64)));
    let seen = peak.clone();
    let watch = move || {
        let total =
            "SELECT total(bytes) + (SELECT total(length(data)) FROM dictionaries) FROM usage";
        let (bytes, mut seen) = (
            sql.lock().unwrap().query_row(total, [], |row| row.get(0)).unwrap(),
            seen.lock().unwrap(),
        );
        *seen = seen.max(bytes);
    };
    rig.reopen(TokenCache::builder().max_bytes(100_000).on_progress(watch)).compact().unwrap();
    assert!((90_000.0..=100_000.0).contains(&*peak.lock().unwrap()), "{peak:?}");
}
