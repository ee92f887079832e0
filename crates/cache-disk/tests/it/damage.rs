//! Files that are not as they were written.

use std::fs;
use std::io::Read;

use cache_disk::{DiskCache, PruneReason};

use crate::harness::{Rig, rig};

#[test]
fn any_flipped_bit_or_changed_length_is_a_counted_miss_that_removes_the_file() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    disk.insert("key", "value").unwrap();
    let (path, whole) = (disk.path_of("key"), fs::read(disk.path_of("key")).unwrap());
    let flipped = (0..whole.len() * 8).map(|bit| {
        let mut bytes = whole.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    });
    let cut = (0..whole.len()).map(|len| whole[..len].to_vec());
    let cases: Vec<_> = flipped.chain(cut).chain([[&whole[..], &[0]].concat()]).collect();
    for bytes in &cases {
        for read in [
            |disk: &DiskCache| disk.get("key").unwrap().is_some(),
            |disk: &DiskCache| disk.reader("key").unwrap().is_some(),
        ] {
            fs::write(&path, bytes).unwrap();
            assert!(!read(disk) && !path.exists(), "{bytes:?}");
        }
    }
    let (stats, reads) = (disk.stats(), cases.len() as u64 * 2);
    assert_eq!((stats.damaged, stats.misses, stats.hits), (reads, reads, 0));
    disk.insert("key", "again").unwrap();
    assert_eq!(disk.get("key").unwrap(), Some("again".into()));
}

#[test]
fn a_whole_file_under_another_name_is_a_miss() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    disk.insert("a", "v").unwrap();
    fs::copy(disk.path_of("a"), disk.path_of("b")).unwrap();
    assert_eq!((disk.get("b").unwrap(), disk.keys().unwrap()), (None, vec!["a".into()]));
}

#[test]
fn a_later_format_is_a_miss_and_is_kept() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    fs::write(disk.path_of("k"), b"CSDE\x02\x00\xfd\xff anything").unwrap();
    assert_eq!(
        (disk.get("k").unwrap(), disk.prune().unwrap(), disk.stats().damaged),
        (None, vec![], 0)
    );
    assert!(disk.path_of("k").exists());
}

#[test]
fn damage_during_a_stream_ends_it_in_an_error() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    disk.insert("k", vec![1; 100_000]).unwrap();
    let mut reader = disk.reader("k").unwrap().unwrap();
    fs::write(disk.path_of("k"), vec![2; 100_057]).unwrap();
    assert!(reader.read_to_end(&mut Vec::new()).unwrap_err().to_string().contains("checksum"));
}

#[test]
fn a_prune_reports_damaged_files() {
    let Rig { disk, .. } = &rig(DiskCache::builder());
    disk.insert("k", "v").unwrap();
    fs::write(disk.path_of("k"), "junk").unwrap();
    let pruned = disk.prune().unwrap().remove(0);
    assert_eq!((pruned.key, pruned.bytes, pruned.reason), (None, 4, PruneReason::Damaged));
}

#[test]
fn a_deleted_directory_is_an_empty_cache_that_carries_on() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder().max_entries(2));
    for round in ["a", "b"] {
        (0..2).for_each(|key| disk.insert(format!("{round}{key}"), "v").unwrap());
        assert_eq!(disk.len().unwrap(), 2);
        fs::remove_dir_all(dir).unwrap();
        assert_eq!(
            (disk.get("a0").unwrap(), disk.len().unwrap(), disk.remove("a0").unwrap()),
            (None, 0, false)
        );
        disk.clear().unwrap();
    }
}

#[test]
fn a_damaged_journal_does_not_loosen_the_limits() {
    let rig = rig(DiskCache::builder().max_entries(3));
    let other = rig.reopen(DiskCache::builder().max_entries(3));
    for length in 0..70 {
        rig.disk.insert(format!("a{length}"), "v").unwrap();
        fs::write(rig.dir.path().join(".cache-disk/journal"), vec![length; length.into()]).unwrap();
        other.insert(format!("b{length}"), "v").unwrap();
        assert!(other.len().unwrap() <= 3);
    }
}

#[test]
fn a_users_file_that_is_named_like_an_entry_is_spared_and_damaged_entries_are_not() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder().max_entries(2));
    let contents: [&[u8]; 5] =
        [b"", b"C", b"my notes", b"CSDE is the title of these notes", &[0; 500]];
    let users = |index: usize| dir.path().join(format!("{index:032x}.entry"));
    (0..5).for_each(|index| fs::write(users(index), contents[index]).unwrap());
    for key in ["a", "b", "flipped", "cut"] {
        disk.insert(key, "value").unwrap();
    }
    let mut flipped = fs::read(disk.path_of("flipped")).unwrap();
    flipped[1] ^= 4;
    fs::write(disk.path_of("flipped"), flipped).unwrap();
    fs::File::options().write(true).open(disk.path_of("cut")).unwrap().set_len(20).unwrap();
    fs::remove_file(dir.path().join(".cache-disk/journal")).unwrap();
    assert_eq!((disk.inspect().unwrap().count(), disk.prune().unwrap().len()), (2, 2));

    disk.insert("emptied", "value").unwrap();
    fs::write(disk.path_of("emptied"), "").unwrap();
    assert_eq!((disk.len().unwrap(), disk.path_of("emptied").exists()), (0, false));
    disk.clear().and(disk.destroy()).unwrap();
    assert!((0..5).all(|index| fs::read(users(index)).unwrap() == contents[index]));
}
