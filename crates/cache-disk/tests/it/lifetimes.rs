//! Settings and clocks that change between a write and a read.

use std::time::UNIX_EPOCH;

use cache_disk::{Clock, DiskCache, Store, Ttl};

use crate::harness::{Rig, files, rig, secs};

const YEAR: u64 = 365 * 86_400;

#[test]
fn a_readers_ttl_ends_all_but_the_lifetimes_that_a_write_named() {
    for earlier in [Ttl::Never, secs(YEAR).into()] {
        let rig = rig(DiskCache::builder().ttl(earlier));
        let disk = &rig.disk;
        disk.insert("bytes", "").unwrap();
        disk.insert_data("data", &1).unwrap();
        disk.get_or_insert_with("loaded", || "").unwrap();
        disk.writer("streamed").unwrap().commit().unwrap();
        disk.insert_with_ttl("named", "", secs(100)).unwrap();
        disk.insert_with_ttl("never", "", Ttl::Never).unwrap();
        rig.clock.advance(secs(9));
        let later = rig.reopen(DiskCache::builder().ttl(secs(10)));
        assert_eq!(
            (later.len().unwrap(), later.ttl_of("data").unwrap()),
            (6, Some(secs(1).into()))
        );
        rig.clock.advance(secs(1));
        assert_eq!(later.plan_prune().unwrap().len(), 4);
        assert_eq!(later.get("bytes").unwrap(), None);
        assert_eq!(later.keys().unwrap(), ["named", "never"]);
    }
}

#[test]
fn a_longer_ttl_prolongs_no_entry() {
    let rig = rig(DiskCache::builder().ttl(secs(10)));
    rig.disk.insert("k", "").unwrap();
    rig.clock.advance(secs(10));
    assert_eq!(rig.reopen(DiskCache::builder().ttl(secs(99))).get("k").unwrap(), None);
}

#[test]
fn correcting_a_fast_clock_ends_the_entries_that_have_a_lifetime() {
    let Rig { disk, clock, dir } = &rig(DiskCache::builder());
    let present = clock.wall();
    clock.set_wall(present + secs(YEAR));
    for key in ["read", "unread"] {
        disk.insert_with_ttl(key, "", secs(60)).unwrap();
    }
    disk.insert("lasting", "").unwrap();
    clock.set_wall(present);
    assert_eq!(disk.get("read").unwrap(), None);
    assert!(Store::get(disk, "lasting").unwrap().unwrap().age > Some(secs(YEAR)));
    (0..20).for_each(|_| disk.insert("new", "").unwrap());
    assert_eq!(files(dir.path(), "entry").len(), 2);
}

#[test]
fn a_clock_that_was_never_set_costs_misses_and_no_entries() {
    let Rig { disk, clock, .. } = &rig(DiskCache::builder().ttl(secs(60)));
    let present = clock.wall();
    disk.insert("k", "").unwrap();
    clock.set_wall(UNIX_EPOCH + secs(600));
    assert_eq!((disk.get("k").unwrap(), disk.prune().unwrap()), (None, vec![]));
    clock.set_wall(present);
    assert!(disk.contains_key("k").unwrap());
}

#[test]
fn removal_by_prefix_takes_the_entries_of_every_version() {
    let rig = rig(DiskCache::builder());
    rig.disk.insert("user:1", "").unwrap();
    assert_eq!(rig.reopen(DiskCache::builder().version(2)).remove_prefix("user:").unwrap(), 0);
    assert!(rig.disk.is_empty().unwrap());
}
