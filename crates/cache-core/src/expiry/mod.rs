//! When entries expire, and finding those that have.

mod deadlines;
mod due_tree;
mod rules;
mod timeline;

pub(crate) use deadlines::{Age, Deadlines, Moments};
pub(crate) use rules::Rules;
pub(crate) use timeline::{
    CoarseClock, CoarseTime, NEVER, Nanos, SharedCoarseClock, Stamp, Timeline, nanos, ttl_of,
};
