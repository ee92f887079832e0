//! Writes that are late, repeated, overtaken or abandoned.

use std::thread;
use std::time::Duration;

use cache_redis::store_kit::{Answer, Call};
use cache_redis::{RedisError, RedisStore, Store, Ttl};
use test_support::{Fate, Held, Proxy, Redis, eventually};

use crate::{append, begin, both_ways, call, cause, finish, insert, put, text};

/// Only the request for a write permit has this.
const BEGIN_WRITE: &str = ">= 127";

fn impatient(url: String) -> RedisStore {
    let builder = RedisStore::builder(url).timeout(Duration::from_millis(300));
    builder.cooldown(Duration::ZERO).open().unwrap()
}

/// Lets a script go, and waits until the server has run it.
fn land(held: Held, server: &Redis) {
    let before = server.calls("eval");
    held.release();
    eventually(|| server.calls("eval") > before);
}

/// Sets `k` to `late`, and does something else after the permit was granted.
fn insert_around(server: &Redis, fate: Fate, meanwhile: impl FnOnce()) -> Result<(), RedisError> {
    let proxy = Proxy::to(server);
    let held = proxy.hold("late", fate);
    let store = crate::open(proxy.url());
    let writer = thread::spawn(move || store.insert("k", b"late", Ttl::Never).map_err(cause));
    held.wait();
    meanwhile();
    held.release();
    writer.join().unwrap()
}

#[test]
fn a_write_that_timed_out_never_lands_after_a_later_change() {
    let Some(server) = Redis::start() else { return };
    let other = crate::open(server.url());
    let changes: [(&dyn Fn(), _); 5] = [
        (&|| _ = other.remove("k").unwrap(), None),
        (&|| _ = other.clear().unwrap(), None),
        (&|| put(&other, "k"), Some("k")),
        (&|| assert!(finish(&other, "k", begin(&other, "k", true), "reloaded")), Some("reloaded")),
        (&|| _ = begin(&other, "k", true), Some("reloaded")),
    ];
    for execute in both_ways() {
        for (change, expected) in changes {
            let proxy = Proxy::to(&server);
            let copies = [(); 2].map(|()| proxy.hold("late", Fate::Pass));
            let error = execute(&impatient(proxy.url()), &[insert("k", "late")]).unwrap_err();
            assert!(matches!(cause(error), RedisError::Unreachable { .. }));
            change();
            for held in copies {
                land(held, &server);
            }
            assert_eq!(text(&other, "k").as_deref(), expected);
        }
    }
}

#[cfg(unix)]
#[test]
fn a_write_to_a_stopped_server_does_not_outlast_a_removal() {
    let Some(server) = Redis::start() else { return };
    let writer = impatient(server.url());
    let remover = crate::open(server.url());
    for _ in 0..3 {
        put(&remover, "k");
        eventually(|| writer.get("k").is_ok());
        server.signal("STOP");
        eventually(|| writer.insert("k", &vec![7; 60_000], Ttl::Never).is_err());
        server.signal("CONT");
        remover.remove("k").unwrap();
        // Its connections end only after all that they carried.
        eventually(|| server.statistic("connected_clients") == 2);
        assert_eq!(remover.get("k").unwrap(), None);
    }
}

#[test]
fn a_late_request_for_a_permit_does_not_revive_a_cancelled_one() {
    let Some(server) = Redis::start() else { return };
    let other = crate::open(server.url());
    let proxy = Proxy::to(&server);
    let store = impatient(proxy.url());

    eventually(|| store.get("k").is_ok());
    let request = proxy.hold("EVAL", Fate::Pass);
    let load = begin(&store, "k", false);
    other.remove("k").unwrap();
    land(request, &server);
    assert!(!finish(&store, "k", load, "old"));

    let held = [BEGIN_WRITE, "late", "late"].map(|text| proxy.hold(text, Fate::Pass));
    let error = store.insert("k", b"late", Ttl::Never).unwrap_err();
    assert!(matches!(cause(error), RedisError::Unreachable { .. }));
    other.remove("k").unwrap();
    for request in held {
        land(request, &server);
    }
    assert_eq!(text(&other, "k"), None);
}

#[test]
fn a_reload_outlasts_the_late_copy_of_its_own_request() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let store = impatient(proxy.url());
    eventually(|| store.get("k").is_ok());
    let request = proxy.hold("EVAL", Fate::Pass);
    let load = begin(&store, "k", true);
    land(request, &server);
    assert!(finish(&store, "k", load, "new"));
}

