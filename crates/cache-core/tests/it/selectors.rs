//! Lists, patterns and predicates.

use std::collections::{BTreeSet, HashSet};

use cache_core::{Cache, Glob, GlobError, Regex};

use crate::harness::{PausedLoad, finishes, rig};

fn users() -> Cache<String, u64> {
    let cache = Cache::new(10);
    cache.insert_many([("user:1".into(), 1), ("post:user:2".into(), 2)]);
    cache
}

#[test]
fn every_kind_of_list_selects() {
    let (cache, owned) = (users(), vec!["user:1".to_string(), "absent".to_string()]);
    let borrowed = &["user:1"];
    let results = [
        cache.get_many(["user:1", "absent"]),
        cache.get_many(borrowed),
        cache.get_many(vec!["user:1"]),
        cache.get_many(&owned),
        cache.get_many(&owned[..1]),
        cache.get_many([&owned[0]]),
        cache.get_many(HashSet::from(["user:1"])),
        cache.get_many(BTreeSet::from(["user:1"])),
    ];
    assert_eq!(results, [(); 8].map(|()| vec![("user:1".to_string(), 1)]));
}

#[test]
fn a_glob_matches_whole_keys_and_a_regex_searches() {
    assert_eq!(users().remove_many(&Glob::new("user:*").unwrap()), 1);
    assert_eq!(users().remove_many(&Regex::new("user:").unwrap()), 2);
}

#[test]
fn globs_know_nothing_of_paths() {
    let cases = [
        ("a*", "a/b/c", true),
        ("a?b", "a/b", true),
        ("a**b", "a/x/b", true),
        ("a/**/b", "a/b", false),
        ("***", ".hidden", true),
        ("*", "two\nlines", true),
        ("?", "é", true),
        ("a.c", "abc", false),
        ("A", "a", false),
        ("[0-3][!0-3][15]", "295", true),
        ("{a,b}", "a", false),
        ("", "", true),
    ];
    for (pattern, key, expected) in cases {
        assert_eq!(Glob::new(pattern).unwrap().is_match(key), expected, "{pattern} on {key}");
    }
}

#[test]
fn escaped_text_matches_only_itself() {
    let glob = Glob::new(&format!("{}*", Glob::escape("[a]**?"))).unwrap();
    assert_eq!((glob.is_match("[a]**?!"), glob.is_match("axyz")), (true, false));
}

#[test]
fn bad_globs_name_their_fault() {
    assert!(Glob::new("user:[0-9").unwrap_err().to_string().contains("\"user:[0-9\" has a `[`"));
    assert!(matches!(Glob::new(&"a".repeat(4097)), Err(GlobError::TooLong { length: 4097, .. })));
}

#[test]
fn the_most_tangled_glob_still_ends() {
    finishes(|| {
        let glob = Glob::new(&format!("{}b", "*a".repeat(2047))).unwrap();
        assert!(!glob.is_match(&"a".repeat(10_000)));
    });
}

#[test]
fn a_pattern_reaches_keys_that_are_being_loaded() {
    finishes(|| {
        let cache = rig(Cache::builder()).cache;
        let load = PausedLoad::start(&cache);
        assert_eq!(cache.remove_many(&Glob::new("k*").unwrap()), 0);
        assert_eq!((load.finish(Ok(1)), cache.get("k")), (Ok(1), None));
    });
}
