//! The two loops that carry out a [`Call`]: one blocks, and one awaits.

use std::hash::Hash;

use super::backing::Backing;
use super::call::{Action, Call, Values};
use super::key_load::Memory;
use super::waiters::Outcome;

impl<M: Memory<K, V>, K: Hash + Eq + Clone, V: Clone, E> Call<'_, M, K, V, E> {
    pub(crate) fn run(
        &mut self,
        mut stores: Option<&mut (dyn Backing<K, V, E> + '_)>,
        mut loader: impl FnMut(Vec<K>) -> Result<Values<K, V>, E>,
    ) -> Result<(), E> {
        loop {
            match (self.next(), &mut stores) {
                (Action::AskStores(pause, requests), Some(stores)) => {
                    let replies = self.runner.run(|| stores.perform(pause, requests))?;
                    self.on_replies(replies, stores.lease_wait());
                }
                (Action::Load(keys), _) => {
                    let result = self.runner.run(|| loader(keys));
                    self.on_loaded(result)?;
                }
                (Action::Wait, _) => {
                    for index in 0..self.keys.len() {
                        let Some((joined, limits)) = self.wait_of(index) else { continue };
                        self.on_waited(index, vet(joined.block(limits), stores.as_deref()));
                    }
                }
                (Action::Finish | Action::AskStores(..), _) => return self.finish(),
            }
        }
    }

    /// No error is held across an `await`, so the future is `Send` even if `E` is not.
    pub(crate) async fn run_async<F: Future<Output = Result<Values<K, V>, E>>>(
        &mut self,
        mut stores: Option<&mut (dyn Backing<K, V, E> + '_)>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<(), E> {
        loop {
            match (self.next(), &mut stores) {
                (Action::AskStores(pause, requests), Some(stores)) => {
                    let replies =
                        self.runner.run_async(stores.perform_async(pause, requests)).await?;
                    self.on_replies(replies, stores.lease_wait());
                }
                (Action::Load(keys), _) => {
                    let loading = self.runner.run(|| loader(keys));
                    let result = self.runner.run_async(loading).await;
                    self.on_loaded(result)?;
                }
                (Action::Wait, _) => {
                    for index in 0..self.keys.len() {
                        let Some((joined, limits)) = self.wait_of(index) else { continue };
                        let outcome = joined.wait(limits).await;
                        self.on_waited(index, vet(outcome, stores.as_deref()));
                    }
                }
                (Action::Finish | Action::AskStores(..), _) => return self.finish(),
            }
        }
    }
}

fn vet<K, V, E>(outcome: Outcome<V>, stores: Option<&dyn Backing<K, V, E>>) -> Outcome<V> {
    match (&outcome, stores) {
        (Outcome::Value(value), Some(stores)) if !stores.accepts(value) => Outcome::Retry,
        _ => outcome,
    }
}
