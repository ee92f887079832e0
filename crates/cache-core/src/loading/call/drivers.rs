//! The two loops that carry out a [`Call`]: one blocks, and one awaits.
//!
//! Each runs until the loader is needed, and returns before that runs. A loader may recurse into the
//! cache, and so what lies under it on the stack is kept small.

use std::hash::Hash;
use std::pin::pin;

use super::{Action, Call, Values};
use crate::background::sleep;
use crate::loading::backing::Backing;
use crate::loading::key_load::Memory;
use crate::loading::loaded::{Aged, Loaded};
use crate::loading::waiters::Outcome;

type Stores<'a, 'b, K, V, E> = Option<&'a mut (dyn Backing<K, V, E> + 'b)>;

impl<M: Memory<K, V>, K: Hash + Eq + Clone, V: Clone, E> Call<'_, M, K, V, E> {
    /// Returns true if the loader must run next, and false if the call is complete.
    #[inline(never)]
    pub(crate) fn drive(&mut self, stores: &mut Stores<'_, '_, K, V, E>) -> Result<bool, E> {
        loop {
            match (self.next(), &mut *stores) {
                (Action::AskStores(pause, requests), Some(stores)) => {
                    std::thread::sleep(pause);
                    let replies = self.runner.run(|| stores.perform(requests))?;
                    self.on_replies(replies, stores.lease_wait());
                }
                (Action::Wait, stores) => {
                    for index in 0..self.keys.len() {
                        let Some((joined, limits)) = self.wait_of(index) else { continue };
                        self.on_waited(index, checked(joined.block(limits), stores.as_deref()));
                    }
                }
                (Action::Load, _) => return Ok(true),
                (Action::Finish | Action::AskStores(..), _) => {
                    return self.finish().map(|()| false);
                }
            }
        }
    }

    /// As `drive`. No error is held across an `await`, so the future is `Send` even if `E` is not.
    pub(crate) async fn drive_async(
        &mut self,
        stores: &mut Stores<'_, '_, K, V, E>,
    ) -> Result<bool, E> {
        loop {
            match (self.next(), &mut *stores) {
                (Action::AskStores(pause, requests), Some(stores)) => {
                    self.runner.watching(sleep(pause)).await;
                    let replies = self.runner.watching(stores.perform_async(requests)).await?;
                    self.on_replies(replies, stores.lease_wait());
                }
                (Action::Wait, stores) => {
                    for index in 0..self.keys.len() {
                        let Some((joined, limits)) = self.wait_of(index) else { continue };
                        let outcome = Box::pin(joined.wait(limits)).await;
                        self.on_waited(index, checked(outcome, stores.as_deref()));
                    }
                }
                (Action::Load, _) => return Ok(true),
                (Action::Finish | Action::AskStores(..), _) => {
                    return self.finish().map(|()| false);
                }
            }
        }
    }

    /// Carries out the whole call, with a loader that takes keys.
    pub(crate) fn run(
        &mut self,
        mut stores: Stores<'_, '_, K, V, E>,
        mut loader: impl FnMut(Vec<K>, Option<Aged<V>>) -> Result<Values<K, V>, E>,
    ) -> Result<(), E> {
        while self.drive(&mut stores)? {
            let result = self.runner.run(|| loader(self.wanted(), self.old_value()));
            self.on_loaded(result)?;
        }
        Ok(())
    }

    /// As `run`.
    pub(crate) async fn run_async<F: Future<Output = Result<Values<K, V>, E>>>(
        &mut self,
        mut stores: Stores<'_, '_, K, V, E>,
        mut loader: impl FnMut(Vec<K>, Option<Aged<V>>) -> F,
    ) -> Result<(), E> {
        while self.drive_async(&mut stores).await? {
            let loading = pin!(self.runner.run(|| loader(self.wanted(), self.old_value())));
            let result = self.runner.watching(loading).await;
            self.on_loaded(result)?;
        }
        Ok(())
    }
}

/// A caller starts over if another's load has given it a value that it cannot use.
fn checked<K, V, E>(
    outcome: Outcome<Loaded<V>>,
    stores: Option<&dyn Backing<K, V, E>>,
) -> Outcome<Loaded<V>> {
    match (&outcome, stores) {
        (Outcome::Value(loaded), Some(stores)) if !stores.accepts(&loaded.value) => Outcome::Retry,
        _ => outcome,
    }
}
