//! The codecs, the conformance suite, tiers over stores in memory, and saved caches.

mod attributes;
mod batches;
mod codecs;
mod conformance;
mod harness;
mod keys;
mod loading;
mod merging;
mod processes;
mod races;
mod saved_files;
mod tags;
mod tiers;
mod warm_starts;

#[test]
fn modules_form_no_cycle() {
    test_support::layers::assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}
