//! Queues in which updates of one key take turns.
//!
//! They only keep updates from getting in each other's way. What makes an update atomic is its
//! in-flight entry, so one that goes out of turn is still correct, and keys are told apart by hash.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::waiters::Waiters;

/// One update's place in a queue. The next few wait for the first, and so can watch it for a stall.
pub(crate) type Turn = Arc<Waiters<()>>;

/// No queue is empty.
#[derive(Default)]
pub(crate) struct Turns(BTreeMap<u64, VecDeque<Turn>>);

impl Turns {
    pub(crate) fn first(&self, hash: u64) -> Option<&Turn> {
        self.0.get(&hash)?.front()
    }

    /// The turn that is `places` ahead of `turn`, if that is not the first.
    pub(crate) fn far_ahead_of(&self, hash: u64, turn: &Turn, places: usize) -> Option<&Turn> {
        let queue = self.0.get(&hash)?;
        let position = queue.iter().position(|other| Arc::ptr_eq(other, turn))?;
        queue.get(position.checked_sub(places).filter(|&ahead| ahead > 0)?)
    }

    pub(crate) fn enqueue(&mut self, hash: u64, turn: Turn) {
        self.0.entry(hash).or_default().push_back(turn);
    }

    /// Returns whether it was in the queue. The caller must then wake its waiters.
    pub(crate) fn remove(&mut self, hash: u64, turn: &Turn) -> bool {
        let Some(queue) = self.0.get_mut(&hash) else { return false };
        let position = queue.iter().position(|other| Arc::ptr_eq(other, turn));
        let removed = position.and_then(|position| queue.remove(position));
        if queue.is_empty() {
            self.0.remove(&hash);
        }
        removed.is_some()
    }

    pub(super) fn transfer(&mut self, moves: impl Fn(u64) -> bool, other: &mut Self) {
        (other.0, self.0) = std::mem::take(&mut self.0).into_iter().partition(|it| moves(it.0));
    }
}
