//! Entries that are compressed.

use std::fs;
use std::io::{Read, Write};

use cache_disk::{DiskCache, FileState};

use crate::harness::{Rig, rig};

fn text(length: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(length as u64);
    std::iter::repeat_with(|| rng.u8(b'a'..b'e')).take(length).collect()
}

fn streamed(disk: &DiskCache, key: &str) -> Option<Vec<u8>> {
    let (mut reader, mut bytes) = (disk.reader(key).unwrap()?, Vec::new());
    let length = reader.remaining();
    assert_eq!((reader.read_to_end(&mut bytes).unwrap() as u64, reader.remaining()), (length, 0));
    Some(bytes)
}

#[test]
fn every_way_of_writing_is_read_in_every_way_with_or_without_the_option() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder().compress(true));
    let plain = DiskCache::open(dir).unwrap();
    for length in [0, 1, 100, 20_000, 600_000] {
        let value = text(length);
        disk.insert("inserted", &value).unwrap();
        disk.remove("loaded").unwrap();
        disk.get_or_insert_with("loaded", || value.clone()).unwrap();
        let mut writer = disk.writer("streamed").unwrap();
        value.chunks(7_000).for_each(|chunk| writer.write_all(chunk).unwrap());
        writer.commit().unwrap();
        for key in ["inserted", "loaded", "streamed"] {
            assert!(
                plain.get(key).unwrap() == Some(value.clone())
                    && streamed(&plain, key) == Some(value.clone())
            );
            let file = disk.inspect_key(key).unwrap().unwrap();
            assert!(
                matches!(file.state(), FileState::Live(info) if info.value_bytes == length as u64)
            );
            assert!(file.bytes() < length as u64 / 2 + 100);
        }
    }
}

#[test]
fn the_limit_counts_compressed_bytes_and_noise_is_stored_as_it_is() {
    let Rig { disk, .. } = &rig(DiskCache::builder().compress(true).max_bytes(10_000));
    disk.insert("zeros", vec![0; 1 << 20]).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = std::iter::repeat_with(|| rng.u8(..)).take(20_000).collect();
    disk.insert("noise", &noise[..1_000]).unwrap();
    assert_eq!(fs::read(disk.path_of("noise")).unwrap().len(), 56 + 5 + 1_000);
    assert!(disk.insert("noise", &noise).is_err());
    assert_eq!(disk.keys().unwrap(), ["noise", "zeros"]);
}

#[test]
fn any_flipped_bit_or_cut_is_a_miss() {
    let Rig { disk, .. } = &rig(DiskCache::builder().compress(true));
    disk.insert("k", text(200)).unwrap();
    let whole = fs::read(disk.path_of("k")).unwrap();
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        for damaged in [&flipped[..], &whole[..at]] {
            fs::write(disk.path_of("k"), damaged).unwrap();
            assert_eq!(streamed(disk, "k"), None);
            fs::write(disk.path_of("k"), damaged).unwrap();
            assert_eq!(disk.get("k").unwrap(), None);
        }
    }
}
