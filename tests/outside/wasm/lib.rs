//! The memory cache and `#[memoize]` in WebAssembly. A failed assertion throws in JavaScript.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cache_core::{Cache, Policy};
use cache_memo::memoize;
use wasm_bindgen::prelude::wasm_bindgen;

static RUNS: AtomicU32 = AtomicU32::new(0);

#[memoize(unbounded)]
fn fibonacci(n: u64) -> u64 {
    if n < 2 { n } else { fibonacci(n - 1) + fibonacci(n - 2) }
}

#[memoize(ttl = "1s", stats)]
async fn runs() -> u32 {
    RUNS.fetch_add(1, Relaxed) + 1
}

/// How often the memoized body has run.
#[wasm_bindgen]
pub fn call() -> u32 {
    match std::pin::pin!(runs()).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(runs) => runs,
        Poll::Pending => unreachable!("nothing else is loading"),
    }
}

#[wasm_bindgen]
pub fn check() {
    assert_eq!(fibonacci(90), 2_880_067_194_370_816_120);
    for policy in Policy::ALL {
        let builder = Cache::builder().max_entries(1_000).policy(policy.clone());
        let cache = builder.ttl(Duration::from_secs(60)).stats(true).build();
        for key in (0..50_000_u32).map(|n| n.wrapping_mul(n) % 5_003) {
            assert_eq!(cache.get_or_insert_with(key, || key + 1), key + 1);
        }
        assert_eq!(cache.len(), 1_000);
        cache.insert_tagged(0, 0, ["tag"]);
        cache.invalidate_tag("tag");
        assert_eq!(cache.get(&0), None);
    }
}
