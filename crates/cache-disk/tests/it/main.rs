//! The disk cache on a real file system, with real processes.

#[cfg(feature = "tokio")]
mod asynchronous;
mod basics;
#[cfg(feature = "zstd")]
mod compression;
mod damage;
mod harness;
mod lifetimes;
#[cfg(feature = "glob")]
mod listeners;
mod loading;
mod logs;
mod processes;
mod pruning;
#[cfg(unix)]
mod trouble;
mod unix;

#[test]
fn no_modules_form_a_cycle() {
    test_support::layers::assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}
