//! Loading many keys with one call of the loader.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use hashbrown::HashMap;

use super::handle::Cache;
use super::role::{LoadGuard, Role};
use crate::api::listeners::Delivery;
use crate::hasher::DefaultHashBuilder;
use crate::loading::Loaded;
use crate::loading::{Runner, WaitOutcome, Waiters};
use crate::policy::Cost;

/// # Loading in batches
///
/// Each key follows the rules of [loading](#loading). The loader gets the keys that are missing
/// and that nobody else is loading; it is called again only for keys whose other load failed. It
/// returns pairs in any order. A key that it leaves out has no value, and loses any it had; one
/// that it was not asked for is ignored.
///
/// The result has each key that has a value once, in the order of `keys`.
impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The values of `keys`, with the missing ones loaded together.
    ///
    /// ```
    /// use cache_core::Cache;
    ///
    /// let cache = Cache::new(100);
    /// cache.insert(2, 4);
    /// let squares = cache.get_or_insert_many_with([1, 2, 3], |missing| {
    ///     assert_eq!(missing, [1, 3]);
    ///     missing.into_iter().map(|n| (n, n * n))
    /// });
    /// assert_eq!(squares, [(1, 1), (2, 4), (3, 9)]);
    /// ```
    #[doc(alias = "get_all")]
    pub fn get_or_insert_many_with<I: IntoIterator<Item = (K, V)>>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> I,
    ) -> Vec<(K, V)> {
        let Ok(found) =
            self.try_get_or_insert_many_with(keys, |keys| Ok::<_, Infallible>(loader(keys)));
        found
    }

    /// As [`get_or_insert_many_with`](Self::get_or_insert_many_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's, unless every key it was asked for has an older value that may be served.
    pub fn try_get_or_insert_many_with<I: IntoIterator<Item = (K, V)>, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> Result<I, E>,
    ) -> Result<Vec<(K, V)>, E> {
        let mut batch = Batch::start(self, keys);
        loop {
            if let Some(missing) = batch.missing() {
                let result = batch.runner.run(|| loader(missing).map(Vec::from_iter));
                batch.finish(result)?;
            }
            if batch.waits.is_empty() {
                return Ok(batch.into_found());
            }
            let outcomes = batch.waits.iter().map(|(_, _, waiters)| waiters.block()).collect();
            batch.resume(outcomes);
        }
    }

    /// As [`get_or_insert_many_with`](Self::get_or_insert_many_with), for an async loader.
    pub async fn get_or_insert_many_async<F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Vec<(K, V)>
    where
        F: Future<Output: IntoIterator<Item = (K, V)>>,
    {
        let loader = |keys| {
            let loading = loader(keys);
            async { Ok::<_, Infallible>(loading.await) }
        };
        let Ok(found) = self.try_get_or_insert_many_async(keys, loader).await;
        found
    }

    /// As [`try_get_or_insert_many_with`](Self::try_get_or_insert_many_with), for an async loader.
    ///
    /// # Errors
    ///
    /// As for `try_get_or_insert_many_with`.
    pub async fn try_get_or_insert_many_async<F, I, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<Vec<(K, V)>, E>
    where
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
    {
        let mut batch = Batch::start(self, keys);
        loop {
            if let Some(missing) = batch.missing() {
                let loading = async { loader(missing).await.map(Vec::from_iter) };
                let result = batch.runner.run_async(loading).await;
                batch.finish(result)?;
            }
            if batch.waits.is_empty() {
                return Ok(batch.into_found());
            }
            let mut outcomes = Vec::new();
            for (_, _, waiters) in &batch.waits {
                outcomes.push(waiters.wait().await);
            }
            batch.resume(outcomes);
        }
    }
}

/// A batch finishes all of its own loads before it waits for anyone else's, so two batches that
/// overlap cannot hold each other up for ever. Each `usize` is a position in `found`.
struct Batch<'a, K, V, S> {
    cache: &'a Cache<K, V, S>,
    runner: Arc<Runner>,
    found: Vec<(K, Option<V>)>,
    loads: Vec<(usize, LoadGuard<'a, K, V, S>)>,
    waits: Vec<(usize, K, Arc<Waiters<V>>)>,
}

impl<'a, K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Batch<'a, K, V, S> {
    fn start(cache: &'a Cache<K, V, S>, keys: impl IntoIterator<Item = K>) -> Self {
        let mut seen = hashbrown::HashSet::with_hasher(DefaultHashBuilder::default());
        let distinct = keys.into_iter().filter(|key| seen.insert(key.clone()));
        let found: Vec<_> = distinct.map(|key| (key, None)).collect();
        let (loads, waits) = (Vec::new(), Vec::new());
        let mut batch = Self { cache, runner: Runner::new(), found, loads, waits };
        for position in 0..batch.found.len() {
            let key = &batch.found[position].0;
            let role = match cache.get_fresh(key) {
                Some(value) => Role::Ready(value),
                None => cache.first_role(key.clone(), &batch.runner),
            };
            batch.take(position, role);
        }
        batch
    }

    fn take(&mut self, position: usize, role: Role<'a, K, V, S>) {
        match role {
            Role::Ready(value) => self.found[position].1 = Some(value),
            Role::Load(load) => self.loads.push((position, load)),
            Role::Wait(key, waiters) => self.waits.push((position, key, waiters)),
        }
    }

    fn missing(&self) -> Option<Vec<K>> {
        (!self.loads.is_empty())
            .then(|| self.loads.iter().map(|(_, load)| load.key().clone()).collect())
    }

    fn finish<E>(&mut self, result: Result<Vec<(K, V)>, E>) -> Result<(), E> {
        let loads = std::mem::take(&mut self.loads);
        let mut loaded: HashMap<K, V, DefaultHashBuilder> = match result {
            Ok(pairs) => pairs.into_iter().collect(),
            Err(error) => {
                let mut covered = true;
                for (position, load) in loads {
                    self.found[position].1 = load.fail();
                    covered &= self.found[position].1.is_some();
                }
                return if covered { Ok(()) } else { Err(error) };
            }
        };
        let cost = loads.last().map_or(Cost::UNKNOWN, |(_, load)| load.cost(loads.len()));
        // A listener that panics over one key must not cost the others their values.
        let mut delivery = Delivery::default();
        for (position, load) in loads {
            delivery.send(|| match loaded.remove(load.key()) {
                Some(value) => {
                    self.found[position].1 = Some(load.succeed_at(cost, Loaded::new(value)));
                }
                None => load.store_nothing(|| None),
            });
        }
        delivery.finish();
        Ok(())
    }

    fn resume(&mut self, outcomes: Vec<WaitOutcome<V>>) {
        for ((position, key, _), outcome) in
            std::mem::take(&mut self.waits).into_iter().zip(outcomes)
        {
            let role = self.cache.role_after(outcome, key, &self.runner);
            self.take(position, role);
        }
    }

    fn into_found(self) -> Vec<(K, V)> {
        self.found.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }
}
