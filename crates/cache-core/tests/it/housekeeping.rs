//! Jitter, and expiry while nobody calls.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use cache_core::{Cache, LocalCache, ManualClock, RemovalCause, Ttl};

use crate::harness::secs;

#[test]
fn jitter_spreads_lifetimes_and_only_shortens_them() {
    for (share, least) in [(0.1, 90), (7.0, 0), (-1.0, 100), (f64::NAN, 100)] {
        let clock = ManualClock::new();
        let shared = Cache::builder()
            .unbounded()
            .ttl(secs(100))
            .ttl_jitter(share)
            .clock(clock.clone())
            .build();
        let mut local = LocalCache::builder().unbounded().ttl_jitter(share).clock(clock).build();
        let mut lifetimes = [0, 1].map(|_| Vec::new());
        for key in 0..500 {
            shared.insert(key, ());
            local.insert_with_ttl(key, (), secs(100));
            lifetimes[0].extend(shared.ttl_of(&key));
            lifetimes[1].extend(local.ttl_of(&key));
        }
        for lifetimes in lifetimes {
            let (shortest, longest) =
                (*lifetimes.iter().min().unwrap(), *lifetimes.iter().max().unwrap());
            assert!((secs(least).into()..secs(least + 5).into()).contains(&shortest), "{share}");
            assert!((secs(95).into()..=secs(100).into()).contains(&longest), "{share}");
        }
        shared.insert_with_ttl(0, (), Ttl::Never);
        assert_eq!(shared.ttl_of(&0), Some(Ttl::Never));
    }
}

#[test]
fn one_thread_reports_the_expiries_of_all_caches_and_survives_a_panic() {
    let (clock, (report, reports)) = (ManualClock::new(), mpsc::channel());
    let caches = [(); 2].map(|()| {
        let report = report.clone();
        let listener = move |_: &u8, (): &(), cause| {
            report.send((cause, thread::current().id())).unwrap();
            panic!("a faulty listener");
        };
        let builder = Cache::builder().ttl(secs(1)).clock(clock.clone()).on_remove(listener);
        builder.housekeeping(Duration::from_millis(5)).build()
    });
    let mut heard = Vec::new();
    for _ in 0..2 {
        for cache in &caches {
            cache.insert(0, ());
        }
        clock.advance(secs(1));
        heard.extend([(); 2].map(|()| reports.recv_timeout(secs(30)).unwrap()));
    }
    assert_eq!(heard, [(RemovalCause::Expired, heard[0].1); 4]);

    drop((caches, report));
    assert_eq!(reports.recv_timeout(secs(30)), Err(mpsc::RecvTimeoutError::Disconnected));
}
