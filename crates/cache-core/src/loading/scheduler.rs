//! Starting background loads, no more than a limit at once, and callers' before refreshes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::runner::{Id, Runner, Ticket, ids, running};
use crate::sync::{Mutex, lock};
use crate::time::Instant;

/// An overdue load gives up its slot, or loads that never end would in time take them all. So that
/// those cannot pile up either, only as many as the limit, or this many, may go on without a slot.
const LEAST_ROOM_FOR_OVERDUE: usize = 16;

/// Dropping a job tells its waiters that it was cancelled.
pub(crate) trait Job: Send {
    /// Hands the job to a thread or an executor. It keeps `slot` until it ends.
    fn start(self: Box<Self>, slot: Slot);

    /// Tells its waiters that the queue is full.
    fn refuse(self: Box<Self>);
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    /// Another load of this scheduler waits for it. It ignores the limit, since that load's slot will
    /// not be free before it has run.
    Nested,
    Awaited,
    Refresh,
}

pub(crate) struct Scheduler {
    id: Id,
    most_running: usize,
    most_queued: usize,
    tickets: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// These three are keyed by the number of the ticket.
    queued: BTreeMap<(Priority, u64), Queued>,
    running: BTreeMap<u64, Running>,
    overdue: BTreeMap<u64, Running>,
    /// The threads that are starting jobs just now.
    dispatchers: Vec<Id>,
    is_closed: bool,
}

type Queued = (Arc<Runner>, Box<dyn Job>);

struct Running {
    overdue_at: Option<Instant>,
    /// `None` for a blocking load, which cannot be stopped.
    abort: Option<Arc<Abort>>,
}

/// Whether a task is to stop, and how to wake it for that.
#[derive(Default)]
struct Abort(Mutex<(bool, Option<Waker>)>);

impl Abort {
    fn trigger(self: Arc<Self>) {
        let (_, waker) = std::mem::replace(&mut *lock(&self.0), (true, None));
        waker.into_iter().for_each(Waker::wake);
    }
}

/// The right of one job to run. Dropping it starts the next.
pub(crate) struct Slot {
    scheduler: Arc<Scheduler>,
    number: u64,
    abort: Arc<Abort>,
}

impl Scheduler {
    pub(crate) fn new(most_running: usize, most_queued: usize) -> Arc<Self> {
        let (tickets, state) = Default::default();
        Arc::new(Self { id: ids().1, most_running, most_queued, tickets, state })
    }

    pub(crate) fn runner(&self, is_task: bool, load_wait: Duration) -> Arc<Runner> {
        let ticket = Ticket { scheduler: self.id, number: self.tickets.fetch_add(1, Relaxed) };
        Runner::new(is_task, load_wait, Some(ticket))
    }

    fn number_of(&self, runner: &Runner) -> Option<u64> {
        runner.ticket.filter(|ticket| ticket.scheduler == self.id).map(|ticket| ticket.number)
    }

    /// Whether this thread is running one of its loads.
    pub(crate) fn is_nested(&self) -> bool {
        running(|runners| runners.iter().any(|&(_, scheduler)| scheduler == self.id))
    }

    fn priority_of_this_caller(&self) -> Priority {
        if self.is_nested() { Priority::Nested } else { Priority::Awaited }
    }

    /// A full queue drops the job that would run last, which may be this one.
    pub(crate) fn submit(self: &Arc<Self>, runner: Arc<Runner>, job: Box<dyn Job>) {
        let (number, own) = (self.number_of(&runner).unwrap_or(0), self.priority_of_this_caller());
        let mut state = lock(&self.state);
        if state.is_closed {
            return drop((state, job));
        }
        // Read under the lock, so that a caller who joins later finds the job in the queue.
        let priority = if runner.has_waiters() { own } else { Priority::Refresh };
        state.queued.insert((priority, number), (runner, job));
        let aborted = self.retire_overdue(&mut state);
        let room = self.most_running.saturating_sub(state.running.len());
        let is_full = state.queued.len() > self.most_queued.saturating_add(room);
        let last = state.queued.last_entry().filter(|it| is_full && it.key().0 != Priority::Nested);
        let refused = last.map(|last| last.remove().1);
        drop(state);
        aborted.into_iter().for_each(Abort::trigger);
        self.dispatch();
        refused.into_iter().for_each(Job::refuse);
    }

