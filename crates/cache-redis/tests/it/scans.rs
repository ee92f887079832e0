//! Scans whose server changes under them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use cache_redis::store_kit::{Answer, Call, KeyFilter};
use cache_redis::{RedisError, Store};
use test_support::{Fate, Proxy, Redis};

use crate::{both_ways, fill};

const KEYS: usize = 4_000;

/// Does `event` at the third page of the next scan.
fn mid_scan(proxy: &Proxy, event: impl Fn() -> Fate + Send + Sync + 'static) {
    let pages = AtomicUsize::new(0);
    proxy.on_request(move |it| {
        if it.contains("SCAN") && pages.fetch_add(1, SeqCst) == 2 { event() } else { Fate::Pass }
    });
}

#[test]
fn a_scan_starts_over_when_the_address_moves() {
    let Some((old, new)) = Redis::start().zip(Redis::start()) else { return };
    let new = Arc::new(new);
    for (execute, permission) in both_ways().iter().flat_map(|it| [(it, "+info"), (it, "-info")]) {
        for server in [&old, &*new] {
            server.ask::<()>(&format!("ACL SETUSER default {permission}"));
            fill(&crate::open(server.url()), KEYS);
        }
        let across_a_move = |call| {
            let proxy = Proxy::to(&old);
            let moved = proxy.clone();
            let new = Arc::downgrade(&new);
            mid_scan(&proxy, move || {
                moved.move_to(&new.upgrade().unwrap());
                Fate::HangUp
            });
            execute(&crate::open(proxy.url()), &[call]).unwrap().pop().unwrap()
        };
        assert!(
            matches!(across_a_move(Call::Keys(String::new())), Answer::Keys(keys) if keys.len() == KEYS)
        );
        across_a_move(Call::RemoveMatching(KeyFilter::new("", |_| true)));
        assert_eq!(new.ask::<usize>("DBSIZE"), 0);
    }
}

#[test]
fn a_scan_starts_over_when_another_call_finds_a_new_server() {
    let Some((old, new)) = Redis::start().zip(Redis::start()) else { return };
    for server in [&old, &new] {
        fill(&crate::open(server.url()), KEYS);
    }
    let proxy = Proxy::to(&old);
    let store = crate::open(proxy.url());
    let held = proxy.hold("UNLINK", Fate::Pass);
    std::thread::scope(|scope| {
        scope.spawn(|| store.clear().unwrap());
        held.wait();
        proxy.move_to(&new);
        store.get("0").unwrap();
        held.release();
    });
    assert_eq!(new.ask::<usize>("DBSIZE"), 0);
}

#[test]
fn a_scan_that_never_gets_through_fails() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let store = crate::open(proxy.url());
    fill(&store, 10);
    proxy.on_request(|it| if it.contains("UNLINK") { Fate::HangUp } else { Fate::Pass });
    assert!(matches!(store.clear(), Err(RedisError::Refused(cause)) if cause.contains("scans")));
}
