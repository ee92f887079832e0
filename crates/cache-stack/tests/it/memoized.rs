//! `#[memoize]` with a store.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use cache_stack::{DiskCache, Store, TokenCache, Ttl, memoize};
use serde::Serialize;
use test_support::{Child, child_role, listen, say, secs};

const fn shelf() -> LazyLock<TokenCache> {
    LazyLock::new(|| TokenCache::in_memory().unwrap())
}

#[test]
fn helpers_lifetimes_and_errors_hold_in_the_store() {
    static SHELF: LazyLock<TokenCache> = shelf();
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = SHELF.clone(), ttl = "1h", version = 3)]
    fn run(fails: bool) -> Result<u32, ()> {
        if fails { Err(()) } else { Ok(RUNS.fetch_add(1, SeqCst)) }
    }
    assert_eq!((run(true), run(false), run::refresh(false)), (Err(()), Ok(0), Ok(1)));
    run::cache().memory().clear();
    assert_eq!((run(false), SHELF.len().unwrap()), (Ok(1), 1));
    let key = &Store::keys(&*SHELF, "").unwrap()[0];
    assert!(key.ends_with("/run:3:#false"), "{key}");
    assert!(Store::get(&*SHELF, key).unwrap().unwrap().ttl <= Ttl::from(secs(3600)));
    assert_eq!(
        (run::invalidate(false).unwrap(), SHELF.len().unwrap(), run(false)),
        (true, 0, Ok(2))
    );
}

#[test]
fn types_and_instantiations_do_not_share_results() {
    static SHELF: LazyLock<TokenCache> = shelf();
    struct Narrow;
    struct Wide;
    impl Narrow {
        #[memoize(associated, store = SHELF.clone())]
        fn size(_of: u8) -> usize {
            1
        }
    }
    impl Wide {
        #[memoize(associated, helpers, store = SHELF.clone())]
        fn size(_of: u8) -> usize {
            2
        }
    }
    #[memoize(store = SHELF.clone())]
    fn size<T: Copy + Eq + std::hash::Hash + Serialize + Send + Sync + 'static>(_of: T) -> usize {
        size_of::<T>()
    }
    assert_eq!([Narrow::size(1), Wide::size(1), size(1_u32), size(1_u64)], [1, 2, 4, 8]);
    let keys = Store::keys(&*SHELF, "").unwrap();
    let names: Vec<_> =
        keys.iter().map(|key| key.split_once("share_results/").unwrap().1).collect();
    assert_eq!(names, ["Narrow/size:0:#1", "Wide/size:0:#1", "size<u32>:0:#1", "size<u64>:0:#1"]);
    assert!(Wide::size_invalidate(1).unwrap());
    assert_eq!(SHELF.len().unwrap(), 3);
}

#[test]
fn a_store_that_does_not_open_leaves_the_memory_working() {
    #[memoize(store = DiskCache::open(concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml")))]
    fn fib(n: u64) -> u64 {
        if n < 2 { n } else { fib(n - 1) + fib(n - 2) }
    }
    assert_eq!((fib(80), fib::cache().stats().len()), (23_416_728_348_467_685, 1));
    assert!(fib::invalidate(80).unwrap_err().to_string().contains("could not be opened"));
    assert!(!fib::cache().contains_key(&80));
}

#[test]
fn what_has_no_name_of_its_own_shares_no_stored_result() {
    static SHELF: LazyLock<TokenCache> = shelf();
    #[memoize(skip(f), store = SHELF.clone())]
    fn apply<F: Fn(u32) -> u32 + 'static>(f: F, n: u32) -> u32 {
        f(n)
    }
    assert_eq!((apply(|n| n + 1, 10), apply(|n| n * 100, 10)), (11, 1000));
    assert_eq!(SHELF.len().unwrap(), 0);
    macro_rules! twin {
        ($result:literal) => {{
            #[memoize(store = SHELF.clone())]
            fn twin() -> u32 {
                $result
            }
            twin()
        }};
    }
    assert_eq!((twin!(1), twin!(2)), (1, 2));
}

