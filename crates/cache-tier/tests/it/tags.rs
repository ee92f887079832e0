//! Tags over stores that have only the five required methods.

use cache_tier::{Loaded, LoadingCache, Tiered};

use crate::harness::{Rig, over};

#[test]
fn an_invalidation_reaches_every_tier_and_only_its_own_entries() {
    let rig = Rig::new();
    rig.cache.insert_tagged("both".into(), 1, ["a", "b"]).unwrap();
    rig.cache.insert_tagged("other".into(), 2, ["b"]).unwrap();
    rig.cache.insert("plain".into(), 3).unwrap();
    over::<String, u32>(&rig.lower).insert_tagged("copied".into(), 4, ["a"]).unwrap();
    assert_eq!((rig.cache.get("copied"), rig.copies("copied")), (Some(4), [Some(4); 3]));
    rig.cache.invalidate_tag("a").unwrap();
    let copies = ["both", "copied", "other", "plain"].map(|key| rig.copies(key));
    assert_eq!(copies, [[None; 3], [None; 3], [Some(2); 3], [Some(3); 3]]);
    assert_eq!(rig.cache.keys().unwrap(), ["other", "plain"]);
    assert!(!rig.cache.contains_key("both") && rig.cache.ttl_of("both").is_none());

    rig.cache.insert_tagged("again".into(), 5, ["a"]).unwrap();
    assert_eq!((rig.copies("again"), rig.copies("both")), ([Some(5); 3], [None; 3]));
    rig.cache.clear().unwrap();
    assert!(rig.lower.entries.is_empty());
}

#[test]
fn a_load_or_a_read_that_is_under_way_is_not_stored() {
    let rig = Rig::new();
    let load = |tag| {
        rig.cache.invalidate_tag("a").unwrap();
        Ok::<_, ()>(Loaded::new(1).tagged([tag]))
    };
    assert_eq!((rig.cache.load("k".into(), || load("a")), rig.copies("k")), (Ok(1), [None; 3]));
    assert_eq!((rig.cache.load("k".into(), || load("b")), rig.copies("k")), (Ok(1), [Some(1); 3]));

    over::<String, u32>(&rig.lower).insert_tagged("slow".into(), 1, ["a"]).unwrap();
    rig.lower.interrupt(|| rig.cache.get("slow"), || rig.cache.invalidate_tag("a").unwrap());
    assert_eq!(rig.copies("slow"), [None; 3]);
}

#[test]
fn losing_the_record_of_a_tag_is_a_miss() {
    let rig = Rig::new();
    rig.cache.insert_tagged("k".into(), 1, ["a"]).unwrap();
    assert_eq!(rig.lower.entries.remove_many(|key: &String| !key.ends_with("=k")), 1);
    rig.cache.insert_tagged("later".into(), 2, ["a"]).unwrap();
    assert_eq!((rig.copies("k")[2], rig.copies("later")[2]), (None, Some(2)));
}

#[test]
fn a_loading_cache_passes_tags_to_the_stores() {
    let rig = Rig::new();
    let tiers: Tiered<String, u32> = rig.cache.clone();
    let cache = LoadingCache::builder(tiers).build(|_: &String| Ok::<_, ()>(0));
    cache.insert_tagged("k".into(), 1, ["a"]).unwrap();
    assert_eq!(rig.copies("k"), [Some(1); 3]);
    cache.invalidate_tag("a").unwrap();
    assert_eq!(rig.copies("k"), [None; 3]);
}
