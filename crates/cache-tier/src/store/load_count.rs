//! Counting a loader's run, however it ends.

use cache_core::{Counter, Counters};

/// Counts one run of a loader when it is dropped: as a failure, unless it has [ended](Self::end) well. So a
/// loader that panics, or whose future is dropped, is counted too.
///
/// ```
/// use cache_tier::store_kit::{Counters, LoadCount};
///
/// let counters = Counters::new();
/// let loaded = LoadCount::begin(&counters).end("7".parse::<u8>());
/// assert_eq!((loaded, counters.snapshot(0).loads), (Ok(7), 1));
/// ```
#[derive(Debug)]
pub struct LoadCount<'a>(&'a Counters, Counter);

impl<'a> LoadCount<'a> {
    /// Call it just before the loader runs.
    pub fn begin(counters: &'a Counters) -> Self {
        Self(counters, Counter::LoadFailures)
    }

    /// Counts the loader's result, and hands it back.
    #[expect(clippy::missing_errors_doc, reason = "it has none of its own")]
    pub fn end<T, E>(mut self, result: Result<T, E>) -> Result<T, E> {
        result.inspect(|_| self.1 = Counter::Loads)
    }
}

impl Drop for LoadCount<'_> {
    fn drop(&mut self) {
        self.0.count(self.1);
    }
}