    /// Moves a queued job ahead that a caller now waits for, and frees the slots of overdue loads.
    pub(crate) fn hurry(self: &Arc<Self>, awaited: Option<&Runner>) {
        let (wanted, mut state) = (self.priority_of_this_caller(), lock(&self.state));
        if state.queued.is_empty() {
            return;
        }
        if let Some(number) = awaited.and_then(|runner| self.number_of(runner)) {
            let mut take = |priority| state.queued.remove(&(priority, number));
            let job = take(Priority::Awaited).or_else(|| take(Priority::Refresh));
            state.queued.extend(job.map(|job| ((wanted, number), job)));
        }
        let aborted = self.retire_overdue(&mut state);
        drop(state);
        aborted.into_iter().for_each(Abort::trigger);
        self.dispatch();
    }

    /// Frees the slots of overdue loads if they are needed. Returns the tasks to stop for that.
    fn retire_overdue(&self, state: &mut State) -> Vec<Arc<Abort>> {
        let (mut aborted, now) = (Vec::new(), Instant::now());
        while state.running.len() >= self.most_running {
            let is_overdue = |(_, job): &(_, &Running)| job.overdue_at.is_some_and(|at| at <= now);
            let Some((&number, _)) = state.running.iter().find(is_overdue) else { break };
            if state.overdue.len() >= self.most_running.max(LEAST_ROOM_FOR_OVERDUE) {
                let task = state.overdue.iter().find(|(_, job)| job.abort.is_some());
                let Some((&oldest, _)) = task else { break };
                aborted.extend(state.overdue.remove(&oldest).and_then(|job| job.abort));
            }
            state.overdue.extend(state.running.remove_entry(&number));
        }
        aborted
    }

    /// Starts jobs while there are slots. No lock is held while one starts, since it may run at once.
    fn dispatch(self: &Arc<Self>) {
        struct Dispatching<'a>(&'a Scheduler, Id);
        impl Drop for Dispatching<'_> {
            fn drop(&mut self) {
                let dispatchers = &mut lock(&self.0.state).dispatchers;
                let own = dispatchers.iter().position(|&thread| thread == self.1);
                own.map(|own| dispatchers.swap_remove(own));
            }
        }
        let dispatching = Dispatching(self, ids().0);
        lock(&self.state).dispatchers.push(dispatching.1);
        while let Some((job, slot)) = self.take_next() {
            job.start(slot);
        }
    }

    fn take_next(self: &Arc<Self>) -> Option<(Box<dyn Job>, Slot)> {
        let state = &mut *lock(&self.state);
        let has_room = state.running.len() < self.most_running;
        let first =
            state.queued.first_entry().filter(|it| has_room || it.key().0 == Priority::Nested);
        let (((_, number), (runner, job)), abort) =
            (first?.remove_entry(), Arc::<Abort>::default());
        let (overdue_at, stoppable) = (runner.start_clock(), runner.is_task.then(|| abort.clone()));
        state.running.insert(number, Running { overdue_at, abort: stoppable });
        Some((job, Slot { scheduler: self.clone(), number, abort }))
    }

    /// Drops the queued jobs and stops the tasks. Blocking loads run to their end.
    pub(crate) fn close(&self) {
        let mut state = lock(&self.state);
        state.is_closed = true;
        let queued = std::mem::take(&mut state.queued);
        let started = state.running.values().chain(state.overdue.values());
        let aborts: Vec<_> = started.filter_map(|job| job.abort.clone()).collect();
        drop((state, queued));
        aborts.into_iter().for_each(Abort::trigger);
    }
}

impl Slot {
    /// Polls `work` until it ends, or the scheduler stops it.
    pub(crate) async fn unless_aborted(&self, work: impl Future<Output = ()>) {
        let mut work = std::pin::pin!(work);
        let poll = |context: &mut std::task::Context<'_>| {
            let waker = context.waker().clone();
            let mut abort = lock(&self.abort.0);
            let (is_aborted, replaced) = (abort.0, abort.1.replace(waker));
            drop((abort, replaced));
            if is_aborted { Poll::Ready(()) } else { work.as_mut().poll(context) }
        };
        std::future::poll_fn(poll).await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = lock(&self.scheduler.state);
        let ended =
            state.running.remove(&self.number).or_else(|| state.overdue.remove(&self.number));
        // A job that ends as it is started must not start the next, or the stack could overflow.
        let is_needed = !state.queued.is_empty() && !state.dispatchers.contains(&ids().0);
        drop((state, ended));
        if is_needed {
            self.scheduler.dispatch();
        }
    }
}
