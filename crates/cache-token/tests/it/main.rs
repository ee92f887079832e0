//! The token cache on real SQLite, with real processes and the real Python library.

mod basics;
mod compression;
mod damage;
#[cfg(target_os = "linux")]
mod files;
mod harness;
mod lifetimes;
mod limits;
#[cfg(feature = "glob")]
mod listeners;
mod loading;
mod logs;
mod privacy;
mod processes;
mod python;
mod size;
mod transactions;
mod transfer;

#[test]
fn no_modules_form_a_cycle() {
    test_support::layers::assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}