/// Calls a function that is memoized over both stores with each argument, as after a restart too.
macro_rules! assert_keys_work {
    ($type:ty, $arguments:expr) => {{
        static RUNS: AtomicU32 = AtomicU32::new(0);
        #[memoize(store = DiskCache::builder().max_bytes(u64::MAX).open(), store = TokenCache::in_memory())]
        fn run(_argument: &$type) -> u32 {
            RUNS.fetch_add(1, SeqCst)
        }
        let arguments = $arguments;
        let results = || arguments.iter().map(|it| run(it)).collect::<Vec<_>>();
        let mut expected: Vec<_> = (0..).take(arguments.len()).collect();
        assert_eq!(results(), expected);
        run::cache().memory().clear();
        assert_eq!(results(), expected);
        assert!(run::invalidate(&arguments[0]).unwrap());
        expected[0] = RUNS.load(SeqCst);
        assert_eq!(results(), expected);
        assert!(run::cache().stats().iter().all(|tier| tier.stats.errors == 0));
        run::cache()
    }};
}

#[test]
fn an_argument_longer_than_a_store_takes_is_a_key() {
    let long = "é".repeat(600_000);
    let cache = assert_keys_work!(str, [format!("{long}a"), format!("{long}b"), "short".into()]);
    cache.remove_many(&cache_stack::Glob::new("*b").unwrap()).unwrap();
    assert_eq!(cache.get(&format!("{long}b")), None);
    cache.remove_prefix(&long).unwrap();
    assert_eq!(cache.keys().unwrap(), ["short"]);
}

#[test]
fn a_time_before_1970_is_a_key() {
    use std::time::{SystemTime, UNIX_EPOCH};
    assert_keys_work!(SystemTime, [UNIX_EPOCH - secs(1), UNIX_EPOCH - secs(2), UNIX_EPOCH]);
}

#[cfg(unix)]
#[test]
fn a_path_that_is_not_utf8_is_a_key() {
    use std::os::unix::ffi::OsStrExt;
    use std::path::{Path, PathBuf};
    let paths: [&[u8]; 5] = [b"/a/\xff", b"a/\xff", b"a/\xfe", b"a\xff", "a/\u{fffd}".as_bytes()];
    assert_keys_work!(Path, paths.map(|bytes| PathBuf::from(std::ffi::OsStr::from_bytes(bytes))));
}

#[test]
fn equal_paths_are_one_key() {
    use std::path::Path;
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = TokenCache::in_memory())]
    fn run(_path: &Path, _line: u8) -> u32 {
        RUNS.fetch_add(1, SeqCst)
    }
    assert_eq!(run(Path::new("a/b"), 1), 0);
    run::invalidate(Path::new("a//./b/"), 1).unwrap();
    assert_eq!(run(Path::new("a/b"), 1), 1);
}

#[test]
fn an_argument_that_serde_refuses_can_still_be_invalidated() {
    #[derive(Clone, PartialEq, Eq, Hash, Serialize)]
    enum Secret {
        #[serde(skip)]
        Hidden,
    }
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = TokenCache::in_memory())]
    fn run(_secret: &Secret) -> u32 {
        RUNS.fetch_add(1, SeqCst)
    }
    assert_eq!([run(&Secret::Hidden), run(&Secret::Hidden)], [0, 0]);
    assert!(run::cache().stats()[1].stats.errors > 0);
    assert!(run::invalidate(&Secret::Hidden).unwrap());
    assert_eq!(run(&Secret::Hidden), 1);
}

#[test]
fn a_large_binary_result_takes_its_own_size_or_is_reported() {
    static DISK: LazyLock<DiskCache> = LazyLock::new(|| DiskCache::builder().open().unwrap());
    #[memoize(store = DISK.clone())]
    fn image(mebibytes: usize) -> Vec<u8> {
        vec![200; mebibytes << 20]
    }
    assert_eq!(image(8).len(), 8 << 20);
    assert!((8 << 20..(8 << 20) + 500).contains(&DISK.total_bytes().unwrap()));
    assert_eq!(image(11).len(), 11 << 20);
    assert_eq!(image::cache().stats()[1].stats.errors, 1);
    DISK.destroy().unwrap();
}

