use cache_memo::memoize;

#[memoize(cache = CACHE, max_entries = 1)]
fn f0(_n: u8) {}

#[memoize(unbounded, max_entries = 1)]
fn f1(_n: u8) {}

#[memoize(max_weight = 1)]
fn f2(_n: u8) {}

#[memoize(weigher = |_, _| 1)]
fn f3(_n: u8) {}

#[memoize(skip(m))]
fn f4(_n: u8) {}

#[memoize(skip(self))]
fn f5(_n: u8) {}

#[memoize(cache = CACHE, store = STORE)]
fn f6(_n: u8) {}

#[memoize(version = 2)]
fn f7(_n: u8) {}

#[memoize(max_staleness = "5s")]
fn f8(_n: u8) {}

#[memoize(serialize(m))]
fn f9(_n: u8) {}

#[memoize(serialize(_n), skip(_n))]
fn f10(_n: u8) {}

#[memoize(serialize(_n), key: u8 = 1)]
fn f11(_n: u8) {}

#[memoize(serialize(_n))]
fn f12(_n: &mut u8) {}

#[memoize(serialize(self))]
fn f13(_n: u8) {}

struct Client;

impl Client {
    #[memoize(serialize(self), self_key)]
    fn f14(&self) {}
}

fn main() {}
