//! A cache that owns its loader, over an origin that the test answers for.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cache_core::loading::{BlockingWork, Spawner};
use cache_core::{Builder, Cache, LoadError, LoadingBuilder, LoadingCache, ManualClock};
use futures_lite::future::{block_on, poll_once};

use crate::harness::{finishes, secs, until};

type Answer = Result<u64, &'static str>;
type Got = Result<u64, LoadError<&'static str>>;
type Numbers = LoadingCache<u64, u64, &'static str>;
type Options = LoadingBuilder<u64, u64, &'static str>;

const SOON: Duration = Duration::from_millis(20);

fn down() -> Got {
    Err(LoadError::Failed("down".into()))
}

/// Each load waits until the test answers it, and panics if the answer is dropped.
struct Service {
    cache: Numbers,
    clock: ManualClock,
    loads: mpsc::Receiver<(u64, mpsc::Sender<Answer>)>,
}

fn service(memory: Builder<u64, u64>, options: fn(Options) -> Options) -> Service {
    let (clock, (began, loads)) = (ManualClock::new(), mpsc::channel());
    let memory = memory.ttl(secs(60)).clock(clock.clone()).stats(true).build();
    let cache = options(LoadingCache::builder(memory)).build(move |&key| {
        let (answer, answered) = mpsc::channel();
        began.send((key, answer)).unwrap();
        answered.recv().expect("told to panic")
    });
    Service { cache, clock, loads }
}

impl Service {
    /// With `key` stored as 0 this many seconds ago.
    fn aged(self, key: u64, age: u64) -> Self {
        self.cache.insert(key, 0).unwrap();
        self.clock.advance(secs(age));
        self
    }

    #[track_caller]
    fn load_of(&self, key: u64) -> mpsc::Sender<Answer> {
        let (asked, answer) = self.loads.recv().unwrap();
        assert_eq!(asked, key);
        answer
    }

    /// A thread that has missed `key` by the time this returns.
    fn caller(&self, key: u64) -> JoinHandle<Got> {
        let (misses, cache) = (self.cache.stats().misses, self.cache.clone());
        let thread = thread::spawn(move || cache.get(&key));
        until(|| self.cache.stats().misses > misses);
        thread
    }

    /// Starts the load of `key` for a caller, and returns once that is running or queued.
    fn ask_and_leave(&self, key: u64) -> Option<Got> {
        block_on(poll_once(self.cache.get_async(&key)))
    }

    fn until_stored(&self, key: u64, value: u64) {
        until(|| self.cache.memory().peek(&key) == Some(value));
    }
}

#[test]
fn callers_share_one_load_and_its_one_error() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it);
        for (answer, expected) in [(Err("down"), down()), (Ok(7), Ok(7))] {
            let callers = [(); 5].map(|()| service.caller(1));
            let load = service.load_of(1);
            service.clock.advance(secs(2));
            load.send(answer).unwrap();
            assert!(callers.into_iter().all(|caller| caller.join().unwrap() == expected));
        }
        let stats = service.cache.stats();
        assert_eq!((stats.loads, stats.load_failures, stats.mean_load_time()), (1, 1, secs(2)));
    });
}

#[test]
fn nobody_waits_for_a_refresh() {
    finishes(|| {
        let memories = [
            Cache::builder().refresh_after(secs(10)),
            Cache::builder().stale_while_refresh(secs(10)),
        ];
        for (memory, (age, stale_hits)) in memories.into_iter().zip([(10, 0), (65, 2)]) {
            let service = service(memory, |it| it).aged(1, age);
            assert_eq!((service.cache.get(&1), service.ask_and_leave(1)), (Ok(0), Some(Ok(0))));
            service.load_of(1).send(Ok(1)).unwrap();
            service.until_stored(1, 1);
            assert_eq!(
                (service.cache.stats().loads, service.cache.stats().stale_hits),
                (1, stale_hits)
            );
        }
    });
}

#[test]
fn a_load_outlasts_its_callers_timeouts_and_is_stored() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it.timeout(SOON));
        assert_eq!(service.cache.get(&1), Err(LoadError::TimedOut));
        assert_eq!(block_on(service.cache.get_async(&1)), Err(LoadError::TimedOut));
        service.load_of(1).send(Ok(7)).unwrap();
        service.until_stored(1, 7);
        assert_eq!((service.cache.stats().loads, service.cache.stats().load_timeouts), (1, 2));
    });
}

