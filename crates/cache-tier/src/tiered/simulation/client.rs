//! What a node's users do, and the record of it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use cache_core::Loaded;
use fastrand::Rng;
use parking_lot::Mutex;
use test_support::history::{Event, Scope};

use super::Safeguard;
use super::store::{delay, some_turns};
use crate::{TierError, Tiered};

pub(crate) const KEYS: [&str; 4] = ["a1", "a2", "b1", "b2"];
const TAGS: [&str; 3] = ["x", "y", "z"];

#[derive(Default)]
pub(crate) struct Recorder {
    pub(crate) events: Mutex<Vec<Event>>,
    /// Milliseconds.
    pub(crate) now: AtomicU64,
    last_value: AtomicU64,
}

impl Recorder {
    pub(crate) fn now(&self) -> u64 {
        self.now.load(SeqCst)
    }

    pub(crate) fn push(&self, event: Event) {
        self.events.lock().push(event);
    }
}

pub(crate) struct Client {
    pub(crate) node: u64,
    pub(crate) cache: Tiered<String, u64>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) rng: Rng,
    /// When its present call began.
    pub(crate) call: Arc<AtomicU64>,
    pub(crate) without: Option<Safeguard>,
}

impl Client {
    pub(crate) async fn run(mut self) {
        loop {
            delay(1 + self.rng.usize(..4)).await;
            let (key, began) = (KEYS[self.rng.usize(..KEYS.len())].to_owned(), self.recorder.now());
            self.call.store(began, SeqCst);
            match self.rng.u8(..100) {
                0..88 => self.read(key, began).await,
                88..93 => self.write(key, began).await,
                _ => self.remove(key, began).await,
            }
        }
    }

    fn tags(&mut self) -> Vec<String> {
        TAGS.into_iter().filter(|_| self.rng.u8(..4) == 0).map(String::from).collect()
    }

    fn new_value(&self, key: &str, tags: &[String], as_of: u64) -> u64 {
        let value = self.recorder.last_value.fetch_add(1, SeqCst);
        self.recorder.push(Event::Value { value, as_of, key: key.into(), tags: tags.into() });
        value
    }

    async fn read(&mut self, key: String, began: u64) {
        let (tags, turns, kind) = (self.tags(), some_turns(&mut self.rng) * 3, self.rng.u8(..40));
        let (this, cache) = (&*self, &self.cache);
        let load = async |key: &str| {
            let value = this.new_value(key, &tags, this.recorder.now());
            delay(turns).await;
            Loaded::new(value).tagged(&tags)
        };
        let load_all = async |keys: Vec<String>| {
            let mut pairs = Vec::new();
            for key in keys {
                pairs.push((key.clone(), load(&key).await));
            }
            Ok::<_, ()>(pairs)
        };
        let one = async { Ok::<_, ()>(load(&key).await) };
        let found = match kind {
            0 | 39 => {
                let reloaded = cache.reload_async(key.clone(), one).await;
                if reloaded.is_ok() || self.without == Some(Safeguard::ReloadErrors) {
                    self.changed(Scope::Key(key.clone()), began, &Ok(()));
                }
                reloaded.map(|value| (key.clone(), value)).into_iter().collect()
            }
            1..3 => cache.load_many_async(KEYS.map(String::from), &load_all).await.unwrap(),
            3..5 => {
                cache.get_many_async(KEYS.map(String::from).into_iter().chain([key.clone()])).await
            }
            5..20 => vec![(key.clone(), cache.load_async(key.clone(), one).await.unwrap())],
            _ => {
                let value = cache.get_async(&key).await;
                _ = value
                    .filter(|_| self.without == Some(Safeguard::GuardedCopiesInMemory))
                    .map(|value| cache.memory().insert(key.clone(), value));
                value.map(|value| (key.clone(), value)).into_iter().collect()
            }
        };
        for (key, value) in found {
            self.recorder.push(Event::Read { node: Some(self.node), began, key, value });
        }
    }

    async fn write(&mut self, key: String, began: u64) {
        let tags = self.tags();
        let value = self.new_value(&key, &tags, u64::MAX);
        let result = self.cache.insert_tagged_async(key.clone(), value, &tags).await;
        self.recorder.push(Event::Value {
            value,
            as_of: self.recorder.now(),
            key: key.clone(),
            tags,
        });
        self.changed(Scope::Key(key), began, &result);
    }

    async fn remove(&mut self, key: String, began: u64) {
        let (cache, tag) = (&self.cache, TAGS[self.rng.usize(..TAGS.len())]);
        let (result, scope) = match self.rng.u8(..12) {
            0 => (cache.clear_async().await, Scope::Prefix(String::new())),
            1..4 => (cache.remove_prefix_async(&key[..1]).await, Scope::Prefix(key[..1].into())),
            4..8 => (cache.invalidate_tag_async(tag).await, Scope::Tag(tag.into())),
            _ => (cache.remove_async(&key).await.map(drop), Scope::Key(key)),
        };
        self.changed(scope, began, &result);
    }

    fn changed(&self, scope: Scope, began: u64, result: &Result<(), TierError>) {
        if result.is_ok() {
            self.recorder.push(Event::Change {
                node: self.node,
                began,
                returned: self.recorder.now(),
                scope,
            });
        }
    }
}
