//! How threads and tasks wait for a load that someone else runs, and when they give up on it.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use super::runner::Runner;
use super::wait_graph::{Edge, Target};
use crate::background::{Alarm, TIMEOUTS};
use crate::sync::{Mutex, lock, spin_loop};
use crate::time::Instant;

/// How long a thread waits for a load that may need that very thread: a task, if the thread is its
/// executor's, or a loader outside the rayon pool that the thread belongs to.
const WAIT_IF_IN_THE_WAY: Duration = Duration::from_secs(2);
/// How long a rayon thread waits before it checks whether the loader is waiting for the pool.
const WAIT_BEFORE_PROBE: Duration = Duration::from_millis(5);
/// A load that was woken has stalled if it is not polled for this long, and a waiter is this often.
const WAIT_FOR_POLL: (Duration, u32) = (Duration::from_millis(300), 16);

/// A loader's error, for those waiters who know its type.
pub(crate) type SharedError = Arc<dyn Any + Send + Sync>;

/// How a wait ended.
#[derive(Clone)]
pub(crate) enum Outcome<V> {
    Value(V),
    /// One of the value's tags was invalidated during the load, or the stores refused it as out of date.
    Invalidated(V),
    /// A store could not take the value, and may still have the one that it replaces.
    Unstored(V, Arc<str>),
    /// The load brought no value for the key, and no error either.
    Absent,
    /// The loader failed or panicked.
    Failed(Option<SharedError>),
    /// The load was dropped, overtaken or given up on, so the waiter looks at the cache again.
    Retry,
    /// The load depends on the waiter.
    Circular,
    TimedOut,
}

/// Those who wait for one load, and its outcome once it has one.
pub(crate) struct Waiters<V> {
    target: Arc<Target>,
    outcome: Mutex<Outcome<V>>,
}

impl<V> Waiters<V> {
    pub(crate) fn new(runner: Arc<Runner>) -> Arc<Self> {
        let target = Arc::new(Target { runner, is_over: false.into() });
        Arc::new(Self { target, outcome: Mutex::new(Outcome::Retry) })
    }

    pub(crate) fn runner(&self) -> &Arc<Runner> {
        &self.target.runner
    }

    pub(crate) fn finish(&self, outcome: Outcome<V>) {
        *lock(&self.outcome) = outcome;
        let watch = self.runner().watch();
        self.target.is_over.store(true, Relaxed);
        self.runner().notify(watch);
    }
}

/// What limits one wait.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    pub(crate) deadline: Option<Instant>,
    /// The waiter can run the load itself, so it should if it may be in that load's way.
    pub(crate) can_take_over: bool,
    /// The user has asked for timeouts, so a task may start the thread that they need.
    pub(crate) may_use_timer: bool,
    /// Others are watching the load for a stall, so a task need not.
    pub(crate) is_asleep: bool,
}

/// One caller's place among a load's waiters.
pub(crate) struct Joined<V> {
    pub(crate) waiters: Arc<Waiters<V>>,
    /// A batch joins all its loads at once, so its limits are reached for all of them at once.
    since: Instant,
}

impl<V> Joined<V> {
    pub(crate) fn new(waiters: Arc<Waiters<V>>) -> Self {
        waiters.runner().has_waiters.store(true, Relaxed);
        Self { waiters, since: Instant::now() }
    }

    /// When to look at the cache again: the load is then overdue, or is a job that is still queued.
    fn retry_at(&self) -> Option<Instant> {
        let runner = self.waiters.runner();
        runner.overdue_at().or_else(|| self.since.checked_add(runner.load_wait))
    }

    /// Whether the load has stalled or is overdue.
    pub(crate) fn has_given_up(&self) -> bool {
        self.waiters.runner().is_overdue()
    }

    fn give_up(&self) -> Outcome<V> {
        self.waiters.runner().is_stalled.store(true, Relaxed);
        Outcome::Retry
    }
}

