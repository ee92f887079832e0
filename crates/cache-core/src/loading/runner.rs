//! One run of a loader, as those who wait for it see it: where it runs, and whether it still moves.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crate::sync::{Condvar, Mutex, MutexGuard, lock, thread_local};
use crate::time::Instant;

/// Doubling must lengthen it.
const LEAST_LOAD_WAIT: Duration = Duration::from_millis(1);

/// Names a thread, a runner or a wait. Zero is none of them.
pub(super) type Id = u64;

thread_local! {
    /// This thread's id, then the next and the end of a block of ids that it hands out.
    static IDS: Cell<(Id, Id, Id)> = const { Cell::new((0, 0, 0)) };
    /// The runners whose loaders are on this thread's stack, each with its scheduler.
    static RUNNING: RefCell<Vec<(Id, Id)>> = const { RefCell::new(Vec::new()) };
}

/// Returns this thread's id, and one that no other call in this process returns.
pub(super) fn ids() -> (Id, Id) {
    const BLOCK: Id = 1 << 16;
    static UNUSED: AtomicU64 = AtomicU64::new(1);
    IDS.with(|ids| {
        let (mut thread, mut next, mut end) = ids.get();
        if next == end {
            let first = UNUSED.fetch_add(BLOCK, Relaxed);
            (next, end) = (first + 1, first + BLOCK);
            thread = if thread == 0 { first } else { thread };
        }
        ids.set((thread, next + 1, end));
        (thread, next)
    })
}

/// Shows `look` the runners on this thread's stack, each with its scheduler.
pub(super) fn running<T: Default>(look: impl FnOnce(&[(Id, Id)]) -> T) -> T {
    // The list is gone only in another thread-local's destructor.
    RUNNING.try_with(|running| look(&running.borrow())).unwrap_or_default()
}

/// A job's place in its scheduler.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(super) scheduler: Id,
    pub(super) number: u64,
}

/// One call of a loader, for one key or a batch, or one update.
pub(crate) struct Runner {
    pub(super) id: Id,
    /// The thread that runs it, or that last polled it. If that thread blocks, so may the runner.
    /// A thread sets it before it can wait, and the wait graph's lock publishes it.
    pub(super) thread: AtomicU64,
    /// `None` if it runs in its caller.
    pub(super) ticket: Option<Ticket>,
    pub(super) is_task: bool,
    pub(super) is_on_rayon: bool,
    pub(super) has_waiters: AtomicBool,
    /// It holds the key's lease, or has gone on without.
    pub(super) is_past_lease: AtomicBool,
    /// A waiter has found that it does not move.
    pub(super) is_stalled: AtomicBool,
    /// It is a refresh that a caller asked for by name.
    pub(crate) is_refresh: AtomicBool,
    /// Another such refresh was asked for after it had started, and is to follow it.
    pub(crate) is_wanted_again: AtomicBool,
    pub(super) load_wait: Duration,
    /// How many overdue loads it replaces. Each doubles the wait.
    predecessors: AtomicU32,
    /// When others stop waiting for it, once its clock has started.
    overdue_at: OnceLock<Option<Instant>>,
    watch: Mutex<Watch>,
    pub(super) changed: Condvar,
}

/// What waiters learn of a runner, and how to wake them.
#[derive(Default)]
pub(super) struct Watch {
    /// The tasks that wait, by their wait's id.
    pub(super) wakers: BTreeMap<Id, Waker>,
    /// Those that want to hear only of an outcome, and not of wake-ups.
    pub(super) sleepers: BTreeMap<Id, Waker>,
    /// The waker of the task that polls the runner.
    own_waker: Option<Waker>,
    is_polling: bool,
    /// Unless it has been polled since.
    woken_at: Option<Instant>,
    pub(super) is_probed: bool,
    /// Its thread has been seen to wait for other jobs of its rayon pool.
    pub(super) waits_for_pool: bool,
}

impl Watch {
    /// When the runner was woken, if it has not been polled since.
    pub(super) fn awaits_poll(&self) -> Option<Instant> {
        self.woken_at.filter(|_| !self.is_polling)
    }
}