#[test]
fn an_export_of_memoized_results_is_readable_and_imports_exactly() {
    use serde_json::{Value, json};
    static SHELF: LazyLock<TokenCache> = shelf();
    #[memoize(store = SHELF.clone(), tags = |_| ["llm"])]
    fn ask(prompt: &str) -> Value {
        json!({ "answer": prompt, "score": 0.1 })
    }
    #[memoize(store = SHELF.clone())]
    fn narrow() -> f32 {
        0.5
    }
    _ = (ask("why"), narrow());
    let dir = tempfile::tempdir().unwrap();
    SHELF.export_entries(&dir, cache_stack::Format::Json).unwrap();
    let files = dir.path().read_dir().unwrap().map(|it| it.unwrap().path());
    let mut files: Vec<_> =
        files.filter(|it| it.extension().is_some_and(|it| it == "json")).collect();
    files.sort();
    let shown: Vec<Value> = files
        .iter()
        .map(|it| serde_json::from_slice(&std::fs::read(it).unwrap()).unwrap())
        .collect();
    assert_eq!(shown, [ask("why"), json!(0.5)]);
    let other = TokenCache::in_memory().unwrap();
    assert_eq!(other.import_entries(&dir).unwrap().entries, 2);
    assert!(
        SHELF.keys().unwrap().iter().all(|key| other.get(key).unwrap() == SHELF.get(key).unwrap())
    );
}

#[test]
fn bytes_and_statistics_are_said_the_same_way_everywhere() {
    #[memoize(max_bytes = 10_000, stats = true)]
    fn page(number: u32, _language: &str) -> Vec<u8> {
        vec![number as u8; 1_000]
    }
    (0..50).for_each(|number| drop(page(number, "en")));
    assert_eq!(page::cache().len(), 8);
    for counts in [true, false] {
        let memory =
            cache_stack::Cache::<u8, u8>::builder().max_bytes(10_000).stats(!counts).build();
        let tiered = cache_stack::Tiered::builder(memory)
            .namespace("")
            .store(TokenCache::in_memory().unwrap())
            .stats(counts)
            .build();
        assert_eq!(tiered.get(&1), None);
        assert!(tiered.stats().iter().all(|tier| tier.stats.misses == u64::from(counts)));
    }
}

#[test]
fn files_and_serialized_arguments_are_keys_in_the_store() {
    static SHELF: LazyLock<TokenCache> = shelf();
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = SHELF.clone(), files = [prompt], serialize(temperature))]
    fn ask(prompt: &Path, temperature: f32) -> String {
        RUNS.fetch_add(1, SeqCst);
        format!("{} at {temperature}", std::fs::read_to_string(prompt).unwrap())
    }
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("prompt");
    for (text, temperature, runs) in [("a", 0.5, 1), ("b", 0.5, 2), ("b", 0.7, 3), ("a", 0.5, 3)] {
        std::fs::write(&path, text).unwrap();
        ask::cache().memory().clear();
        assert_eq!(ask(&path, temperature), format!("{text} at {temperature}"));
        assert_eq!(RUNS.load(SeqCst), runs);
    }
    assert!(ask::invalidate(&path, 0.5).unwrap());
    assert_eq!(ask(&path, 0.5), "a at 0.5");
    assert_eq!(RUNS.load(SeqCst), 4);
}

#[test]
fn an_argument_that_cannot_be_serialized_stores_nothing() {
    #[derive(Serialize)]
    enum Secret {
        #[serde(skip)]
        Hidden(u8),
    }
    static SHELF: LazyLock<TokenCache> = shelf();
    #[memoize(store = SHELF.clone(), serialize(secret))]
    fn reveal(secret: &Secret) -> u8 {
        let Secret::Hidden(number) = secret;
        *number
    }
    assert_eq!([1, 2].map(|number| reveal(&Secret::Hidden(number))), [1, 2]);
    assert!(SHELF.is_empty().unwrap() && reveal::cache().memory().is_empty());
}

