//! The real `cachectl`, on real caches.

mod caches;
mod harness;
mod logs;
mod moving;
mod simulate;
mod simulate_amounts;
mod terminal;
mod tiers;

#[test]
fn no_modules_form_a_cycle() {
    test_support::layers::assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}
