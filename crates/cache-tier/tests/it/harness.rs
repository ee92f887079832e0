//! A store in memory that can fail, or be held in the middle of a call.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use cache_tier::{Cache, ManualClock, Record, Store, StoreError, TierKey, TierValue, Tiered, Ttl};

type Hook = Box<dyn FnOnce() + Send>;

#[derive(Clone)]
pub(crate) struct Shelf {
    name: &'static str,
    pub(crate) entries: Cache<String, Vec<u8>>,
    is_down: Arc<AtomicBool>,
    after_call: Arc<Mutex<Option<Hook>>>,
}

impl Shelf {
    pub(crate) fn new(name: &'static str, clock: &ManualClock) -> Self {
        let entries = Cache::builder().unbounded().clock(clock.clone()).build();
        Self { name, entries, is_down: Arc::default(), after_call: Arc::default() }
    }

    pub(crate) fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, SeqCst);
    }

    /// Runs `meanwhile` when the first call that `slow` makes here has its answer, but has not
    /// returned it.
    pub(crate) fn interrupt<T: Send>(
        &self,
        slow: impl FnOnce() -> T + Send,
        meanwhile: impl FnOnce(),
    ) -> T {
        let ((arrived, arrival), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
        *self.after_call.lock().unwrap() =
            Some(Box::new(move || _ = (arrived.send(()), resumed.recv())));
        thread::scope(|scope| {
            let slow = scope.spawn(slow);
            arrival.recv_timeout(test_support::secs(30)).unwrap();
            meanwhile();
            drop(resume);
            slow.join().unwrap()
        })
    }

    fn call<T>(&self, work: impl FnOnce() -> T) -> Result<T, StoreError> {
        if self.is_down.load(SeqCst) {
            return Err("it is down".into());
        }
        let (answer, hook) = (work(), self.after_call.lock().unwrap().take());
        if let Some(hook) = hook {
            hook();
        }
        Ok(answer)
    }
}

impl Store for Shelf {
    fn name(&self) -> &str {
        self.name
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        self.call(|| Some(Record::new(self.entries.get(key)?, self.entries.ttl_of(key)?)))
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        self.call(|| _ = self.entries.insert_with_ttl(key.into(), bytes.into(), ttl))
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        self.call(|| self.entries.remove(key).is_some())
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.call(|| {
            self.entries.keys().into_iter().filter(|key| key.starts_with(prefix)).collect()
        })
    }
}

/// A new memory over one store.
pub(crate) fn over<K: TierKey, V: TierValue>(shelf: &Shelf) -> Tiered<K, V> {
    Tiered::builder(Cache::new(100)).namespace("").store(shelf.clone()).build()
}

/// Memory with a TTL of a minute, over two stores.
pub(crate) struct Rig {
    pub(crate) cache: Tiered<String, u32>,
    pub(crate) upper: Shelf,
    pub(crate) lower: Shelf,
    pub(crate) clock: ManualClock,
}

impl Rig {
    pub(crate) fn new() -> Self {
        let clock = ManualClock::new();
        let [upper, lower] = ["upper", "lower"].map(|name| Shelf::new(name, &clock));
        let memory = Cache::builder().ttl(test_support::secs(60)).clock(clock.clone()).build();
        let cache =
            Tiered::builder(memory).namespace("").store(upper.clone()).store(lower.clone()).build();
        Self { cache, upper, lower, clock }
    }

    /// Writes to the lowest tier alone, as another machine would.
    pub(crate) fn seed(&self, key: &str, value: u32, ttl: impl Into<Ttl>) {
        over(&self.lower).insert_with_ttl(key.to_owned(), value, ttl).unwrap();
    }

    /// What each tier has, from memory down.
    pub(crate) fn copies(&self, key: &str) -> [Option<u32>; 3] {
        let [upper, lower] =
            [&self.upper, &self.lower].map(|shelf| over::<String, _>(shelf).get(key));
        [self.cache.memory().peek(key), upper, lower]
    }
}
