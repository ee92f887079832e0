use cache_memo::{SharedCache, memoize};

#[memoize(timeout = "1s")]
fn no_result_for_a_timeout() {}

#[memoize(on_timeout = ())]
fn no_timeout() {}

#[memoize(soft_timeout = "1s")]
fn nothing_stale() {}

#[memoize(background_refresh)]
fn never_due() {}

#[memoize(ttl_jitter = 10)]
fn a_percentage() {}

#[memoize(timeout = "1s", on_timeout = ())]
fn borrows(_name: Option<&str>) {}

struct Shop(SharedCache);

impl Shop {
    #[memoize(cache = self.0, retry_after = "1s")]
    fn shared(&self) {}

    #[memoize(skip(self), timeout = "1s", on_timeout = ())]
    fn borrows_self(&self) {}

    #[memoize(skip(self), helpers, timeout = "1s", on_timeout = ())]
    fn changes_self(&mut self) {}
}

fn main() {}
