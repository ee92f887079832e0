//! The crate's modules depend on each other in one direction only.

use test_support::layers::{assert_no_cycles, modules};

#[test]
fn no_modules_form_a_cycle() {
    assert_no_cycles(env!("CARGO_MANIFEST_DIR"));
}

#[test]
fn only_raw_allows_unsafe_code() {
    let allowing = modules(env!("CARGO_MANIFEST_DIR"))
        .into_iter()
        .filter(|(_, code)| code.contains("unsafe_code"));
    assert_eq!(allowing.map(|(name, _)| name).collect::<Vec<_>>(), ["raw"]);
}
