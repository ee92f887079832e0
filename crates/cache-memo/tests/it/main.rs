//! `#[memoize]` as its users see it. Clippy runs on this file, and so on every expansion.

mod arguments;
mod background;
mod closures;
mod concurrency;
mod files;
mod generics;
mod helpers;
mod methods;
mod options;
mod results;
#[cfg(feature = "store")]
mod serialized;
pub mod surface;
mod tags;

use std::cell::Cell;

use test_support::finishes;

thread_local! {
    static RUNS: Cell<u64> = const { Cell::new(0) };
}

/// Called by a body: counts its run, and returns the number of runs on this thread so far.
fn run() -> u64 {
    RUNS.set(RUNS.get() + 1);
    RUNS.get()
}

/// How many bodies ran on this thread during `calls`.
fn runs<T>(calls: impl FnOnce() -> T) -> u64 {
    let before = RUNS.get();
    calls();
    RUNS.get() - before
}

#[test]
fn each_misuse_gets_its_own_error() {
    let cases = trybuild::TestCases::new();
    cases.compile_fail("tests/ui/*.rs");
    #[cfg(feature = "store")]
    cases.compile_fail("tests/ui/store/*.rs");
}

#[test]
fn modules_depend_on_each_other_in_one_direction() {
    test_support::layers::assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}
