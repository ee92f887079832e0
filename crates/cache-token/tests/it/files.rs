//! Files that are another user's, cannot be written, or are replaced.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use cache_token::{TokenCache, TokenError};
use rustix::process::{Uid, geteuid};

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Root may write anywhere, so under root the thread becomes another user.
fn unprivileged<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let demoted = || {
        if geteuid().is_root() {
            rustix::thread::set_thread_uid(Uid::from_raw(65_534)).unwrap();
        }
        work()
    };
    std::thread::scope(|scope| scope.spawn(demoted).join().unwrap())
}

fn write(path: &Path, key: &str, value: &str) -> TokenCache {
    let cache = TokenCache::open(path).unwrap();
    cache.insert(key, value).unwrap();
    cache
}

fn read_only(path: &Path) -> Result<TokenCache, TokenError> {
    TokenCache::builder().path(path).read_only(true).open()
}

fn names(dir: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        dir.read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_folder_that_cannot_be_written_is_read_with_or_without_a_wal() {
    let [source, shipped] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let open = write(&source.path().join("c.db"), "k", "v");
    let copy = |from, to| fs::copy(source.path().join(from), shipped.path().join(to)).unwrap();
    copy("c.db", "with.db");
    copy("c.db-wal", "with.db-wal");
    drop(open);
    copy("c.db", "odd ?%#.db");
    for name in names(shipped.path()) {
        set_mode(&shipped.path().join(name), 0o644);
    }
    set_mode(shipped.path(), 0o555);
    for name in ["with.db", "odd ?%#.db"] {
        let read = || read_only(&shipped.path().join(name))?.get("k");
        assert_eq!(unprivileged(read).unwrap(), Some("v".into()), "{name}");
    }
    set_mode(shipped.path(), 0o700);
}

#[test]
fn a_reader_that_cannot_write_the_file_leaves_nothing_and_follows_the_owner() {
    let dir = tempfile::tempdir().unwrap();
    let path = &dir.path().join("c.db");
    write(path, "k", "1");
    set_mode(dir.path(), 0o777);
    set_mode(path, 0o444);
    let guest = unprivileged(|| read_only(path)).unwrap();
    let read = || unprivileged(|| guest.get("k")).unwrap().unwrap();
    assert_eq!((read(), names(dir.path())), (b"1".to_vec(), vec!["c.db".to_owned()]));
    set_mode(path, 0o644);
    write(path, "k", &"2".repeat(5_000));
    assert_eq!(read().len(), 5_000);
    let owner = write(path, "k", "3");
    assert_eq!(read(), b"3");
    owner.insert("k", "4").unwrap();
    assert_eq!(read(), b"4");
}

#[test]
fn a_scan_without_locks_says_when_the_owner_has_changed_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = &dir.path().join("c.db");
    write(path, "k", "1");
    set_mode(path, 0o644);
    set_mode(dir.path(), 0o555);
    let guest = unprivileged(|| read_only(path)).unwrap();
    set_mode(dir.path(), 0o755);
    let scanned = guest.scan(|_| {
        write(path, "new", &"2".repeat(50_000)).flush().map(|()| {
            let file = fs::File::options().write(true).open(path).unwrap();
            file.set_modified(std::time::UNIX_EPOCH).unwrap();
        })
    });
    assert!(matches!(scanned, Err(TokenError::Changed { .. })), "{scanned:?}");
    assert_eq!(guest.len().unwrap(), 2);
}

#[test]
fn a_file_renamed_over_an_open_one_opens_with_its_own_contents() {
    for is_still_open in [true, false] {
        let dir = tempfile::tempdir().unwrap();
        let [path, new] = ["c.db", "new.db"].map(|name| dir.path().join(name));
        let old = write(&path, "old", "1");
        write(&new, "new", "2");
        fs::rename(&new, &path).unwrap();
        assert!(matches!(old.get("old"), Err(TokenError::Deleted { .. })));
        let old = is_still_open.then_some(old);
        assert!(read_only(&path).unwrap_err().to_string().contains("it was replaced"));
        let cache = write(&path, "later", "3");
        drop(old);
        assert!(names(dir.path()).iter().any(|name| name.starts_with("c.db-wal.displaced-")));
        for cache in [TokenCache::open(&path).unwrap(), cache] {
            assert_eq!(cache.keys().unwrap(), ["later".into(), "new".into()]);
            assert_eq!(cache.verify().unwrap().faults, [""; 0]);
        }
    }
}