#[test]
fn a_write_is_stored_although_its_permit_was_lost() {
    let Some(server) = Redis::start() else { return };
    let other = crate::open(server.url());
    let older = "COPY saved cache-stack:v:k REPLACE";
    for loss in ["PEXPIRE cache-stack:v:k 0", older] {
        put(&other, "k");
        server.ask::<()>("COPY cache-stack:v:k saved");
        assert_eq!(insert_around(&server, Fate::Pass, || server.ask(loss)), Ok(()));
        assert_eq!(text(&other, "k").unwrap(), "late");
    }
    // After a broken connection, the other value may be older or newer.
    let error = insert_around(&server, Fate::HangUp, || server.ask(older)).unwrap_err();
    assert!(matches!(error, RedisError::Refused(cause) if cause.contains("another value")));
}

#[test]
fn a_write_whose_reply_was_lost_succeeds() {
    let Some(server) = Redis::start() else { return };
    assert_eq!(insert_around(&server, Fate::LoseReply, || ()), Ok(()));
    assert_eq!(text(&crate::open(server.url()), "k").unwrap(), "late");
}

#[test]
fn a_write_cancels_the_loads_that_began_before_it_finished() {
    let Some(server) = Redis::start() else { return };
    let other = crate::open(server.url());
    let mut loads = vec![begin(&other, "k", false)];
    insert_around(&server, Fate::Pass, || loads.push(begin(&other, "k", false))).unwrap();
    assert_eq!(server.calls("eval"), 4, "the write needed one try");
    assert!(loads.into_iter().all(|load| !finish(&other, "k", load, "old")));
}

#[test]
fn later_calls_take_effect_after_a_write_that_is_tried_again() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let store = crate::open(proxy.url());
    put(&store, "gone");
    let other = crate::open(server.url());
    proxy.on_next("late", move || {
        other.remove("k").unwrap();
        Fate::Pass
    });
    let entries = ["early", "late"].map(|it| ("k".into(), it.as_bytes().into(), Ttl::Never));
    let calls = [
        Call::Insert(entries.into()),
        Call::Remove(vec!["gone".into()]),
        append("k", 100),
        Call::Get(vec!["k".into()]),
    ];
    let answers = store.execute(&calls).unwrap();
    let [Answer::Done, Answer::Count(1), Answer::Done, Answer::Records(read)] = &answers[..] else {
        panic!("{answers:?}")
    };
    assert_eq!(read[0].as_ref().unwrap().bytes, b"late");
    assert_eq!(crate::messages(&store), ["k", "k"]);
}

#[test]
fn the_permits_of_dead_writers_are_bounded_expire_and_block_nobody() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    proxy.on_request(|it| if it.contains("late") { Fate::HangUp } else { Fate::Pass });
    let store = crate::open(proxy.url());
    let length = || server.ask::<usize>("STRLEN cache-stack:v:k");
    for _ in 0..300 {
        let error = store.insert("k", b"late", Ttl::Never).unwrap_err();
        assert!(matches!(cause(error), RedisError::Unreachable { .. }));
    }
    assert_eq!(length(), 2 + 127 * 16);
    assert!((1..=600).contains(&server.ask::<i64>("TTL cache-stack:v:k")));
    assert_eq!((text(&store, "k"), store.keys("").unwrap().len()), (None, 0));
    let loads: Vec<_> = (0..200).map(|_| begin(&store, "k", false)).collect();
    assert!(finish(&store, "k", loads[0], "v"));
    assert_eq!(length(), 19);
}

#[test]
fn writers_of_one_key_all_succeed_and_leave_one_of_their_values() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                (0..50).for_each(|round| _ = call(&store, insert("k", &round.to_string())));
            });
        }
    });
    assert_eq!(text(&store, "k").unwrap(), "49");
    assert_eq!(server.ask::<usize>("STRLEN cache-stack:v:k"), 20, "no permit is left");
}

#[test]
fn a_batch_sends_each_script_once_and_works_without_evalsha() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    let write = |value: &[u8]| {
        store.insert_many(&["a", "b", "c"].map(|key| (key, value, Ttl::Never))).unwrap();
        assert_eq!(
            server.ask::<Vec<u8>>("GETRANGE cache-stack:v:c 0 0"),
            [0xC2],
            "a permit is left"
        );
        text(&store, "c").unwrap()
    };
    assert_eq!(store.get("a").unwrap(), None);
    assert_eq!((write(b"1"), server.calls("eval"), server.calls("evalsha")), ("1".into(), 2, 4));
    server.ask::<()>("ACL SETUSER default -evalsha");
    assert_eq!(write(b"2"), "2");
}
