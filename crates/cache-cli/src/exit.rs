//! How the program ends.

/// What the exit code tells, besides 2 for a wrong command line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Missing = 3,
    Damaged = 4,
}

/// Says that `key` has no entry.
pub(crate) fn missing(key: &str) -> Exit {
    crate::output::warn(format_args!("there is no entry \"{}\"", crate::output::escaped(key)));
    Exit::Missing
}