#[test]
fn either_timeout_gives_a_stale_value_and_the_soft_one_nothing_else() {
    finishes(|| {
        let options: [fn(Options) -> Options; 2] =
            [|it| it.timeout(SOON), |it| it.soft_timeout(SOON)];
        let [_, soft] = options.map(|options| {
            let service = service(Cache::builder().stale_on_error(secs(10)), options).aged(1, 65);
            assert_eq!(
                (service.cache.get(&1), block_on(service.cache.get_async(&1))),
                (Ok(0), Ok(0))
            );
            service
        });
        soft.clock.advance(secs(5));
        let patient = soft.caller(1);
        thread::sleep(3 * SOON);
        soft.load_of(1).send(Ok(7)).unwrap();
        assert_eq!(patient.join().unwrap(), Ok(7));
    });
}

#[test]
fn a_failure_is_remembered_until_its_time_is_over_or_the_key_is_removed() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it.retry_after(secs(5)));
        let forget: [fn(&Service); 3] = [
            |service| service.clock.advance(secs(1)),
            |service| _ = service.cache.memory().remove(&1),
            |service| service.cache.clear().unwrap(),
        ];
        for forget in forget {
            let caller = service.caller(1);
            service.load_of(1).send(Err("down")).unwrap();
            assert_eq!(caller.join().unwrap(), down());
            service.clock.advance(secs(4));
            assert_eq!(service.cache.get(&1), down());
            forget(&service);
        }
        assert_eq!(service.cache.stats().load_failures, 3);
    });
}

#[test]
fn an_old_value_is_served_between_the_tries_of_a_dead_origin() {
    finishes(|| {
        let memory = Cache::builder().refresh_after(secs(10)).stale_on_error(secs(100));
        let service = service(memory, |it| it.retry_after(secs(60))).aged(1, 10);
        assert_eq!(service.cache.get(&1), Ok(0));
        let load = service.load_of(1);
        service.clock.advance(secs(50));
        let caller = service.caller(1);
        load.send(Err("down")).unwrap();
        assert_eq!((caller.join().unwrap(), service.cache.get(&1)), (Ok(0), Ok(0)));
        assert!(service.loads.try_recv().is_err());
    });
}

#[test]
fn remembered_failures_are_bounded() {
    let failing = LoadingCache::builder(Cache::<u64, u64>::builder().stats(true).build())
        .retry_after(secs(1_000))
        .spawner(InPlace)
        .build(|_| Err(()));
    (0..10_001).chain([10_000, 1]).for_each(|key| assert!(failing.get(&key).is_err()));
    assert_eq!(failing.stats().load_failures, 10_001);
    assert!(failing.get(&0).is_err() && failing.stats().load_failures == 10_002);
}

#[test]
fn a_panic_is_an_error_for_the_waiters_and_harms_nothing_else() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it.max_concurrent_loads(1));
        let callers = [service.caller(1), service.caller(1)];
        drop(service.load_of(1));
        for caller in callers {
            let Err(LoadError::Panicked(message)) = caller.join().unwrap() else { panic!() };
            assert!(message.contains("told to panic"));
        }
        let caller = service.caller(1);
        service.load_of(1).send(Ok(7)).unwrap();
        assert_eq!(caller.join().unwrap(), Ok(7));

        let faulty =
            LoadingCache::builder(Cache::builder().max_weight(9, |_, _| panic!("weigher")).build());
        let faulty: Numbers = faulty.build_async(|key| async move { Ok(key) });
        assert_eq!(faulty.get(&1), Err(LoadError::Panicked("weigher".into())));
    });
}

#[test]
fn a_write_or_removal_during_a_load_wins() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it);
        let (old, old_load) = (service.caller(1), service.load_of(1));
        service.cache.remove(&1).unwrap();
        let (new, new_load) = (service.caller(1), service.load_of(1));
        old_load.send(Ok(1)).unwrap();
        assert_eq!((old.join().unwrap(), service.cache.memory().get(&1)), (Ok(1), None));
        new_load.send(Ok(2)).unwrap();
        assert_eq!((new.join().unwrap(), service.cache.get(&1)), (Ok(2), Ok(2)));
    });
}

