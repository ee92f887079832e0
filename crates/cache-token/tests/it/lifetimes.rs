//! Settings and clocks that change between a write and a read.

use cache_token::{Clock, Format, PruneLimits, TokenCache, Ttl};
use test_support::secs;

use crate::harness::rig;

const YEAR: u64 = 365 * 86_400;
const ROWS: &str = "SELECT group_concat(hash, ' ') FROM (SELECT hash FROM entries ORDER BY hash)";

#[test]
fn a_readers_ttl_ends_all_but_the_lifetimes_that_a_write_named() {
    for earlier in [Ttl::Never, secs(YEAR).into()] {
        let rig = rig(TokenCache::builder().ttl(earlier));
        rig.cache.insert_with_ttl("named", "", secs(100)).unwrap();
        rig.cache.insert_with_ttl("never", "", Ttl::Never).unwrap();
        rig.cache.insert("plain", "").unwrap();
        rig.cache.get_or_insert_data_with("loaded", || 1).unwrap();
        let export = rig.dir.path().join("export");
        rig.cache.export_entries(&export, Format::Json).unwrap();
        let builder = || TokenCache::builder().ttl(secs(10));
        let imported = builder().clock(rig.clock.clone()).open().unwrap();
        imported.import_entries(export).unwrap();
        let readers = [rig.reopen(builder().read_only(true)), rig.reopen(builder()), imported];
        rig.clock.advance(secs(9));
        assert!(readers.iter().all(|it| it.ttl_of("plain").unwrap() == Some(secs(1).into())));
        rig.clock.advance(secs(1));
        for reader in &readers {
            assert_eq!(reader.keys().unwrap(), ["named".into(), "never".into()]);
            assert_eq!((reader.get("loaded").unwrap(), reader.len().unwrap()), (None, 2));
            assert_eq!(reader.plan_prune(PruneLimits::default()).unwrap().len(), 2);
        }
        assert_eq!(readers[2].remove_expired().unwrap(), 2);
    }
}

#[test]
fn writes_remove_what_has_outlived_a_later_ttl_behind_any_number_of_lasting_entries() {
    let rig = rig(TokenCache::builder());
    (0..100).for_each(|key| rig.cache.insert_with_ttl(key.to_string(), "", Ttl::Never).unwrap());
    (100..200).for_each(|key| rig.cache.insert(key.to_string(), "").unwrap());
    rig.clock.advance(secs(10));
    let later = rig.reopen(TokenCache::builder().ttl(secs(10)));
    (0..15).for_each(|_| later.insert("new", "").unwrap());
    assert_eq!(rig.ask::<u32>("SELECT count(*) FROM entries"), 101);
}

#[test]
fn correcting_a_fast_clock_ends_the_entries_that_have_a_lifetime() {
    let rig = rig(TokenCache::builder());
    let present = rig.clock.wall();
    rig.clock.set_wall(present + secs(YEAR));
    rig.cache.insert_with_ttl("mortal", "", secs(60)).unwrap();
    rig.cache.insert("lasting", "").unwrap();
    rig.clock.set_wall(present);
    assert_eq!(
        ["mortal", "lasting"].map(|key| rig.cache.ttl_of(key).unwrap()),
        [None, Some(Ttl::Never)]
    );
    rig.cache.insert("new", "").unwrap();
    assert_eq!(rig.ask::<String>(ROWS), "lasting new");
}

#[test]
fn a_clock_that_was_never_set_costs_misses_and_no_entries() {
    let rig = rig(TokenCache::builder().ttl(secs(60)));
    rig.cache.insert("k", "").unwrap();
    rig.clock.set_wall(std::time::UNIX_EPOCH + secs(600));
    assert_eq!((rig.cache.get("k").unwrap(), rig.cache.remove_expired().unwrap()), (None, 0));
    rig.cache.insert("new", "").unwrap();
    assert_eq!(rig.ask::<String>(ROWS), "k new");
}

#[test]
fn removal_by_prefix_takes_what_only_another_cache_sees() {
    for builder in [TokenCache::builder().ttl(secs(1)), TokenCache::builder().version(2)] {
        let rig = rig(TokenCache::builder());
        rig.cache.insert("user:1", "").unwrap();
        rig.clock.advance(secs(1));
        let other = rig.reopen(builder);
        assert_eq!((other.remove_prefix("user:").unwrap(), rig.cache.len().unwrap()), (0, 0));
    }
}
