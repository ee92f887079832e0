//! The file of a saved cache: what is refused, and what a failed save leaves.

use std::fs;
use std::path::{Path, PathBuf};

use cache_tier::{Cache, Persist, PersistErrorKind as Kind};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

fn saved<V: Clone + Serialize + DeserializeOwned>(
    values: impl IntoIterator<Item = V>,
) -> (TempDir, PathBuf) {
    let (dir, cache) = (TempDir::new().unwrap(), Cache::new(1_000));
    let path = dir.path().join("saved");
    cache.insert_many((0_u64..).zip(values));
    cache.save(&path).unwrap();
    (dir, path)
}

/// Checks that the restore fails, names the file, and stores nothing.
fn refusal<V: Clone + Serialize + DeserializeOwned>(path: &Path) -> (Kind, String) {
    let cache: Cache<u64, V> = Cache::new(1_000);
    let error = cache.restore(path).unwrap_err();
    assert!(cache.is_empty() && error.to_string().contains(path.to_str().unwrap()));
    (error.kind(), error.to_string())
}

#[test]
fn a_missing_file_and_an_empty_cache_restore_nothing() {
    let (dir, path) = saved::<u8>([]);
    for path in [path, dir.path().join("no/such/file")] {
        assert_eq!(Cache::<u64, u8>::new(1).restore(path).unwrap(), 0);
    }
}

#[test]
fn any_changed_byte_and_any_other_length_is_refused() {
    let (_dir, path) = saved([1_u8, 2, 3]);
    let whole = fs::read(&path).unwrap();
    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 1 << (at % 8);
        for bytes in [&changed, &whole[..at], &[&whole, &whole[..=at]].concat()] {
            fs::write(&path, bytes).unwrap();
            let is_ours = bytes.starts_with(b"CSSV");
            assert_eq!(refusal::<u8>(&path).0, if is_ours { Kind::Damaged } else { Kind::Foreign });
        }
    }
}

#[test]
fn a_block_that_is_lost_or_repeated_is_refused() {
    let (_dir, path) = saved(vec!["x".repeat(70_000); 4]);
    let whole = fs::read(&path).unwrap();
    let end_of =
        |at: usize| at + 16 + u32::from_le_bytes(*whole[at..].first_chunk().unwrap()) as usize;
    let (second, third) = (end_of(8), end_of(end_of(8)));
    for (until, from) in [(second, third), (third, second), (third, whole.len() - 16)] {
        fs::write(&path, [&whole[..until], &whole[from..]].concat()).unwrap();
        assert_eq!(refusal::<String>(&path).0, Kind::Damaged);
    }
}

#[test]
fn a_later_format_and_a_directory_are_named_as_such() {
    let (dir, path) = saved([0_u8]);
    fs::write(&path, b"CSSV\x03\x00\xfc\xff").unwrap();
    assert_eq!(refusal::<u8>(&path).0, Kind::LaterFormat);
    assert!(refusal::<u8>(dir.path()).1.ends_with("it is not a regular file"));
    let error = Cache::<u8, u8>::new(1).save(dir.path()).unwrap_err();
    assert!(error.to_string().ends_with("it is not a regular file"));
}

macro_rules! user_with {
    ($module:ident: $($field:ident),*) => {
        mod $module {
            #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
            pub(super) struct User { $($field: u8),* }
        }
    };
}
user_with!(first: id, age);
user_with!(moved: age, id);
user_with!(fewer: id);
user_with!(more: id, age, height);

#[test]
fn another_type_is_refused_even_if_its_values_would_fit() {
    let (_dir, path) = saved([1_u32]);
    let (kind, message) = refusal::<u64>(&path);
    assert_eq!(kind, Kind::OtherType);
    assert!(message.ends_with("holds a `Cache<u64, u32>`, and this is a `Cache<u64, u64>`"));
    assert_eq!(Cache::<i64, u32>::new(1).restore(path).unwrap_err().kind(), Kind::OtherType);
}