#[test]
fn callers_go_before_refreshes_and_a_full_queue_refuses_the_last() {
    finishes(|| {
        let service =
            service(Cache::builder(), |it| it.max_concurrent_loads(1).max_queued_loads(3));
        service.ask_and_leave(0);
        let first = service.load_of(0);
        (1..=3).for_each(|key| service.cache.refresh(key));
        // These drop the refresh of 3, move that of 2 ahead, and drop that of 1.
        assert_eq!([4, 2, 5].map(|key| service.ask_and_leave(key)), [None, None, None]);
        assert_eq!(service.cache.get(&6), Err(LoadError::Overloaded));
        assert!(service.loads.try_recv().is_err());
        first.send(Ok(0)).unwrap();
        for key in [2, 4, 5] {
            service.load_of(key).send(Ok(key)).unwrap();
        }
        service.until_stored(5, 5);
        assert_eq!(
            (service.loads.try_recv().is_err(), service.cache.stats().load_rejections),
            (true, 3)
        );
    });
}

#[test]
fn a_refresh_is_started_once_and_not_at_all_if_its_key_is_written_while_it_is_queued() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it.max_concurrent_loads(1));
        for key in [1, 1, 2, 2, 3] {
            service.cache.refresh(key);
        }
        service.cache.insert(2, 99).unwrap();
        for key in [1, 3] {
            service.load_of(key).send(Ok(key)).unwrap();
        }
        assert_eq!(service.cache.get(&2), Ok(99));
    });
}

#[test]
fn readers_get_a_refresh_out_from_behind_a_load_that_never_ends() {
    finishes(|| {
        let memory = Cache::builder().refresh_after(secs(1));
        let service = service(memory, |it| it.max_concurrent_loads(1).load_wait(SOON)).aged(1, 1);
        service.cache.refresh(0);
        let _stuck = service.load_of(0);
        until(|| service.cache.get(&1) == Ok(0) && service.loads.try_recv().is_ok());
    });
}

#[test]
fn a_load_that_never_ends_holds_neither_its_key_nor_its_slot() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it.max_concurrent_loads(1).load_wait(SOON));
        let callers = [1, 2].map(|key| service.caller(key));
        let mut stuck = Vec::new();
        while !callers.iter().all(JoinHandle::is_finished) {
            let Ok((key, answer)) = service.loads.recv_timeout(SOON) else { continue };
            if stuck.is_empty() { stuck.push(answer) } else { answer.send(Ok(key)).unwrap() }
        }
        assert_eq!(callers.map(|caller| caller.join().unwrap()), [Ok(1), Ok(2)]);
    });
}

#[test]
fn a_loader_may_use_its_cache_however_low_the_limit() {
    finishes(|| {
        static CACHE: OnceLock<LoadingCache<u64, u64, String>> = OnceLock::new();
        let builder =
            LoadingCache::builder(Cache::new(100)).max_concurrent_loads(1).max_queued_loads(0);
        let get = |key| CACHE.get().unwrap().get(&key).map_err(|error| error.to_string());
        CACHE.get_or_init(|| {
            builder.build(move |&n| match n {
                0 | 1 => Ok(n),
                99 => get(99),
                _ => Ok(get(n - 1)? + get(n - 2)?),
            })
        });
        assert_eq!(get(20), Ok(6_765));
        until(|| get(99) == Err("the load failed: the load depends on itself".into()));
    });
}

#[test]
fn a_batch_loader_gets_the_missing_keys_together_and_any_other_one_by_one() {
    finishes(|| {
        let calls = Arc::new(Mutex::new(Vec::new()));
        let log = calls.clone();
        let batch: Numbers =
            LoadingCache::builder(Cache::new(10)).build_batch_async(move |keys: Vec<u64>| {
                log.lock().unwrap().push(keys.clone());
                async { Ok(keys.into_iter().filter(|&key| key != 4).map(|key| (key, key))) }
            });
        batch.insert(2, 0).unwrap();
        assert_eq!(
            block_on(batch.get_many_async([3, 2, 4, 1, 3])),
            Ok(vec![(3, 3), (2, 0), (1, 1)])
        );
        assert_eq!(*calls.lock().unwrap(), [[3, 4, 1]]);

        let service = service(Cache::builder(), |it| it);
        let cache = service.cache.clone();
        let caller = thread::spawn(move || cache.get_many([1, 2]));
        let both = [(); 2].map(|()| service.loads.recv().unwrap());
        for (key, answer) in both {
            answer.send(Ok(key)).unwrap();
        }
        assert_eq!(caller.join().unwrap(), Ok(vec![(1, 1), (2, 2)]));
    });
}

