//! Controlling one function's cache.

use cache_memo::memoize;
use futures_lite::future::block_on;

use crate::run;

#[test]
fn each_helper_touches_only_what_it_names() {
    #[memoize]
    fn ticket(_name: &str, _n: u8) -> u64 {
        run()
    }
    #[memoize]
    fn other() -> u64 {
        run()
    }
    assert_eq!([ticket("a", 1), ticket("b", 1), other()], [1, 2, 3]);
    assert_eq!([ticket::uncached("a", 1), ticket("a", 1)], [4, 1]);
    assert_eq!([ticket::refresh("a", 1), ticket("a", 1)], [5, 5]);
    assert_eq!(ticket::cache().get(&ticket::cache_key("a", 1)), Some(5));
    assert_eq!([ticket::invalidate("a", 1), ticket::invalidate("a", 1)], [true, false]);
    assert_eq!([ticket("a", 1), ticket("b", 1)], [6, 2]);
    ticket::invalidate_all();
    assert_eq!([ticket("b", 1), other()], [7, 3]);
}

#[test]
fn an_async_refresh_that_fails_keeps_the_old_value() {
    #[memoize(skip(up))]
    async fn fetch(up: bool) -> Result<u64, ()> {
        futures_lite::future::yield_now().await;
        up.then(run).ok_or(())
    }
    block_on(async {
        assert_eq!([fetch(true).await, fetch::refresh(false).await], [Ok(1), Err(())]);
        assert_eq!(
            [fetch(true).await, fetch::refresh(true).await, fetch(false).await],
            [Ok(1), Ok(2), Ok(2)]
        );
        assert_eq!((fetch::uncached(true).await, fetch::invalidate()), (Ok(3), true));
    });
}

#[test]
fn the_body_exists_once() {
    #[memoize]
    fn count(_key: u8) -> u8 {
        static COUNT: std::sync::atomic::AtomicU8 = std::sync::atomic::AtomicU8::new(0);
        COUNT.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
    }
    assert_eq!([count(0), count::uncached(0), count::refresh(0)], [0, 1, 2]);
}