#[test]
fn a_some_around_null_is_stored() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(store = TokenCache::in_memory(), max_staleness = "never", serve_when_cut_off)]
    #[expect(clippy::unnecessary_wraps, reason = "the `Some` is what is tested")]
    fn field() -> Option<serde_json::Value> {
        RUNS.fetch_add(1, SeqCst);
        Some(serde_json::Value::Null)
    }
    field();
    field::cache().memory().clear();
    assert_eq!((field(), RUNS.load(SeqCst)), (Some(serde_json::Value::Null), 1));
}

static DATABASE: OnceLock<PathBuf> = OnceLock::new();
static CHILD_RUNS: AtomicU32 = AtomicU32::new(0);

fn database() -> TokenCache {
    TokenCache::open(DATABASE.get().unwrap()).unwrap()
}

fn counted<T>(result: T) -> T {
    CHILD_RUNS.fetch_add(1, SeqCst);
    result
}

/// Each arm has a function of one and the same path, as each build of a program does.
fn measure_as(build: &str) -> usize {
    macro_rules! build {
        ($function:item) => {{
            $function
            measure("one two\nthree")
        }};
    }
    match build {
        "words" => build! {
            #[memoize(store = database())]
            fn measure(text: &str) -> usize { counted(text.split_whitespace().count()) }
        },
        "reformatted" => build! {
            /// Counts words.
            #[memoize(store = database(), max_entries = 5)]
            fn measure(text: &str,) -> usize {
                // Any white space ends one.
                counted(
                    text.split_whitespace().count(),
                )
            }
        },
        "lines" => build! {
            #[memoize(store = database())]
            fn measure(text: &str) -> usize { counted(text.lines().count()) }
        },
        "versioned" => build! {
            #[memoize(store = database(), version = 1)]
            fn measure(text: &str) -> usize { counted(text.len()) }
        },
        _ => build! {
            #[memoize(store = database(), version = 1)]
            fn measure(text: &str) -> usize { counted(text.chars().count()) }
        },
    }
}

#[memoize(store = database(), max_staleness = "50ms")]
fn bounded() -> u32 {
    counted(0)
}

#[memoize(store = database(), max_staleness = "50ms", invalidate_others)]
fn followed() -> u32 {
    counted(0)
}

#[test]
#[ignore = "the other tests run it as their child process"]
fn child() {
    let Some((role, number, path)) = child_role() else { return };
    DATABASE.set(path).unwrap();
    let call = [bounded, followed][number as usize];
    let result = match &*role {
        "invalidate" => {
            [bounded::invalidate, followed::invalidate][number as usize]().unwrap().into()
        }
        "hold" => {
            say(call());
            listen();
            std::thread::sleep(Duration::from_millis(50));
            call() as usize
        }
        build => measure_as(build),
    };
    say(format_args!("{result} after {} runs", CHILD_RUNS.load(SeqCst)));
}

fn start(role: &str, dir: &Path) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["memoized::child", "--skip", "processes::child"]);
    Child::spawn_with(command, role, &dir.join("cache.db"))
}

#[test]
fn an_edit_ends_stored_results_and_a_comment_does_not() {
    let dir = tempfile::tempdir().unwrap();
    let heard = ["words", "reformatted", "lines"].map(|build| start(build, dir.path()).hear());
    assert_eq!(heard, ["3 after 1 runs", "3 after 0 runs", "2 after 1 runs"]);
}

#[test]
fn results_with_a_version_outlive_an_edit() {
    let dir = tempfile::tempdir().unwrap();
    let heard = ["versioned", "edited"].map(|build| start(build, dir.path()).hear());
    assert_eq!(heard, ["13 after 1 runs", "13 after 0 runs"]);
}

fn assert_an_invalidation_is_heard(function: u8) {
    let dir = tempfile::tempdir().unwrap();
    let mut holder = start(&format!("hold {function}"), dir.path());
    assert_eq!(holder.hear(), "0");
    assert_eq!(start(&format!("invalidate {function}"), dir.path()).hear(), "1 after 0 runs");
    holder.tell();
    assert_eq!(holder.hear(), "0 after 2 runs");
}

#[test]
fn an_invalidation_reaches_another_process_within_max_staleness() {
    assert_an_invalidation_is_heard(0);
}

#[test]
fn an_invalidation_reaches_a_process_that_follows_the_log() {
    assert_an_invalidation_is_heard(1);
}
