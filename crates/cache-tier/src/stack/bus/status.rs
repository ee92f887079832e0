//! Whether a cache knows enough of other caches' changes to serve its own copies.

use std::time::{Duration, Instant};

/// How long after its last message a cache that logs nothing is taken to be running.
const UNLOGGED_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Status {
    pub(super) log: Log,
    pub(super) subscription: Subscription,
    /// Counts the times that the subscription has come up.
    pub(super) subscriptions: u64,
    /// Whether the log has ever been read to its end while the subscription was up.
    pub(super) has_read_while_subscribed: bool,
    /// When a change that is not in the log was last heard of.
    pub(super) unlogged_heard: Option<Instant>,
    /// When this cache last said so in the log.
    pub(super) unlogged_reported: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Log {
    /// The store has none, or refuses it.
    #[default]
    Unavailable,
    Unread,
    /// Every change that had returned at this time has been applied.
    ReadAt(Instant),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Subscription {
    /// The store carries no messages.
    #[default]
    Unavailable,
    Down,
    Up,
}

impl Status {
    pub(super) fn hears_of_unlogged(&self, now: Instant) -> bool {
        self.unlogged_heard.is_some_and(|heard| now.saturating_duration_since(heard) < UNLOGGED_FOR)
    }

    /// Whether some changes reach this cache only as published messages.
    pub(super) fn needs_messages(&self, now: Instant) -> bool {
        self.log == Log::Unavailable || self.hears_of_unlogged(now)
    }

    /// Whether the cache has done all that it does at its start to learn what it has missed.
    pub(super) fn has_started(&self) -> bool {
        match (self.log, self.subscription) {
            (_, Subscription::Unavailable) => true,
            (Log::Unavailable, _) => self.subscriptions > 0,
            _ => self.has_read_while_subscribed,
        }
    }

    /// Until when the cache may serve its copies. `None` has no end.
    pub(super) fn deadline(&self, now: Instant, max_staleness: Duration) -> Option<Instant> {
        match (self.log, self.subscription) {
            (_, Subscription::Down) if self.needs_messages(now) => Some(now),
            (Log::Unavailable, Subscription::Up) => None,
            (Log::Unavailable | Log::Unread, _) => Some(now),
            (Log::ReadAt(read), _) => read.checked_add(max_staleness),
        }
    }

    pub(super) fn is_current(&self, now: Instant, max_staleness: Duration) -> bool {
        self.deadline(now, max_staleness).is_none_or(|deadline| now < deadline)
    }
}