#[test]
fn a_reload_waits_for_the_new_value_and_keeps_the_old_on_an_error() {
    finishes(|| {
        let service = service(Cache::builder(), |it| it).aged(1, 0);
        for (answer, expected, stored) in [(Err("down"), down(), 0), (Ok(7), Ok(7), 7)] {
            let cache = service.cache.clone();
            let reload = thread::spawn(move || cache.reload(1));
            service.load_of(1).send(answer).unwrap();
            assert_eq!((reload.join().unwrap(), service.cache.get(&1)), (expected, Ok(stored)));
        }
    });
}

/// Notes the fields of spans, and whether one is entered.
#[derive(Clone, Default)]
struct Spans(Arc<Mutex<Vec<String>>>);

impl Spans {
    fn note(&self, text: String) {
        self.0.lock().unwrap().push(text);
    }
}

impl tracing::Subscriber for Spans {
    fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
        metadata.is_span()
    }

    fn new_span(&self, span: &tracing::span::Attributes<'_>) -> tracing::Id {
        let id = tracing::Id::from_u64(1);
        self.note(span.metadata().name().into());
        self.record(&id, &tracing::span::Record::new(span.values()));
        id
    }

    fn record(&self, _: &tracing::Id, fields: &tracing::span::Record<'_>) {
        fields.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            self.note(format!("{field}={value:?}"));
        });
    }

    fn enter(&self, _: &tracing::Id) {
        self.note("entered".into());
    }

    fn record_follows_from(&self, _: &tracing::Id, _: &tracing::Id) {}
    fn event(&self, _: &tracing::Event<'_>) {}
    fn exit(&self, _: &tracing::Id) {}
}

#[test]
fn each_load_runs_in_a_span() {
    let (spans, builder) =
        (Spans::default(), LoadingCache::builder(Cache::new(1)).spawner(InPlace));
    let cache: Numbers = builder.build(|_| Err("down"));
    // While there is only one subscriber, other tests' threads could switch the span off for all.
    let _second = tracing::Dispatch::new(Spans::default());
    tracing::subscriber::with_default(spans.clone(), || cache.refresh(1));
    let expected = r#"cache_load value_type="u64" keys=1 is_refresh=true entered outcome="failed""#;
    assert_eq!(spans.0.lock().unwrap().join(" "), expected);
}

struct InPlace;

impl Spawner for InPlace {
    fn spawn_blocking(&self, work: BlockingWork) {
        work();
    }
}

#[test]
fn a_spawner_that_drops_a_load_cancels_it() {
    struct Dropping;
    impl Spawner for Dropping {
        fn spawn_blocking(&self, _: BlockingWork) {}
    }
    let cache: Numbers = LoadingCache::builder(Cache::new(1)).spawner(Dropping).build(|_| Ok(1));
    assert_eq!(
        [1, 1].map(|key| cache.get(&key)),
        [Err(LoadError::Cancelled), Err(LoadError::Cancelled)]
    );
}

#[test]
fn dropping_the_cache_ends_its_threads_and_tasks() {
    thread_local!(static UNTIL_EXIT: RefCell<Option<mpsc::Sender<()>>> = const { RefCell::new(None) });
    let (alive, ended) = mpsc::channel::<()>();
    let cache: Numbers = LoadingCache::builder(Cache::new(10)).build_async(move |key| {
        UNTIL_EXIT.set(Some(alive.clone()));
        async move { if key == 0 { std::future::pending().await } else { Ok(key) } }
    });
    cache.refresh(0);
    assert_eq!(cache.get(&1), Ok(1));
    drop(cache);
    // An idle thread would otherwise stay for ten seconds.
    assert_eq!(ended.recv_timeout(secs(9)), Err(mpsc::RecvTimeoutError::Disconnected));
}

#[cfg(feature = "tokio")]
#[test]
fn an_async_loader_runs_on_the_callers_runtime_or_the_one_that_built_it() {
    finishes(|| {
        let builder = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_time()
            .build()
            .unwrap();
        let cache: Numbers = builder.block_on(async {
            LoadingCache::builder(Cache::new(10)).build_async(|key| async move {
                tokio::time::sleep(Duration::from_millis(1)).await;
                Ok(key)
            })
        });
        assert_eq!(cache.get(&1), Ok(1));
        drop(builder);
        assert_eq!(cache.get(&2), Err(LoadError::Cancelled));
        let caller = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let task = caller.spawn(async move { cache.get_async(&2).await });
        assert_eq!(caller.block_on(task).unwrap(), Ok(2));
    });
}
