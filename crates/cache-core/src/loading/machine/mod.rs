//! The rules of loading, as the states that one caller goes through for one key.
//!
//! Nothing here touches a value, a lock, a clock or a store. A [`Call`](super::Call) reports what has
//! happened as an [`Event`], and the machine answers with the next [`Step`].
//!
//! ```text
//! Claim ─┬─ served ────────────────────────────────────────────────────── Done
//!        ├─ Wait ── a value ───────────────────────────────────────────── Done
//!        │    └─ a failure or a timeout ── Recover ── Done, Failed, Wait or Claim
//!        ├─ Spawn ── Wait or Done, while a job takes the path below
//!        └─ Fetch ── Lease ── (Pause, Fetch) ── Load ── Store ── Commit ── Done
//! ```

/// A caller that has seen this many other loads fail runs its own without waiting for a third. So no
/// caller waits for more than three loads, and a single failure costs the origin one more call.
const MOST_FAILURES_AWAITED: u8 = 2;

/// What is fixed for a whole call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent")]
pub(crate) struct Plan {
    /// The loader runs whatever the cache holds, in place of any load that is under way.
    pub(crate) is_reload: bool,
    /// There are stores under the memory.
    pub(crate) has_stores: bool,
    /// Loads run as jobs of their own, and not in the caller.
    pub(crate) is_background: bool,
    /// The caller starts a reload, and does not wait for it.
    pub(crate) is_detached: bool,
    /// The loader gets the value that it is to replace.
    pub(crate) shows_old: bool,
}

/// What the memory has under a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holding {
    Fresh,
    /// Alive, and older than `refresh_after`.
    RefreshDue,
    /// Expired, and within `stale_while_refresh`.
    Stale,
    Nothing,
}

/// What a caller finds with the key's shard locked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Situation {
    pub(crate) holding: Holding,
    /// A load is under way that is neither cancelled nor overdue.
    pub(crate) is_loading: bool,
    /// That load is a detached reload, and another can follow it.
    pub(crate) is_refreshing: bool,
    /// A load failed less than `retry_after` ago.
    pub(crate) has_just_failed: bool,
}

/// What a caller does about a [`Situation`], before the lock is released.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Takes the value in memory.
    Serve,
    /// Takes any value in memory, and claims the key for a load in the background.
    Refresh,
    /// Joins the load that is under way.
    Wait,
    /// Claims the key for a load of its own.
    Lead,
    /// Takes the remembered error.
    Fail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Look at the memory, and take a [`Role`].
    Claim,
    /// Hand the in-flight entry to a background job.
    Spawn,
    Wait,
    /// Look for an old value that may stand in for the missing one.
    Recover,
    /// Tell the stores that a reload begins.
    Announce,
    /// Ask the stores for the value.
    Fetch,
    /// Ask the stores for the sole right to load.
    Lease,
    /// Give the lease's holder some time, and fetch again.
    Pause,
    /// Run the loader.
    Load,
    /// Write its value to the stores.
    Store,
    /// Write the value to memory unless the in-flight entry was cancelled, and hand it to the waiters.
    Commit,
    Done,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// The step brought a value: from another caller's load, an old entry, a store or the loader.
    Value,
    /// The step is complete, and brought nothing.
    Nothing,
    /// The loader failed, or the awaited load did with an error that this caller can return.
    Error,
    /// The awaited load failed with an error that only its own caller gets.
    OthersError,
    /// The awaited load depends on this caller, so it would never end.
    Circular,
    SoftTimeout,
    HardTimeout,
    /// A store has a value that is to be replaced.
    OldValue,
    /// Someone else is replacing it, and it may be served meanwhile.
    GaveWay,
    LeaseGranted,
    /// Someone else has the lease, and it is worth waiting for them.
    LeaseTaken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Machine {
    plan: Plan,
    step: Step,
    role: Role,
    /// Where `Recover` leads if it finds nothing.
    unless_recovered: Step,
    failures_awaited: u8,
    /// The stores may have a value that this load is to replace.
    replaces: bool,
    has_lease: bool,
    is_past_soft_timeout: bool,
}

impl Machine {
    pub(crate) fn new(plan: Plan) -> Self {
        Self {
            plan,
            step: Step::Claim,
            role: Role::Serve,
            unless_recovered: Step::Failed,
            failures_awaited: 0,
            replaces: false,
            has_lease: false,
            is_past_soft_timeout: false,
        }
    }

    pub(crate) fn plan(&self) -> Plan {
        self.plan
    }

    pub(crate) fn step(&self) -> Step {
        self.step
    }

    /// The role that it took last.
    pub(crate) fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn is_past_soft_timeout(&self) -> bool {
        self.is_past_soft_timeout
    }

