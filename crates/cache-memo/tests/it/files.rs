//! The option `files`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use cache_memo::{SharedCache, memoize};
use futures_lite::future::block_on;
use tempfile::TempDir;

use crate::{run, runs};

fn file_with(text: &str) -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("input");
    fs::write(&path, text).unwrap();
    (dir, path)
}

fn read(path: &Path) -> Option<String> {
    run();
    fs::read_to_string(path).ok()
}

#[memoize(files = [path], max_bytes = 1 << 20)]
fn text(path: &Path) -> Option<String> {
    read(path)
}

#[test]
fn an_edit_is_noticed_though_it_keeps_the_length_and_the_time() {
    let (_dir, path) = file_with("0");
    let modified = path.metadata().unwrap().modified().unwrap();
    for digit in ["1", "2", "3", "1", "2", "3"] {
        fs::write(&path, digit).unwrap();
        File::options().write(true).open(&path).unwrap().set_modified(modified).unwrap();
        assert_eq!([text(&path).unwrap(), text(&path).unwrap()], [digit; 2]);
    }
}

#[test]
fn the_same_contents_in_a_new_file_are_a_hit() {
    let (_dir, path) = file_with("same");
    assert_eq!(runs(|| [text(&path), text(&path)]), 1);
    fs::remove_file(&path).unwrap();
    fs::write(&path, "same").unwrap();
    assert_eq!(runs(|| text(&path)), 0);
}

#[test]
fn a_result_is_not_kept_if_a_file_changed_while_the_body_ran() {
    #[memoize(files = [path], skip(before, after))]
    fn racing(path: &Path, before: Option<&str>, after: Option<&str>) -> String {
        let write = |text: Option<&str>| text.map(|text| fs::write(path, text).unwrap());
        write(before);
        let seen = fs::read_to_string(path).unwrap();
        write(after);
        seen
    }
    for after in [None, Some("a")] {
        let (_dir, path) = file_with("a");
        assert_eq!(racing(&path, Some("b"), after), "b");
        fs::write(&path, "a").unwrap();
        assert_eq!(racing(&path, None, None), "a");
    }
}

#[test]
fn a_result_for_a_missing_file_lasts_until_it_appears() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("later");
    assert_eq!(runs(|| assert_eq!([text(&path), text(&path)], [None, None])), 1);
    fs::write(&path, "").unwrap();
    assert_eq!(text(&path).unwrap(), "");
}

#[cfg(unix)]
#[test]
fn nothing_is_cached_for_what_cannot_be_read() {
    #[memoize(files = [path])]
    fn count(path: &Path) -> u64 {
        read(path).map_or(0, |text| text.len() as u64)
    }
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(".", dir.path().join("loop")).unwrap();
    for path in [dir.path(), Path::new("/dev/null")] {
        assert_eq!(runs(|| [count(path), count(path)]), 2);
    }
    assert!(count::cache().is_empty());
}

#[test]
fn a_directory_stands_for_all_that_is_under_it() {
    let dir = tempfile::tempdir().unwrap();
    let inner = dir.path().join("inner");
    let changes: [&dyn Fn() -> std::io::Result<()>; 5] = [
        &|| Ok(()),
        &|| fs::create_dir(&inner),
        &|| fs::write(inner.join("a"), "1"),
        &|| fs::write(inner.join("a"), "2"),
        &|| fs::rename(inner.join("a"), inner.join("b")),
    ];
    for change in changes {
        change().unwrap();
        assert_eq!(runs(|| [text(dir.path()), text(dir.path())]), 1);
    }
}

#[test]
fn the_list_may_be_an_argument_computed_or_of_several_types() {
    #[memoize(files = paths)]
    fn given(paths: Vec<PathBuf>) -> Vec<Option<String>> {
        paths.into_iter().map(|path| read(&path)).collect()
    }
    #[memoize(files = names.iter().map(|name| dir.join(name)))]
    fn computed(dir: &Path, names: &[&str]) -> Option<String> {
        read(&dir.join(names[0]))
    }
    #[memoize(files = ["Cargo.toml", dir, format!("{dir}/input")], key: u8 = 0)]
    fn mixed(dir: String) -> Option<String> {
        read(&PathBuf::from(dir).join("input"))
    }
    let (dir, path) = file_with("");
    let all = || {
        let name = dir.path().to_str().unwrap().into();
        [given(vec![path.clone()]).remove(0), computed(dir.path(), &["input"]), mixed(name)]
    };
    for contents in ["one", "two"] {
        fs::write(&path, contents).unwrap();
        assert_eq!(runs(|| assert_eq!(all().map(Option::unwrap), [contents; 3])), 3);
        assert_eq!(runs(all), 0);
    }
}

#[test]
fn the_helpers_take_a_skipped_argument_that_names_a_file() {
    #[memoize(skip(dir, _log), files = [format!("{dir}/input")])]
    fn count(dir: &str, _log: u8) -> u64 {
        assert!(Path::new(dir).is_dir());
        run()
    }
    let (dir, _) = file_with("");
    let dir = dir.path().to_str().unwrap();
    assert_eq!([count(dir, 0), count::refresh(dir, 1), count(dir, 2)], [1, 2, 2]);
    assert_eq!(count::cache().get(&count::cache_key(dir)), Some(2));
    assert!(count::invalidate(dir));
    assert_eq!(count(dir, 0), 3);
}

#[test]
fn every_kind_of_function_follows_its_files() {
    static SHARED: LazyLock<SharedCache> = LazyLock::new(|| SharedCache::new(10));
    struct Template(PathBuf);
    impl Template {
        #[memoize(skip(self), files = [self.0], cache = SHARED, helpers)]
        fn method(&self) -> Option<String> {
            read(&self.0)
        }
    }
    #[memoize(files = [path])]
    async fn awaited(path: PathBuf) -> Option<String> {
        futures_lite::future::yield_now().await;
        read(&path)
    }
    #[memoize(files = [path], timeout = "1m", on_timeout = None)]
    fn apart(path: &Path) -> Option<String> {
        read(path)
    }
    let (_dir, path) = file_with("");
    for contents in ["one", "two", "two"] {
        fs::write(&path, contents).unwrap();
        let all = [Template(path.clone()).method(), block_on(awaited(path.clone())), apart(&path)];
        assert_eq!(all.map(Option::unwrap), [contents; 3]);
    }
    assert_eq!([SHARED.len(), awaited::cache().len(), apart::cache().len()], [2; 3]);
}
