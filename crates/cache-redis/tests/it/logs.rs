//! Logs that are bounded in bytes and in time, and work on a full server.

use std::sync::Arc;

use cache_redis::store_kit::{Answer, Call, KeyFilter};
use cache_redis::{RedisError, RedisStore, Store, Ttl};
use test_support::{Redis, secs};

use crate::{LOG, append, call, cause, messages, put, read_log, records};

fn expire(seconds: u64) -> Call {
    Call::ExpireLog { log: "log".into(), after: secs(seconds) }
}

/// The bytes that the log takes after so many calls, each with `batch` records of this `size`.
fn size_after(
    server: &Redis,
    store: &RedisStore,
    calls: usize,
    batch: usize,
    size: usize,
) -> usize {
    let messages = vec![Arc::from(vec![b'x'; size]); batch];
    for _ in 0..calls {
        call(
            store,
            Call::Append { log: "log".into(), messages: messages.clone(), keep: 1_000_000 },
        );
    }
    server.ask(&format!("MEMORY USAGE {LOG} SAMPLES 0"))
}

#[test]
fn a_log_keeps_to_four_mebibytes_and_to_its_share_of_the_server() {
    let Some(server) = Redis::start() else { return };
    let store = crate::open(server.url());
    assert!((3 << 20..5 << 20).contains(&size_after(&server, &store, 50, 20, 10_000)));
    server.ask::<()>("CONFIG SET maxmemory 16mb");
    for permission in ["+eval", "-eval"] {
        server.ask::<()>(&format!("ACL SETUSER default {permission}"));
        let size = size_after(&server, &store, 5_000, 1, 200);
        assert!((400_000..650_000).contains(&size), "{size}");
    }
    size_after(&server, &store, 1, 1, 600_000);
    assert_eq!(records(&store).pop().unwrap().message.len(), 600_000);
}

#[test]
fn keeping_one_record_leaves_no_trace_of_the_others() {
    let Some(server) = Redis::start_with(|| "--rdbcompression no".into()) else { return };
    let store = crate::open(server.url());
    for limit in [0, 1] {
        call(&store, append("secret", 100));
        let before = records(&store).pop().unwrap().index;
        server.ask::<()>(&format!("CONFIG SET maxmemory {limit}"));
        call(&store, append("last", 1));
        assert_eq!(messages(&store), ["last"]);
        assert!(records(&store)[0].index > before);
        let dump: Vec<u8> = server.ask(&format!("DUMP {LOG}"));
        assert!(!String::from_utf8_lossy(&dump).contains("secret"));
    }
}

#[test]
fn only_a_log_that_is_told_to_expires_and_it_outlives_its_last_record() {
    let Some(server) = Redis::start() else { return };
    let seconds_left = || server.ask::<i64>(&format!("TTL {LOG}"));
    for permission in ["+eval", "-eval"] {
        server.ask::<()>(&format!("ACL SETUSER default {permission}"));
        let store = crate::open(server.url());
        call(&store, Call::RemoveLog("log".into()));
        let (now, _): (u64, u64) = server.ask("TIME");
        for (age, message) in [(7_200, "old"), (1_800, "recent")] {
            server.ask::<()>(&format!("XADD {LOG} {}-0 m {message}", (now - age) * 1_000));
        }
        call(&store, append("new", 100));
        assert_eq!(seconds_left(), -1);

        assert!(matches!(call(&store, expire(3_600)), Answer::Done));
        assert_eq!(messages(&store), ["recent", "new"]);
        assert!((3_500..=3_600).contains(&seconds_left()), "reading must not end the expiry");
        server.ask::<()>(&format!("EXPIRE {LOG} 60"));
        call(&store, append("newer", 100));
        assert!(seconds_left() > 3_500);
    }
}

#[test]
fn a_server_that_another_program_has_filled_takes_removals_and_their_records() {
    for (policy, permission) in
        [("noeviction", "+xtrim"), ("volatile-lru", "+xtrim"), ("noeviction", "-xtrim")]
    {
        let Some(server) = Redis::start_with(|| format!("--maxmemory-policy {policy}")) else {
            return;
        };
        server.ask::<()>(&format!("ACL SETUSER default {permission}"));
        let store = crate::open(server.url());
        for key in ["a", "b"] {
            put(&store, key);
        }
        server.ask::<()>("SETRANGE theirs 8000000 x");
        server.ask::<()>("CONFIG SET maxmemory 4mb");
        let error = cause(store.insert("c", b"", Ttl::Never).unwrap_err());
        assert!(matches!(&error, RedisError::Refused(it) if it.contains("maxmemory")), "{error}");

        let calls = [
            Call::Remove(vec!["a".into()]),
            append("a", 100),
            read_log(),
            Call::LogEnd("log".into()),
        ];
        let answers = store.execute(&calls).unwrap();
        let [Answer::Count(1), Answer::Done, Answer::Log(all), Answer::Log(last)] = &answers[..]
        else {
            panic!("{answers:?}")
        };
        assert_eq!((all.len(), &all[0].message[..], all), (1, &b"a"[..], last));
        let everything = Call::RemoveMatching(KeyFilter::new("", |_| true));
        assert!(matches!(call(&store, everything), Answer::Count(1)));
        if (policy, permission) == ("noeviction", "+xtrim") {
            assert!(size_after(&server, &store, 100, 50, 200) < 200_000);
            assert!(matches!(call(&store, expire(3_600)), Answer::Done));
        }

        server.ask::<()>("ACL SETUSER default -eval");
        let error = cause(store.execute(&[append("b", 100)]).unwrap_err());
        assert!(matches!(&error, RedisError::Refused(it) if it.starts_with("OOM")), "{error}");
    }
}