impl Runner {
    pub(crate) fn new(is_task: bool, load_wait: Duration, ticket: Option<Ticket>) -> Arc<Self> {
        let (thread, id) = ids();
        Arc::new(Self {
            id,
            thread: if ticket.is_some() { 0 } else { thread }.into(),
            ticket,
            is_task,
            is_on_rayon: rayon_core::current_thread_index().is_some(),
            has_waiters: false.into(),
            is_past_lease: false.into(),
            is_stalled: false.into(),
            is_refresh: false.into(),
            is_wanted_again: false.into(),
            load_wait: load_wait.max(LEAST_LOAD_WAIT),
            predecessors: 0.into(),
            overdue_at: OnceLock::new(),
            watch: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    pub(super) fn watch(&self) -> MutexGuard<'_, Watch> {
        lock(&self.watch)
    }

    pub(crate) fn is_task(&self) -> bool {
        self.is_task
    }

    pub(crate) fn has_waiters(&self) -> bool {
        self.has_waiters.load(Relaxed)
    }

    pub(super) fn is_running_here(&self) -> bool {
        running(|runners| runners.iter().any(|&(runner, _)| runner == self.id))
    }

    /// Notes that it replaces so many overdue loads, and that its task may have changed threads.
    pub(super) fn claim(&self, predecessors: u32) {
        self.predecessors.fetch_max(predecessors, Relaxed);
        if self.ticket.is_none() {
            self.thread.store(ids().0, Relaxed);
        }
    }

    /// A job's clock starts with the job, and any other when a second caller first meets its load.
    pub(super) fn start_clock(&self) -> Option<Instant> {
        let load_wait = self.load_wait.saturating_mul(1 << self.predecessors.load(Relaxed).min(16));
        *self.overdue_at.get_or_init(|| Instant::now().checked_add(load_wait))
    }

    /// `None` if it has all the time it needs, or is a job that has not started.
    pub(super) fn overdue_at(&self) -> Option<Instant> {
        if self.ticket.is_some() { *self.overdue_at.get()? } else { self.start_clock() }
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.is_stalled.load(Relaxed) || self.overdue_at().is_some_and(|at| at <= Instant::now())
    }

    /// Wakes all who wait for any of its keys.
    pub(super) fn notify(&self, mut watch: MutexGuard<'_, Watch>) {
        let wakers = [std::mem::take(&mut watch.wakers), std::mem::take(&mut watch.sleepers)];
        drop(watch);
        self.changed.notify_all();
        wakers.into_iter().flat_map(BTreeMap::into_values).for_each(Waker::wake);
    }

    /// Calls `work` as this runner: whatever it waits for, the runner waits for.
    pub(crate) fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        let _running = self.enter();
        work()
    }

    /// As `run`, until the result is dropped.
    pub(crate) fn enter(&self) -> Running<'_> {
        self.thread.store(ids().0, Relaxed);
        let scheduler = self.ticket.map_or(0, |ticket| ticket.scheduler);
        _ = RUNNING.try_with(|running| running.borrow_mut().push((self.id, scheduler)));
        Running(self)
    }

    /// As `run`. Wake-ups pass through the runner, so that waiters can notice if no poll follows one.
    pub(crate) fn watching<F: Future + Unpin>(self: &Arc<Self>, work: F) -> Watched<'_, F> {
        Watched { runner: self, waker: self.clone().into(), work }
    }

    fn before_poll(&self, own_waker: &Waker) -> Running<'_> {
        let own_waker = own_waker.clone();
        let mut watch = self.watch();
        let replaced = watch.own_waker.replace(own_waker);
        (watch.is_polling, watch.woken_at) = (true, None);
        drop((watch, replaced));
        self.enter()
    }

    fn after_pending(&self) {
        let mut watch = self.watch();
        watch.is_polling = false;
        self.tell_of_wake(watch);
    }

    /// A job is a task of its own, so nothing but its whole executor can leave it unpolled.
    fn tell_of_wake(&self, mut watch: MutexGuard<'_, Watch>) {
        if watch.awaits_poll().is_some() && self.ticket.is_none() {
            let wakers = std::mem::take(&mut watch.wakers);
            drop(watch);
            wakers.into_values().for_each(Waker::wake);
        }
    }
}

/// See [`Runner::enter`].
pub(crate) struct Running<'a>(&'a Runner);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        _ = RUNNING.try_with(|running| running.borrow_mut().pop());
        // A job is polled by whichever of its executor's threads is free.
        if self.0.ticket.is_some() {
            self.0.thread.store(0, Relaxed);
        }
    }
}

/// See [`Runner::watching`].
pub(crate) struct Watched<'a, F> {
    runner: &'a Runner,
    waker: Waker,
    work: F,
}

impl<F: Future + Unpin> Future for Watched<'_, F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Self { runner, waker, work } = self.get_mut();
        let _running = runner.before_poll(context.waker());
        let poll = Pin::new(work).poll(&mut Context::from_waker(waker));
        if poll.is_pending() {
            runner.after_pending();
        }
        poll
    }
}

impl<F> Drop for Watched<'_, F> {
    fn drop(&mut self) {
        let mut watch = self.runner.watch();
        let own_waker = watch.own_waker.take();
        (watch.is_polling, watch.woken_at) = (false, None);
        drop((watch, own_waker));
    }
}

impl Wake for Runner {
    fn wake(self: Arc<Self>) {
        let mut watch = self.watch();
        let Some(own_waker) = watch.own_waker.take() else { return };
        watch.woken_at = Some(Instant::now());
        drop(watch);
        // First, so that a fair executor polls the runner before its waiters.
        own_waker.wake();
        self.tell_of_wake(self.watch());
    }
}