impl<V: Clone> Joined<V> {
    pub(crate) fn block(&self, limits: Limits) -> Outcome<V> {
        let Waiters { target, outcome } = &*self.waiters;
        let Some(_edge) = Edge::add(target, true) else { return Outcome::Circular };
        let runner = &target.runner;
        let is_on_rayon = limits.can_take_over && rayon_core::current_thread_index().is_some();
        let shares_pool = is_on_rayon && runner.is_on_rayon && runner.ticket.is_none();
        let may_be_in_the_way =
            limits.can_take_over && runner.is_task || is_on_rayon && !shares_pool;
        let give_up_at = may_be_in_the_way.then(|| self.since + WAIT_IF_IN_THE_WAY);

        let mut watch = runner.watch();
        while !target.is_over.load(Relaxed) {
            let (now, retry_at) = (Instant::now(), self.retry_at());
            let probe_at =
                (shares_pool && !watch.is_probed).then(|| self.since + WAIT_BEFORE_PROBE);
            let has_come = |time: Option<Instant>| time.is_some_and(|time| time <= now);
            if has_come(limits.deadline) {
                return Outcome::TimedOut;
            } else if has_come(give_up_at) || shares_pool && watch.waits_for_pool {
                return self.give_up();
            } else if has_come(retry_at) {
                return Outcome::Retry;
            } else if has_come(probe_at) {
                watch.is_probed = true;
                probe(runner.clone());
                continue;
            }
            let times = [limits.deadline, give_up_at, retry_at, probe_at];
            let wait = times.into_iter().flatten().min().map_or(Duration::MAX, |time| time - now);
            let woken = runner.changed.wait_timeout(watch, wait);
            watch = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        drop(watch);
        lock(outcome).clone()
    }

    pub(crate) async fn wait(&self, limits: Limits) -> Outcome<V> {
        let Some(edge) = Edge::add(&self.waiters.target, false) else { return Outcome::Circular };
        let mut task = WaitingTask { joined: self, limits, edge, alarm: None, unpolled: None };
        std::future::poll_fn(|context| task.poll(context)).await
    }
}

/// Finds out whether a loader is waiting for other jobs of this thread's rayon pool. One of those may
/// lie under the waiter on this thread's stack, and then neither can go on.
///
/// A rayon thread runs a broadcast job only while it looks for work. So if the job finds the loader on
/// its thread's stack, that loader is inside a call such as `join`.
fn probe(runner: Arc<Runner>) {
    rayon_core::spawn_broadcast(move |_| {
        if runner.is_running_here() {
            let mut watch = runner.watch();
            watch.waits_for_pool = true;
            runner.notify(watch);
        }
    });
}

/// Takes its waker away when dropped, so that cancelled tasks do not pile up behind a slow load.
struct WaitingTask<'a, V> {
    joined: &'a Joined<V>,
    limits: Limits,
    edge: Edge,
    alarm: Option<Alarm>,
    /// While the load awaits a poll: when it was woken, and how often this task has been polled since.
    unpolled: Option<(Instant, u32)>,
}

impl<V: Clone> WaitingTask<'_, V> {
    fn poll(&mut self, context: &Context<'_>) -> Poll<Outcome<V>> {
        let Waiters { target, outcome } = &*self.joined.waiters;
        let waker = context.waker().clone();
        let mut watch = target.runner.watch();
        let wakers = if self.limits.is_asleep { &mut watch.sleepers } else { &mut watch.wakers };
        let replaced = wakers.insert(self.edge.id, waker);
        let (is_over, awaits_poll) = (target.is_over.load(Relaxed), watch.awaits_poll());
        drop((watch, replaced));
        if is_over {
            return Poll::Ready(lock(outcome).clone());
        }

        let (now, deadline, retry_at) = (
            Instant::now(),
            self.limits.deadline,
            (!self.limits.is_asleep).then(|| self.joined.retry_at()).flatten(),
        );
        if deadline.is_some_and(|time| time <= now) {
            return Poll::Ready(Outcome::TimedOut);
        } else if retry_at.is_some_and(|time| time <= now) {
            return Poll::Ready(Outcome::Retry);
        }
        let woken_at =
            awaits_poll.filter(|_| target.runner.ticket.is_none() && !self.limits.is_asleep);
        let stalled_at = woken_at.map(|woken_at| woken_at + WAIT_FOR_POLL.0);
        if let Some(woken_at) = woken_at {
            let polls = self.unpolled.filter(|it| it.0 == woken_at).map_or(0, |it| it.1);
            self.unpolled = Some((woken_at, polls.saturating_add(1)));
            if polls >= WAIT_FOR_POLL.1 && stalled_at <= Some(now) {
                return Poll::Ready(self.joined.give_up());
            } else if polls < WAIT_FOR_POLL.1 || !self.limits.may_use_timer {
                // Nothing else would wake this task if the load is never polled.
                spin_loop();
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        if self.limits.may_use_timer {
            let first = [deadline, retry_at, stalled_at].into_iter().flatten().min();
            self.alarm = first.map(|time| TIMEOUTS.wake_at(time, context.waker().clone()));
        }
        Poll::Pending
    }
}

impl<V> Drop for WaitingTask<'_, V> {
    fn drop(&mut self) {
        let mut watch = self.joined.waiters.runner().watch();
        let wakers = [watch.wakers.remove(&self.edge.id), watch.sleepers.remove(&self.edge.id)];
        drop((watch, wakers));
    }
}
