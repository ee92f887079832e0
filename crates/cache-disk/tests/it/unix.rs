//! Links, permissions and a lack of space.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use cache_disk::DiskCache;
use tempfile::tempdir;

use crate::harness::{Child, Rig, files, rig};

pub(crate) fn child(role: &str, dir: &Path) {
    let fails_with = |result: Result<(), cache_disk::DiskError>, cause: &str| {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains(dir.to_str().unwrap()), "{error}");
    };
    let disk = DiskCache::open(dir).unwrap();
    if role == "cramped" {
        fails_with(disk.insert("k", vec![0; 100_000]), "File too large");
        disk.insert("small", "v").unwrap();
    } else {
        #[cfg(target_os = "linux")]
        if rustix::process::geteuid().is_root() {
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65_534)).unwrap();
        }
        fails_with(disk.insert("k", "new"), "Permission denied");
        fails_with(DiskCache::open(dir.join("inner")).map(drop), "Permission denied");
    }
    assert_eq!(disk.get("k").unwrap(), Some("old".into()));
}

#[test]
fn a_write_that_runs_out_of_space_names_the_cause_and_loses_nothing() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder());
    disk.insert("k", "old").unwrap();
    let mut limited = Command::new("sh");
    limited
        .args(["-c", r#"trap "" XFSZ; ulimit -f 16; exec "$0" "$@""#])
        .arg(std::env::current_exe().unwrap());
    assert_eq!(Child::spawn_with(limited, "cramped", dir.path()).hear(), "done");
    assert_eq!(files(&dir.path().join(".cache-disk"), "tmp"), []);
    disk.insert("k", vec![0; 100_000]).unwrap();
}

#[test]
fn a_read_only_directory_refuses_writes_by_name_and_still_serves() {
    let Rig { disk, dir, .. } = &rig(DiskCache::builder());
    disk.insert("k", "old").unwrap();
    let set_mode =
        |path: &Path, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    set_mode(&disk.path_of("k"), 0o444);
    set_mode(dir.path(), 0o555);
    assert_eq!(Child::spawn("unprivileged", dir.path()).hear(), "done");
    set_mode(dir.path(), 0o700);
}

#[test]
fn files_are_private_unless_asked() {
    let parent = tempdir().unwrap();
    fs::write(parent.path().join("usual"), "").unwrap();
    let mode = |path: &Path| path.metadata().unwrap().mode() & 0o777;
    for (private, expected) in [(true, 0o600), (false, mode(&parent.path().join("usual")))] {
        let disk = DiskCache::builder()
            .dir(parent.path().join(private.to_string()))
            .private(private)
            .open()
            .unwrap();
        disk.insert("k", "v").unwrap();
        assert_eq!([mode(&disk.path_of("k")), mode(disk.dir()) & 0o666], [expected; 2]);
    }
    assert_eq!(mode(DiskCache::builder().open().unwrap().dir()), 0o700);
}

#[test]
fn links_and_pipes_under_the_caches_names_are_not_followed() {
    let (Rig { disk, dir, .. }, outside) = (&rig(DiskCache::builder()), &rig(DiskCache::builder()));
    outside.disk.insert("k", "outside").unwrap();
    symlink(outside.disk.path_of("k"), disk.path_of("k")).unwrap();
    assert!(Command::new("mkfifo").arg(disk.path_of("pipe")).status().unwrap().success());
    assert_eq!(
        (disk.get("k").unwrap(), disk.get("pipe").unwrap(), disk.len().unwrap()),
        (None, None, 0)
    );
    disk.clear().unwrap();
    disk.insert("k", "inside").unwrap();

    let work = dir.path().join(".cache-disk");
    fs::remove_dir_all(&work).unwrap();
    symlink(outside.dir.path().join(".cache-disk"), &work).unwrap();
    for result in [disk.insert("k", "v"), disk.clear(), DiskCache::open(dir).map(drop)] {
        assert!(result.unwrap_err().to_string().contains("symbolic link"));
    }
    assert_eq!(outside.disk.get("k").unwrap(), Some("outside".into()));
    assert!(outside.dir.path().join(".cache-disk/journal").exists());
}
