//! When entries expire, and finding those that have.

mod copies;
mod deadlines;
mod due_tree;
mod rules;
mod timeline;

pub(crate) use copies::CopyMark;
pub(crate) use deadlines::{Age, Deadlines, Moments};
pub(crate) use rules::{Ages, Rules};
pub(crate) use timeline::{
    CoarseClock, CoarseTime, NEVER, Nanos, SharedCoarseClock, Stamp, Timeline, nanos, ttl_of,
};
