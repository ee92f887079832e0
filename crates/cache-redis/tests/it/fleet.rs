//! Round trips, silent connections, restricted users, and nodes of the first release.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use cache_redis::{Cache, Codec, Loaded, ManualClock, RedisStore, Store, Tiered, Ttl};
use cache_tier::store_kit::{Answer, Call};
use cache_tier::{Hold, Notice, Record, StoreError};
use test_support::{Proxy, Redis, eventually, secs};

use crate::sharing::{assert_follows, machine};

#[test]
fn a_tagged_read_is_one_round_trip_and_a_load_two_more() {
    let Some(server) = Redis::start() else { return };
    let proxy = Proxy::to(&server);
    let store = RedisStore::builder(proxy.url()).timeout(secs(30)).leases(secs(60)).open().unwrap();
    let cache: Tiered<u8, u8> = Tiered::builder(Cache::new(0)).namespace("").store(store).build();
    let load = |key| {
        assert_eq!(cache.load(key, || Ok::<_, ()>(Loaded::new(key).tagged(["a", "b"]))), Ok(key));
    };
    load(0);
    load(0);
    cache.invalidate_tag("other").unwrap();
    let trips = [
        proxy.round_trips(|| assert_eq!(cache.get(&0), Some(0))),
        proxy.round_trips(|| load(1)),
        proxy.round_trips(|| {
            _ = cache.get_or_insert_many_with(10..30, |keys| keys.into_iter().zip(0..));
        }),
        proxy.round_trips(|| cache.invalidate_tag("a").unwrap()),
    ];
    assert_eq!(trips, [1, 3, 3, 1]);
}

#[test]
fn a_lost_tag_log_revives_nothing_and_a_long_one_is_capped() {
    let Some(server) = Redis::start() else { return };
    let open = |length| {
        Tiered::<u8, u8>::builder(Cache::new(0))
            .namespace("")
            .log_length(length)
            .store(crate::open(server.url()))
            .build()
    };
    let (cache, log) = (open(1_000), "cache-stack:log::0:tags");
    cache.insert_tagged(1, 1, ["a"]).unwrap();
    assert_eq!(cache.get(&1), Some(1));
    open(1_000).invalidate_tag("a").unwrap();
    assert_eq!(server.ask::<u8>(&format!("DEL {log}")), 1);
    cache.insert_tagged(2, 2, ["a"]).unwrap();
    cache.insert_tagged(3, 3, ["b"]).unwrap();
    // More than one read fetches along with its entry.
    (0..500).for_each(|tag| cache.invalidate_tag(tag.to_string()).unwrap());
    cache.invalidate_tag("b").unwrap();
    assert_eq!([1, 2, 3].map(|key| open(1_000).get(&key)), [None, Some(2), None]);
    open(10).invalidate_tag("c").unwrap();
    assert!(server.ask::<u32>(&format!("XLEN {log}")) < 200);
    assert_eq!([1, 2, 3].map(|key| open(10).get(&key)), [None; 3]);
}

#[test]
fn a_node_notices_silence_stops_serving_and_then_keeps_what_has_not_changed() {
    let Some(server) = Redis::start() else { return };
    let (proxy, writer) = (Proxy::to(&server), machine(&server));
    writer.insert_many([("kept".into(), 1), ("changed".into(), 1)]).unwrap();
    let [careful, available] = [false, true].map(|serves| {
        let store = RedisStore::builder(proxy.url())
            .timeout(Duration::from_millis(300))
            .cooldown(Duration::from_millis(50));
        let tiers = Tiered::<String, u8>::builder(Cache::new(10))
            .namespace("")
            .store(store.open().unwrap());
        tiers
            .invalidate_others()
            .max_staleness(Duration::from_millis(500))
            .serve_when_cut_off(serves)
            .build()
    });
    for node in [&careful, &available] {
        eventually(|| {
            node.is_subscribed() && node.get_many(["kept".into(), "changed".into()]).len() == 2
        });
    }
    proxy.cut();
    // A reply from before the cut, however late it is handled, proves nothing for longer than this.
    std::thread::sleep(Duration::from_millis(500));
    eventually(|| !careful.is_subscribed() && !available.is_subscribed());
    writer.insert("changed".into(), 2).unwrap();
    assert_eq!([&careful, &available].map(|node| node.get("changed")), [None, Some(1)]);
    proxy.forget_connections();
    for node in [&careful, &available] {
        eventually(|| node.is_subscribed() && node.get("changed") == Some(2));
        assert_eq!(node.memory().peek("kept"), Some(1));
    }
}

#[test]
fn a_user_without_streams_or_scripts_still_loads_and_invalidates() {
    let Some(server) = Redis::start() else { return };
    server.ask::<()>("ACL SETUSER default -@stream -@scripting -getrange -persist -role");
    let (one, other) = (machine(&server), machine(&server));
    assert_follows(&one, &other);
    assert_eq!((one.get_or_insert_with("new".into(), || 7), other.get("new")), (7, Some(7)));
    assert!(one.invalidate_tag("a").unwrap_err().to_string().contains("logs"));
    assert!(one.insert_tagged("k".into(), 1, ["a"]).unwrap_err().to_string().contains("logs"));
}

