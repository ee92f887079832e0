//! Uses whichever parts of the facade are on, in a program that links another library too.

use other as _;

#[cfg(feature = "memo")]
#[cache_stack::memoize(ttl = "1m", tags = ["all"])]
fn length(text: &str) -> usize {
    text.len()
}

fn main() {
    assert_eq!(cache_stack::Cache::new(1).get_or_insert_with(1, || 2), 2);
    #[cfg(feature = "memo")]
    assert_eq!(length("ab"), 2);
    #[cfg(feature = "token")]
    {
        let cache = cache_stack::TokenCache::in_memory().unwrap();
        assert_eq!(cache.get_or_insert_with("k", || "v").unwrap(), b"v");
    }
}