#[test]
fn a_type_may_move_to_another_module_but_not_change_its_fields() {
    let (_dir, path) = saved([first::User::default()]);
    assert_eq!(Cache::<u64, moved::User>::new(1).restore(&path).unwrap(), 1);
    assert!(refusal::<fewer::User>(&path).1.contains("unknown field in `User`"));
    assert!(refusal::<more::User>(&path).1.contains("height"));
}

#[test]
fn a_failed_save_leaves_the_old_file_and_nothing_else() {
    let (dir, path) = saved([std::time::UNIX_EPOCH]);
    let (before, cache) = (fs::read(&path).unwrap(), Cache::new(1));
    cache.insert(0_u64, std::time::UNIX_EPOCH - test_support::secs(1));
    assert_eq!(cache.save(&path).unwrap_err().kind(), Kind::Encode);
    assert_eq!((fs::read(&path).unwrap(), dir.path().read_dir().unwrap().count()), (before, 1));
}

#[test]
fn a_type_that_cannot_be_restored_fails_at_the_save() {
    #[derive(Clone, Serialize, serde::Deserialize)]
    #[serde(untagged)]
    enum Wide {
        Number(u128),
    }
    let (dir, cache) = (TempDir::new().unwrap(), Cache::new(1));
    cache.insert(0_u8, Wide::Number(u128::MAX));
    assert_eq!(cache.save(dir.path().join("saved")).unwrap_err().kind(), Kind::Encode);
}

#[test]
fn a_save_creates_directories_and_takes_the_longest_name() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("a/b").join("n".repeat(255));
    Cache::<u8, u8>::new(1).save(&path).unwrap();
    assert!(path.is_file());
}

#[cfg(unix)]
#[test]
fn a_save_keeps_a_link_and_the_permissions() {
    use std::os::unix::fs::{PermissionsExt, symlink};

    let (dir, path) = saved([1_u8]);
    let (link, mode) = (dir.path().join("link"), || path.metadata().unwrap().permissions().mode());
    assert_eq!(mode() & 0o777, 0o600);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&path, &link).unwrap();
    let empty = Cache::<u64, u8>::new(1);
    empty.save(&link).unwrap();
    assert_eq!(
        (link.is_symlink(), mode() & 0o777, empty.restore(&path).unwrap()),
        (true, 0o640, 0)
    );
}

#[test]
fn a_type_that_has_gained_an_optional_field_is_a_miss() {
    #[derive(Clone, Serialize, serde::Deserialize)]
    struct User {
        id: u8,
        age: u8,
        nickname: Option<String>,
    }
    let (_dir, path) = saved(vec![first::User::default(); 3]);
    assert_eq!(Cache::<u64, User>::new(9).restore(&path).unwrap(), 0);
}

#[test]
fn a_key_that_comes_back_as_another_is_left_out() {
    #[derive(Clone, Hash, PartialEq, Eq, Serialize, serde::Deserialize)]
    struct Request(u8, #[serde(skip)] &'static str);
    let (dir, cache) = (TempDir::new().unwrap(), Cache::new(9));
    cache.insert_many([(Request(1, "secret"), 1_u8), (Request(2, ""), 2)]);
    cache.save(dir.path().join("saved")).unwrap();
    let restored = Cache::<Request, u8>::new(9);
    assert_eq!(restored.restore(dir.path().join("saved")).unwrap(), 1);
    assert_eq!([1, 2].map(|path| restored.get(&Request(path, ""))), [None, Some(2)]);
}

#[test]
fn a_field_that_is_written_and_never_read_costs_no_entry() {
    #[derive(Clone, Serialize, serde::Deserialize)]
    struct Page {
        id: u8,
        #[serde(skip_deserializing)]
        links: Vec<u8>,
    }
    let (_dir, path) = saved(vec![Page { id: 1, links: vec![2] }; 150]);
    assert_eq!(Cache::<u64, Page>::new(999).restore(&path).unwrap(), 150);
}
