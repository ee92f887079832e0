//! Who is running a loader and what they wait for, across all caches, so that a wait that could
//! never end is refused.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};

use crate::sync::thread_local;

/// Names a thread, a runner or a wait. Zero is none of them.
type Id = u64;

thread_local! {
    /// This thread's id, then the next and the end of a block of ids that it hands out.
    static IDS: Cell<(Id, Id, Id)> = const { Cell::new((0, 0, 0)) };
    /// The runners whose loaders are on this thread's stack.
    static RUNNING: RefCell<Vec<Id>> = const { RefCell::new(Vec::new()) };
}

/// Returns this thread's id and a new one.
fn ids() -> (Id, Id) {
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

/// A number that no other call in this process returns.
pub(super) fn unique_id() -> u64 {
    ids().1
}

/// From a thread or runner, and one of its waits, to the load it waits for.
type Waits = BTreeMap<(Id, Id), Arc<Target>>;

static WAITS: Mutex<Waits> = Mutex::new(BTreeMap::new());

/// One call of a loader, for one key or a batch.
pub(crate) struct Runner {
    id: Id,
    /// The thread that runs it, or that last polled it. If that thread blocks, so may the runner.
    /// A thread sets it before it can wait, and `WAITS` publishes it.
    thread: AtomicU64,
    is_task: AtomicBool,
}

impl Runner {
    pub(crate) fn new() -> Arc<Self> {
        let (thread, id) = ids();
        Arc::new(Self { id, thread: thread.into(), is_task: false.into() })
    }

    pub(super) fn is_on_this_thread(&self) -> bool {
        self.thread.load(Relaxed) == ids().0
    }

    pub(crate) fn move_here(&self) {
        self.thread.store(ids().0, Relaxed);
    }

    /// Calls `work` as this runner: whatever it waits for, the runner waits for.
    pub(crate) fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                _ = RUNNING.try_with(|running| running.borrow_mut().pop());
            }
        }
        self.move_here();
        // The list is gone only in another thread-local's destructor.
        _ = RUNNING.try_with(|running| running.borrow_mut().push(self.id));
        let _leave = Leave;
        work()
    }

    pub(crate) async fn run_async<F: Future>(&self, work: F) -> F::Output {
        self.is_task.store(true, Relaxed);
        let mut work = pin!(work);
        std::future::poll_fn(|context| self.run(|| work.as_mut().poll(context))).await
    }
}

/// The load of one key, as something to wait for.
pub(super) struct Target {
    runner: Arc<Runner>,
    /// A wait for a load that is over holds nobody up, even before the waiter wakes.
    over: AtomicBool,
}

impl Target {
    pub(super) fn new(runner: Arc<Runner>) -> Arc<Self> {
        Arc::new(Self { runner, over: false.into() })
    }

    pub(super) fn is_task(&self) -> bool {
        self.runner.is_task.load(Relaxed)
    }

    pub(super) fn end(&self) {
        self.over.store(true, Relaxed);
    }
}

/// A recorded wait.
pub(super) struct Wait {
    id: Id,
    waiting: Vec<Id>,
}

impl Wait {
    /// Records that the current runners, and the whole thread if `blocking`, wait for `target`.
    /// Returns `None` if `target` itself depends on one of those.
    pub(super) fn begin(target: &Arc<Target>, blocking: bool) -> Option<Self> {
        let (thread, id) = ids();
        let mut waiting = RUNNING.try_with(|running| running.borrow().clone()).unwrap_or_default();
        waiting.extend(blocking.then_some(thread));
        if !waiting.is_empty() {
            let mut waits = WAITS.lock().unwrap_or_else(PoisonError::into_inner);
            if depends_on(&waits, target, &waiting) {
                return None;
            }
            waits.extend(waiting.iter().map(|&waiter| ((waiter, id), target.clone())));
        }
        Some(Self { id, waiting })
    }

    pub(super) fn id(&self) -> Id {
        self.id
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if !self.waiting.is_empty() {
            let mut waits = WAITS.lock().unwrap_or_else(PoisonError::into_inner);
            for &waiter in &self.waiting {
                waits.remove(&(waiter, self.id));
            }
        }
    }
}

fn depends_on(waits: &Waits, start: &Target, any_of: &[Id]) -> bool {
    let mut seen = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(Target { runner, over }) = pending.pop() {
        if over.load(Relaxed) {
            continue;
        }
        for id in [runner.id, runner.thread.load(Relaxed)] {
            if any_of.contains(&id) {
                return true;
            }
            if seen.insert(id) {
                pending.extend(waits.range((id, 0)..=(id, Id::MAX)).map(|(_, next)| &**next));
            }
        }
    }
    false
}
