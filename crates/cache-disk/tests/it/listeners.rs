//! Hearing of removals.

use std::sync::{Arc, OnceLock, mpsc};

use cache_disk::RemovalCause::{self, Cleared, Evicted, Expired, Removed, Replaced};
use cache_disk::{DiskBuilder, DiskCache, Glob};
use test_support::secs;

use crate::harness::{Rig, rig};

/// Gives the removals since it was last called.
fn listening(builder: DiskBuilder) -> (DiskBuilder, impl Fn() -> Vec<(String, RemovalCause)>) {
    let (tell, hear) = mpsc::channel();
    (builder.on_remove(move |key, cause| tell.send((key.to_owned(), cause)).unwrap()), move || {
        hear.try_iter().collect()
    })
}

#[test]
fn each_removal_is_reported_once_with_its_cause() {
    let (builder, heard) = listening(DiskCache::builder().max_entries(2));
    let Rig { disk, clock, .. } = &rig(builder);
    let only = |key: &str, cause| assert_eq!(heard(), [(key.to_owned(), cause)]);
    for key in ["a", "b", "c"] {
        disk.insert(key, "1").unwrap();
    }
    only("a", Evicted);
    disk.insert_with_ttl("b", "2", secs(1)).unwrap();
    only("b", Replaced);
    assert!(disk.remove("c").unwrap() && !disk.remove("c").unwrap());
    only("c", Removed);
    clock.advance(secs(2));
    assert!(!disk.remove("b").unwrap());
    only("b", Expired);
    disk.insert("user:1", "1").unwrap();
    disk.insert("team:1", "1").unwrap();
    assert_eq!(disk.remove_glob(&Glob::new("u*:?").unwrap()).unwrap(), 1);
    only("user:1", Removed);
    disk.clear().unwrap();
    only("team:1", Cleared);
}

#[test]
fn a_listener_may_call_the_cache_from_another_thread() {
    let slot = Arc::new(OnceLock::<DiskCache>::new());
    let own = Arc::downgrade(&slot);
    let listener = move |key: &str, _| {
        let cache = own.upgrade().unwrap().get().unwrap().clone();
        if key == "first" {
            std::thread::spawn(move || cache.insert("third", "3").unwrap()).join().unwrap();
        }
    };
    let Rig { disk, .. } = &rig(DiskCache::builder().max_entries(1).on_remove(listener));
    slot.set(disk.clone()).unwrap();
    disk.insert("first", "1").unwrap();
    disk.insert("second", "2").unwrap();
    assert!(disk.contains_key("third").unwrap() && disk.len().unwrap() == 1);
}
