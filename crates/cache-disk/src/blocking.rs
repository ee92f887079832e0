//! Running file calls where they block no async task.

use cache_tier::store_kit::unblock_briefly;

use crate::error::{DiskError, Result};

pub(crate) async fn off_executor<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    unblock_briefly(work).await.unwrap_or(Err(DiskError::NoRuntime))
}