/// A node of the first release writes with `SET`, and then publishes its name and the encoded key.
#[test]
fn old_and_new_nodes_invalidate_each_other() {
    let Some(server) = Redis::start() else { return };
    let (old, clock) = (crate::open(server.url()), ManualClock::new());
    let encode = |text: &str| Codec::default().encode(text).unwrap();
    let memory = Cache::builder().clock(clock).build();
    let new = Tiered::<String, String>::builder(memory)
        .namespace("")
        .store(old.clone())
        .invalidate_others()
        .build();
    let (heard, messages) = mpsc::channel();
    let listener = move |notice: Notice<'_>| match notice {
        Notice::Message(message) => _ = heard.send(message[16..].to_vec()),
        _ => _ = heard.send(Vec::new()),
    };
    let _subscription = old.subscribe(":0:", Box::new(listener));
    eventually(|| new.is_subscribed() && messages.try_recv().is_ok());
    new.insert_many(["k", "other"].map(|key| (key.into(), "new".into()))).unwrap();
    assert_eq!(messages.recv_timeout(secs(30)), Ok(encode("k")));

    old.insert(":0:=k", &encode("old"), Ttl::Never).unwrap();
    old.publish(":0:", &[&[7; 16], &encode("k")[..]].concat()).unwrap();
    eventually(|| new.get("k").unwrap() == "old");
    assert!(new.memory().contains_key("other"));
    // What it publishes during a gap is in no log.
    eventually(|| {
        server.ask::<()>("CLIENT KILL TYPE pubsub");
        new.memory().is_empty()
    });
}

/// A store whose subscription starts only once the change log has been read, and whose waits for that log end
/// only when the test says so.
struct SlowFollower {
    store: RedisStore,
    progress: Arc<Progress>,
    go_on: Mutex<mpsc::Receiver<()>>,
}

#[derive(Default)]
struct Progress {
    waits: AtomicUsize,
    is_listening: AtomicBool,
}

impl Store for SlowFollower {
    fn name(&self) -> &'static str {
        "slow follower"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        self.store.get(key)
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        self.store.insert(key, bytes, ttl)
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        self.store.remove(key)
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.store.keys(prefix)
    }

    fn has_logs(&self) -> bool {
        true
    }

    fn subscribe(&self, topic: &str, listener: Box<dyn Fn(Notice<'_>) + Send>) -> Option<Hold> {
        let progress = self.progress.clone();
        let late = move |notice: Notice<'_>| {
            eventually(|| progress.waits.load(SeqCst) > 0);
            listener(notice);
            progress.is_listening.store(true, SeqCst);
        };
        self.store.subscribe(topic, Box::new(late))
    }

    fn execute(&self, calls: &[Call]) -> Result<Vec<Answer>, StoreError> {
        if let [Call::AwaitLog { .. }] = calls {
            self.progress.waits.fetch_add(1, SeqCst);
            self.go_on.lock().unwrap().recv()?;
            return Ok(vec![Answer::Done]);
        }
        self.store.execute(calls)
    }
}

/// A node that hears an old one says so in the log, for the nodes that were not listening just before.
#[test]
fn a_report_of_an_old_node_drops_copies_only_until_the_node_says_that_it_is_subscribed() {
    for has_caught_up in [false, true] {
        let Some(server) = Redis::start() else { return };
        let old = RedisStore::builder(server.url()).timeout(secs(30)).open().unwrap();
        let ((go_on, may_go_on), progress) = (mpsc::channel(), Arc::<Progress>::default());
        let store = SlowFollower {
            store: old.clone(),
            progress: progress.clone(),
            go_on: may_go_on.into(),
        };
        let memory = Cache::builder().clock(ManualClock::new()).build();
        let node = Tiered::<u8, u8>::builder(memory)
            .namespace("")
            .store(store)
            .invalidate_others()
            .build();
        let read_the_log = || {
            let before = progress.waits.load(SeqCst);
            go_on.send(()).unwrap();
            eventually(|| progress.waits.load(SeqCst) > before);
        };
        eventually(|| progress.is_listening.load(SeqCst));
        if has_caught_up {
            read_the_log();
        }
        assert_eq!(node.is_subscribed(), has_caught_up);

        node.memory().insert(1, 1);
        let key = Codec::default().encode(&2_u8).unwrap();
        old.publish(":0:", &[&[7; 16], &key[..]].concat()).unwrap();
        eventually(|| server.ask::<u32>("XLEN cache-stack:log::0:changes") == 2);
        read_the_log();
        assert_eq!((node.is_subscribed(), node.memory().contains_key(&1)), (true, has_caught_up));
    }
}
