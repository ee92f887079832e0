//! Hearing of removals.

use std::sync::{Arc, OnceLock, mpsc};

use cache_token::RemovalCause::{self, Cleared, Evicted, Expired, Removed, Replaced};
use cache_token::{Glob, TokenBuilder, TokenCache};
use test_support::secs;

use crate::harness::{Rig, rig};

/// Gives the removals since it was last called.
fn listening(builder: TokenBuilder) -> (TokenBuilder, impl Fn() -> Vec<(String, RemovalCause)>) {
    let (tell, hear) = mpsc::channel();
    (builder.on_remove(move |key, cause| tell.send((key.to_owned(), cause)).unwrap()), move || {
        hear.try_iter().collect()
    })
}

#[test]
fn each_removal_is_reported_once_with_its_cause() {
    let (builder, heard) = listening(TokenCache::builder().max_entries(2));
    let Rig { cache, clock, .. } = &rig(builder);
    let only = |key: &str, cause| assert_eq!(heard(), [(key.to_owned(), cause)]);
    for key in ["a", "b", "c"] {
        cache.insert(key, "1").unwrap();
    }
    only("a", Evicted);
    cache.insert_with_ttl("b", "2", secs(1)).unwrap();
    only("b", Replaced);
    assert!(cache.remove("c").unwrap() && !cache.remove("c").unwrap());
    only("c", Removed);
    clock.advance(secs(2));
    assert!(!cache.remove("b").unwrap());
    only("b", Expired);
    cache.insert("user:1", "1").unwrap();
    cache.insert("team:1", "1").unwrap();
    assert_eq!(cache.remove_glob(&Glob::new("u*:?").unwrap()).unwrap(), 1);
    only("user:1", Removed);
    cache.clear().unwrap();
    only("team:1", Cleared);
}

#[test]
fn a_listener_may_call_the_cache_from_another_thread() {
    let slot = Arc::new(OnceLock::<TokenCache>::new());
    let own = Arc::downgrade(&slot);
    let listener = move |key: &str, _| {
        let cache = own.upgrade().unwrap().get().unwrap().clone();
        if key == "first" {
            std::thread::spawn(move || cache.insert("third", "3").unwrap()).join().unwrap();
        }
    };
    let Rig { cache, .. } = &rig(TokenCache::builder().max_entries(1).on_remove(listener));
    slot.set(cache.clone()).unwrap();
    cache.insert("first", "1").unwrap();
    cache.insert("second", "2").unwrap();
    assert!(cache.contains_key("third").unwrap() && cache.len().unwrap() == 1);
}

#[test]
fn only_what_is_committed_is_reported_and_only_then() {
    let (builder, heard) = listening(TokenCache::builder());
    let Rig { cache, .. } = &rig(builder);
    cache.insert("kept", "1").unwrap();
    cache.insert("gone", "1").unwrap();
    let removing = |outer: &cache_token::Transaction<'_>| {
        outer.remove("gone")?;
        let undone = outer.transaction(|inner| {
            inner.remove("kept").and(Err::<(), _>(cache_token::TokenError::Closed))
        });
        assert!(undone.is_err() && heard().is_empty());
        Ok::<_, cache_token::TokenError>(())
    };
    cache.transaction(removing).unwrap();
    assert_eq!(heard(), [("gone".to_owned(), Removed)]);
}
