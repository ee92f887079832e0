//! Keeps a value that was read or loaded a while ago from overwriting a newer one in a store.
//!
//! Writes to one key take turns, and count themselves. A reader notes the count before it reads,
//! and copies its value to other stores only if that has not changed. Readers never wait.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use std::time::Duration;

use parking_lot::{Mutex, ReentrantMutex};

use super::TierError;

/// Stores bound their own calls, so only listeners that write each other's keys wait this long.
const PATIENCE: Duration = Duration::from_secs(30);

/// What can happen to a key. Each outdates what was read before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    /// Through this cache. It outdates loads and reloads too.
    Write,
    /// Another machine tells of its write, perhaps late. It outdates loads, but not reloads.
    Message,
    /// Local copies are dropped wholesale. It outdates no load.
    Drop,
}

const EVENTS: [Event; 3] = [Event::Write, Event::Message, Event::Drop];

#[derive(Default)]
struct Gate {
    turn: ReentrantMutex<()>,
    /// For each event; raised when it starts and when it ends.
    counts: [AtomicU64; EVENTS.len()],
}

impl Gate {
    fn pass<T>(&self, event: Event, work: impl FnOnce() -> T) -> Result<T, TierError> {
        let _turn = self.turn.try_lock_for(PATIENCE).ok_or(TierError::Busy)?;
        self.counts[event as usize].fetch_add(1, SeqCst);
        let result = work();
        self.counts[event as usize].fetch_add(1, SeqCst);
        Ok(result)
    }
}

/// A removal of many keys.
pub(super) struct Sweep {
    pub(super) matches: Box<dyn Fn(&str) -> bool + Send + Sync>,
    pub(super) event: Event,
}

#[derive(Default)]
pub(super) struct Gates(Mutex<State>);

#[derive(Default)]
struct State {
    /// Only keys in use, each with its number of tickets.
    keys: HashMap<String, (Arc<Gate>, usize)>,
    sweeps: Vec<Arc<Sweep>>,
}

/// A key in the stores, and what had happened to it when the ticket was taken.
pub(super) struct Ticket {
    gates: Arc<Gates>,
    gate: Arc<Gate>,
    pub(super) key: String,
    /// Each is `None` if a sweep of that kind was under way.
    counts: [Option<u64>; EVENTS.len()],
}

impl Gates {
    pub(super) fn ticket(self: &Arc<Self>, key: String) -> Ticket {
        let State { keys, sweeps } = &mut *self.0.lock();
        let (gate, tickets) = keys.entry(key.clone()).or_default();
        *tickets += 1;
        let counts = EVENTS.map(|event| {
            let is_swept = sweeps.iter().any(|sweep| sweep.event == event && (sweep.matches)(&key));
            (!is_swept).then(|| gate.counts[event as usize].load(SeqCst))
        });
        Ticket { gates: self.clone(), gate: gate.clone(), key, counts }
    }

    /// Outdates the matching tickets, those taken meanwhile included, and runs `work`.
    pub(super) fn sweep<T>(
        &self,
        sweep: Sweep,
        work: impl FnOnce(&Sweep) -> T,
    ) -> Result<T, TierError> {
        struct Listed<'a>(&'a Gates, Arc<Sweep>);
        impl Drop for Listed<'_> {
            fn drop(&mut self) {
                self.0.0.lock().sweeps.retain(|other| !Arc::ptr_eq(other, &self.1));
            }
        }
        let Listed(_, sweep) = &Listed(self, Arc::new(sweep));
        let mut state = self.0.lock();
        state.sweeps.push(sweep.clone());
        let in_use = state.keys.iter().filter(|(key, _)| (sweep.matches)(key));
        let in_use: Vec<_> = in_use.map(|(_, (gate, _))| gate.clone()).collect();
        drop(state);
        in_use.iter().try_for_each(|gate| gate.pass(sweep.event, || ()))?;
        Ok(work(sweep))
    }
}

impl Ticket {
    pub(super) fn write<T>(&self, work: impl FnOnce() -> T) -> Result<T, TierError> {
        self.gate.pass(Event::Write, work)
    }

    pub(super) fn hear<T>(&self, work: impl FnOnce() -> T) -> Result<T, TierError> {
        self.gate.pass(Event::Message, work)
    }

    fn saw_none_of(&self, events: &[Event]) -> bool {
        events.iter().all(|&event| {
            self.counts[event as usize] == Some(self.gate.counts[event as usize].load(SeqCst))
        })
    }

    /// Runs `work` unless something has happened to the key since the ticket was taken, or is now.
    pub(super) fn if_unchanged(&self, work: impl FnOnce()) {
        if let Some(_turn) = self.gate.turn.try_lock()
            && self.saw_none_of(&EVENTS)
        {
            work();
        }
    }

    /// As `if_unchanged`, for a value that was loaded. It waits for its turn, and says whether it
    /// wrote.
    pub(super) fn write_if_unchanged(&self, is_reload: bool, work: impl FnOnce()) -> bool {
        let Some(_turn) = self.gate.turn.try_lock_for(PATIENCE) else { return false };
        let outdating: &[_] =
            if is_reload { &[Event::Write] } else { &[Event::Write, Event::Message] };
        self.saw_none_of(outdating) && self.write(work).is_ok()
    }

    pub(super) fn renewed(&self) -> Self {
        self.gates.ticket(self.key.clone())
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let keys = &mut self.gates.0.lock().keys;
        if let Some((_, tickets)) = keys.get_mut(&self.key) {
            *tickets -= 1;
            if *tickets == 0 {
                keys.remove(&self.key);
            }
        }
    }
}
