//! Warnings about settings that are probably mistakes.

use std::sync::Mutex;

use crate::harness::secs;
use cache_core::{Cache, LocalCache, Policy};
use tracing::Level;

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// No other test uses this key type, so their warnings can be told apart.
#[derive(PartialEq, Eq, Hash)]
struct Forgetful(u32);

#[test]
fn mistaken_settings_warn() {
    // There can be only one global subscriber, so the cases share a test.
    let hear = |text: String| {
        if text.contains("Forgetful") {
            WARNINGS.lock().unwrap().push(text);
        }
    };
    test_support::on_events(|level| level == Level::WARN, hear);
    the_first_eviction_under_the_default_limit_warns_once();
    a_cost_that_the_policy_ignores_warns_at_once();
}

fn warnings() -> Vec<String> {
    std::mem::take(&mut *WARNINGS.lock().unwrap())
}

fn a_cost_that_the_policy_ignores_warns_at_once() {
    let builder = Cache::<Forgetful, ()>::builder;
    assert_eq!(builder().cost(|_, ()| 1).build().policy(), Policy::Worth);
    assert_eq!(warnings(), [""; 0]);
    builder().cost(|_, ()| 1).policy(Policy::Lru).build();
    LocalCache::<Forgetful, ()>::builder().policy(Policy::Adaptive).cost_by_load_time().build();
    let [first, second] = &warnings()[..] else { panic!("there are not two warnings") };
    assert!(first.contains("Lru ignores") && second.contains("Adaptive ignores"));
}

fn the_first_eviction_under_the_default_limit_warns_once() {
    let entries = |count| (0..count).map(|key| (Forgetful(key), ()));

    let cache = Cache::builder().ttl(secs(3600)).build();
    cache.insert_many(entries(256));
    assert_eq!(warnings(), [""; 0]);
    cache.insert_many(entries(1_000));
    let [warning] = &warnings()[..] else { panic!("there is not exactly one warning") };
    assert!(warning.contains("256") && warning.contains("max_entries"), "{warning}");
    assert_eq!(cache.len(), 256);

    LocalCache::builder().build().extend(entries(1_000));
    assert_eq!(warnings().len(), 1);

    Cache::new(256).insert_many(entries(1_000));
    let resized = Cache::builder().build();
    resized.set_max_entries(10);
    resized.insert_many(entries(1_000));
    assert_eq!(warnings(), [""; 0]);
}