#[test]
fn a_copy_of_the_file_with_its_wal_and_their_attributes_is_whole() {
    let dir = tempfile::tempdir().unwrap();
    let _open = write(&dir.path().join("a/c.db"), "k", "v");
    assert!(
        std::process::Command::new("cp")
            .args(["-a", "a", "b"])
            .current_dir(&dir)
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(
        TokenCache::open(dir.path().join("b/c.db")).unwrap().get("k").unwrap(),
        Some("v".into())
    );
}

#[test]
fn a_wal_that_another_program_has_written_to_since_the_replacement_is_kept() {
    let dir = tempfile::tempdir().unwrap();
    let [path, new, wal] = ["c.db", "new.db", "c.db-wal"].map(|name| dir.path().join(name));
    let _old = write(&path, "old", "1");
    write(&new, "new", "2");
    fs::rename(&new, &path).unwrap();
    // Files' times have coarse steps.
    std::thread::sleep(std::time::Duration::from_millis(30));
    std::io::Write::write_all(&mut fs::File::options().append(true).open(&wal).unwrap(), b"0")
        .unwrap();
    assert!(TokenCache::open(&path).unwrap_err().to_string().contains("close the other program"));
    assert!(wal.exists());
}

#[test]
fn opening_sweeps_only_leases_from_their_folder() {
    let dir = tempfile::tempdir().unwrap();
    let leases = dir.path().join("c.db-leases");
    fs::create_dir(&leases).unwrap();
    for name in ["mine.lock", &format!("{:032x}.lock", 7)] {
        fs::write(leases.join(name), "").unwrap();
    }
    write(&dir.path().join("c.db"), "k", "v");
    assert_eq!(names(&leases), ["mine.lock"]);
}

/// The modes of `path` and of all that is in it.
fn modes(path: &Path) -> std::collections::BTreeSet<u32> {
    let inner = path.read_dir().into_iter().flatten().flat_map(|item| modes(&item.unwrap().path()));
    inner.chain([path.metadata().unwrap().permissions().mode() & 0o777]).collect()
}

#[test]
fn new_files_and_folders_are_private_unless_asked() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("usual"))
        .and(fs::write(dir.path().join("usual/file"), ""))
        .unwrap();
    for (private, expected) in
        [(true, [0o600, 0o700].into()), (false, modes(&dir.path().join("usual")))]
    {
        let folder = dir.path().join(private.to_string());
        let cache =
            TokenCache::builder().path(folder.join("c.db")).private(private).open().unwrap();
        cache.get_or_create_token("word").unwrap();
        cache.insert("raw", [255]).and(cache.insert_data("json", &1)).unwrap();
        cache.export_entries(folder.join("export"), cache_token::Format::Json).unwrap();
        let during_load = || {
            assert_eq!(names(&folder), ["c.db", "c.db-leases", "c.db-shm", "c.db-wal", "export"]);
            assert_eq!(modes(&folder), expected);
            ""
        };
        cache.get_or_insert_with("k", during_load).unwrap();
    }
}

#[test]
fn a_file_that_exists_keeps_its_permissions() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("c.db");
    write(&path, "k", "v");
    set_mode(&path, 0o640);
    let cache = write(&path, "k", "w");
    cache.compact().unwrap();
    assert_eq!(
        [modes(&path), modes(&dir.path().join("c.db-wal"))],
        [[0o640].into(), [0o640].into()]
    );
}

#[test]
fn a_killed_writers_wal_is_kept_when_its_database_is_copied_in_place() {
    for has_short_mark in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let [path, copy, wal] = ["c.db", "copy", "c.db-wal"].map(|name| dir.path().join(name));
        let mut writer = test_support::Child::spawn("write 1", &path);
        writer.hear();
        writer.tell();
        (0..100).for_each(|_| _ = writer.hear());
        drop(writer);
        // As an overlay does for a `chmod`. Files' times have coarse steps.
        std::thread::sleep(std::time::Duration::from_millis(30));
        fs::copy(&path, &copy).unwrap();
        fs::File::open(&copy)
            .unwrap()
            .set_modified(path.metadata().unwrap().modified().unwrap())
            .unwrap();
        fs::rename(&copy, &path).unwrap();
        if has_short_mark {
            // An overlay also keeps the inode's number.
            let name = "user.cache-token.database";
            let mut mark = [0; 40];
            rustix::fs::getxattr(&wal, name, &mut mark[..]).unwrap();
            let inode = std::os::unix::fs::MetadataExt::ino(&path.metadata().unwrap());
            mark[16..24].copy_from_slice(&inode.to_le_bytes());
            rustix::fs::setxattr(&wal, name, &mark[..32], rustix::fs::XattrFlags::empty()).unwrap();
        }
        crate::harness::assert_filled(&TokenCache::open(&path).unwrap(), 1, 100);
    }
}