    /// Whether the caller owes the key a value.
    pub(crate) fn is_leading(&self) -> bool {
        use Step::{Announce, Commit, Fetch, Lease, Load, Pause, Store};
        matches!(self.step, Announce | Fetch | Lease | Pause | Load | Store | Commit)
    }

    /// Takes the step `Claim`.
    pub(crate) fn claim(&mut self, found: Situation) -> Role {
        let Plan { is_reload, is_background, is_detached, .. } = self.plan;
        let is_held_off = is_background && found.has_just_failed;
        self.role = match found.holding {
            _ if is_detached && (found.is_refreshing || is_held_off) => Role::Serve,
            _ if is_detached => Role::Refresh,
            // A reload that has to claim again joins its own load, or a newer one.
            _ if is_reload && self.role != Role::Serve && found.is_loading => Role::Wait,
            _ if is_reload => Role::Lead,
            Holding::Fresh => Role::Serve,
            Holding::RefreshDue | Holding::Stale if found.is_loading || is_held_off => Role::Serve,
            Holding::RefreshDue | Holding::Stale if is_background => Role::Refresh,
            _ if found.is_loading && self.failures_awaited < MOST_FAILURES_AWAITED => Role::Wait,
            _ if is_held_off => Role::Fail,
            _ => Role::Lead,
        };
        self.replaces = is_reload;
        self.step = match self.role {
            Role::Serve => Step::Done,
            Role::Wait => Step::Wait,
            Role::Fail => self.recover_or(Step::Failed),
            Role::Lead | Role::Refresh if is_background => Step::Spawn,
            Role::Lead | Role::Refresh => self.first_step_of_load(),
        };
        self.role
    }

    /// The machine of the job that takes over at the step `Spawn`.
    pub(crate) fn for_job(&self) -> Self {
        Self { step: self.first_step_of_load(), ..*self }
    }

    /// Takes any step but `Claim`.
    pub(crate) fn advance(&mut self, event: Event) {
        self.step = match (self.step, event) {
            (Step::Spawn, _) if self.role == Role::Refresh => Step::Done,
            (Step::Spawn, _) => Step::Wait,

            (Step::Wait | Step::Recover, Event::Value)
            | (Step::Commit, _)
            | (Step::Lease, Event::GaveWay) => Step::Done,
            (Step::Wait, Event::OthersError) => {
                self.failures_awaited = self.failures_awaited.saturating_add(1);
                self.recover_or(Step::Claim)
            }
            (Step::Wait, Event::SoftTimeout) => {
                self.is_past_soft_timeout = true;
                self.recover_or(Step::Wait)
            }
            // It has no in-flight entry, so its value is stored nowhere.
            (Step::Wait, Event::Circular) if !self.plan.is_background => {
                self.plan.has_stores = false;
                Step::Load
            }
            (Step::Wait, Event::Circular | Event::HardTimeout)
            | (Step::Wait | Step::Load, Event::Error) => self.recover_or(Step::Failed),
            (Step::Wait, _) => Step::Claim,
            (Step::Recover, _) => self.unless_recovered,

            (Step::Fetch | Step::Pause | Step::Lease, Event::Value) | (Step::Store, _) => {
                Step::Commit
            }
            (Step::Fetch | Step::Pause, _) if !self.has_lease => {
                self.replaces |= event == Event::OldValue;
                Step::Lease
            }
            // The last holder may have stored the value just now, so the stores are asked again.
            (Step::Lease, Event::LeaseGranted) => {
                self.has_lease = true;
                Step::Fetch
            }
            (Step::Lease, Event::LeaseTaken) => Step::Pause,
            (Step::Announce | Step::Fetch | Step::Pause | Step::Lease, _) => Step::Load,
            (Step::Load, _) if self.plan.has_stores => Step::Store,
            (Step::Load, _) => Step::Commit,

            (step @ (Step::Claim | Step::Done | Step::Failed), _) => step,
        };
    }

    /// Whether this is a reload or a refresh of a key that the stores may hold.
    pub(crate) fn replaces_in_stores(&self) -> bool {
        self.plan.has_stores && self.replaces
    }

    fn first_step_of_load(&self) -> Step {
        match (self.plan.has_stores, self.plan.is_reload) {
            (false, _) => Step::Load,
            (true, true) => Step::Announce,
            (true, false) => Step::Fetch,
        }
    }

    /// The caller of a reload asked for a new value, so no old one will do.
    fn recover_or(&mut self, otherwise: Step) -> Step {
        self.unless_recovered = otherwise;
        if self.plan.is_reload { otherwise } else { Step::Recover }
    }
}

#[cfg(test)]
mod tests;
