//! The option `tags`.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use cache_memo::{SharedCache, memoize};

/// A number that no other call gets.
fn fresh() -> u32 {
    static LAST: AtomicU32 = AtomicU32::new(0);
    LAST.fetch_add(1, SeqCst)
}

#[test]
fn tags_come_from_the_arguments() {
    #[memoize(tags = [format!("user:{user}")])]
    fn page(user: String, _number: u8) -> u32 {
        drop(user);
        fresh()
    }
    let all = || [page("a".into(), 1), page("a".into(), 2), page("b".into(), 1)];
    let before = all();
    assert_eq!(all(), before);
    page::invalidate_tag("user:a");
    let after = all();
    assert_eq!([0, 1, 2].map(|at| after[at] == before[at]), [false, false, true]);

    let refreshed = page::refresh("b".into(), 1);
    page::invalidate_tag("user:b");
    assert_ne!(page("b".into(), 1), refreshed);
}

#[test]
fn or_from_the_result_and_then_keep_out_a_call_that_was_running() {
    #[memoize(tags = |page| &page.1)]
    #[expect(clippy::unnecessary_wraps, reason = "the tags must see through the `Ok`")]
    fn page(is_overtaken: bool) -> Result<(u32, Vec<String>), ()> {
        if is_overtaken {
            page::invalidate_tag("team");
        }
        Ok((fresh(), vec!["team".into()]))
    }
    let first = page(false);
    assert_eq!(page(false), first);
    assert_ne!(page(true), page(true));
    assert_ne!(page(false), first);
}

#[test]
fn one_tag_spans_the_functions_of_a_shared_cache() {
    static CACHE: LazyLock<SharedCache> = LazyLock::new(|| SharedCache::new(10));
    #[memoize(cache = CACHE, tags = ["shop"])]
    fn price() -> u32 {
        fresh()
    }
    #[memoize(cache = CACHE, tags = |_| [format!("item:{item}"), "shop".into()])]
    async fn stock(item: u8) -> u32 {
        assert_eq!(item, 1);
        fresh()
    }
    let both = || [price(), futures_lite::future::block_on(stock(1))];
    let before = both();
    assert_eq!(both(), before);
    price::invalidate_tag("shop");
    assert!(both().iter().all(|value| !before.contains(value)));
}

#[test]
fn a_body_that_runs_in_the_background_is_tagged_too() {
    #[memoize(background_refresh, refresh_after = "1h", tags = [name])]
    fn rate(name: &str) -> u32 {
        fresh() + u32::from(name.is_empty())
    }
    let before = rate("euro");
    assert_eq!(rate("euro"), before);
    rate::invalidate_tag("euro");
    assert_ne!(rate("euro"), before);
}
