//! The calls that layers above a memory cache build on.

use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use super::batch::found_in;
use super::handle::Cache;
use crate::loading::{
    Aged, Backing, Call, Fetched, KeyLoad, LoadOptions, Loaded, Mode, Plan, Runner, Values,
};

/// # Building on a cache
///
/// `Tiered`, the stores and `#[memoize]` are made of these: see [`loading`](crate::loading).
impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The general form of the [loading](#loading) calls for one key, with any stores under the cache
    /// as its `backing`. It takes the key's write lock, so try [`get_fresh`](Self::get_fresh) first.
    ///
    /// # Errors
    ///
    /// The loader's or the backing's.
    #[inline]
    pub fn load_with<E>(
        &self,
        key: K,
        options: LoadOptions<E>,
        backing: Option<&mut dyn Backing<K, V, E>>,
        loader: impl FnOnce() -> Result<Loaded<V>, E>,
    ) -> Result<Fetched<V>, E> {
        self.load_one(key, options, backing, |_| loader()).map(fetched)
    }

    /// Also says whether this call's loader gave the value.
    #[inline(never)]
    pub(super) fn load_one<E>(
        &self,
        key: K,
        options: LoadOptions<E>,
        mut backing: Option<&mut dyn Backing<K, V, E>>,
        loader: impl FnOnce(Option<Aged<V>>) -> Result<Loaded<V>, E>,
    ) -> Result<(Loaded<V>, bool), E> {
        let mut keys = one(key, options, backing.is_some());
        let mut call = self.call(&mut keys, self.runner(false, backing.as_deref()), options);
        if call.drive(&mut backing)? {
            let running = call.runner.enter();
            let result = loader(call.old_value());
            drop(running);
            finish(&mut call, result, &mut backing)?;
        }
        Ok(call.take_only())
    }

    /// As [`load_with`](Self::load_with), for an async loader.
    ///
    /// # Errors
    ///
    /// The loader's or the backing's.
    pub async fn load_with_async<E>(
        &self,
        key: K,
        options: LoadOptions<E>,
        backing: Option<&mut dyn Backing<K, V, E>>,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<Fetched<V>, E> {
        let loader = pin!(loader);
        self.load_one_async(key, options, backing, |_| loader).await.map(fetched)
    }

    pub(super) async fn load_one_async<E, F: Future<Output = Result<Loaded<V>, E>>>(
        &self,
        key: K,
        options: LoadOptions<E>,
        mut backing: Option<&mut dyn Backing<K, V, E>>,
        loader: impl FnOnce(Option<Aged<V>>) -> F,
    ) -> Result<(Loaded<V>, bool), E> {
        let mut keys = one(key, options, backing.is_some());
        let mut call = self.call(&mut keys, self.runner(true, backing.as_deref()), options);
        if call.drive_async(&mut backing).await? {
            let loader = pin!(call.runner.run(|| loader(call.old_value())));
            let result = call.runner.watching(loader).await;
            call.on_loaded(result.map(Values::One))?;
            call.drive_async(&mut backing).await?;
        }
        Ok(call.take_only())
    }

    /// The general form of [loading in batches](#loading-in-batches), with any stores under the cache as its
    /// `backing`.
    ///
    /// # Errors
    ///
    /// The loader's or the backing's.
    pub fn load_many_with<I: IntoIterator<Item = (K, Loaded<V>)>, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        backing: Option<&mut dyn Backing<K, V, E>>,
        mut loader: impl FnMut(Vec<K>) -> Result<I, E>,
    ) -> Result<Vec<(K, V)>, E> {
        let mut keys =
            self.begin_batch(keys, Plan { has_stores: backing.is_some(), ..Plan::default() });
        let runner = self.runner(false, backing.as_deref());
        let loader = |missing, _| loader(missing).map(Values::many);
        self.call(&mut keys, runner, LoadOptions::new()).run(backing, loader)?;
        Ok(found_in(keys))
    }

    /// As [`load_many_with`](Self::load_many_with), for an async loader.
    ///
    /// # Errors
    ///
    /// The loader's or the backing's.
    pub async fn load_many_with_async<F, I, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        backing: Option<&mut dyn Backing<K, V, E>>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<Vec<(K, V)>, E>
    where
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, Loaded<V>)>,
    {
        let mut keys =
            self.begin_batch(keys, Plan { has_stores: backing.is_some(), ..Plan::default() });
        let runner = self.runner(true, backing.as_deref());
        let loader = |missing, _| {
            let loading = loader(missing);
            async { loading.await.map(Values::many) }
        };
        self.call(&mut keys, runner, LoadOptions::new()).run_async(backing, loader).await?;
        Ok(found_in(keys))
    }

    /// Unless the user chose otherwise, callers here wait as long as those in other processes do.
    fn runner<E>(&self, is_task: bool, backing: Option<&dyn Backing<K, V, E>>) -> Arc<Runner> {
        let lease_wait = backing.filter(|_| !self.has_load_wait()).map(Backing::lease_wait);
        Runner::new(is_task, self.load_wait().max(lease_wait.unwrap_or_default()), None)
    }

    fn call<'a, E>(
        &'a self,
        keys: &'a mut [KeyLoad<K, V>],
        runner: Arc<Runner>,
        options: LoadOptions<E>,
    ) -> Call<'a, Self, K, V, E> {
        let mode = Mode::Inline { may_use_timer: self.has_load_wait() };
        Call::new(self, keys, runner, mode, options)
    }
}

fn one<K, V, E>(key: K, options: LoadOptions<E>, has_stores: bool) -> [KeyLoad<K, V>; 1] {
    let LoadOptions { is_reload, shows_old, .. } = options;
    [KeyLoad::new(key, Plan { is_reload, has_stores, shows_old, ..Plan::default() })]
}

fn fetched<V>((loaded, is_loaded): (Loaded<V>, bool)) -> Fetched<V> {
    Fetched { value: loaded.value, is_loaded }
}

/// It is a function of its own to keep its variables off the stack while the loader runs.
#[inline(never)]
fn finish<K: Hash + Eq + Clone, V: Clone, S: BuildHasher, E>(
    call: &mut Call<'_, Cache<K, V, S>, K, V, E>,
    result: Result<Loaded<V>, E>,
    backing: &mut Option<&mut (dyn Backing<K, V, E> + '_)>,
) -> Result<bool, E> {
    call.on_loaded(result.map(Values::One))?;
    call.drive(backing)
}
