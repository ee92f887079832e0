//! What a cache's entries and logs are called in a store.

use std::sync::Arc;

use super::key::TEXT;
use crate::store_kit::adapter::TagNames;
use crate::store_kit::{KeyFilter, without_colons};

/// A key as the stores know it: `NAMESPACE:VERSION:` and its [text](super::key).
pub(crate) type StoreKey = Arc<str>;

pub(crate) struct Names {
    /// `NAMESPACE:`
    pub(crate) namespace: String,
    pub(crate) version: u32,
    /// `NAMESPACE:VERSION`
    stem: String,
    /// What each entry's key starts with.
    pub(crate) prefix: Arc<str>,
    pub(crate) tags: TagNames,
    pub(crate) change_log: Arc<str>,
    pub(crate) cursor_log: Arc<str>,
    pub(crate) receipt_log: Arc<str>,
}

impl Names {
    pub(crate) fn new(namespace: &str, version: u32) -> Self {
        Self::within(format!("{}:", without_colons(namespace)), version)
    }

    pub(crate) fn within(namespace: String, version: u32) -> Self {
        let stem = format!("{namespace}{version}");
        let log = |name| format!("{stem}:{name}").into();
        Self {
            prefix: format!("{stem}:").into(),
            tags: TagNames { log: log("tags"), versions: format!("{stem}!tag:") },
            change_log: log("changes"),
            cursor_log: log("cursor"),
            receipt_log: log("receipts"),
            namespace,
            version,
            stem,
        }
    }

    pub(crate) fn key(&self, text: &str) -> StoreKey {
        [&*self.prefix, text].concat().into()
    }

    /// The entries, and the versions of their tags.
    pub(crate) fn everything(&self) -> KeyFilter {
        KeyFilter::new(&self.stem, |rest| rest.starts_with([':', '!']))
    }

    /// The keys that are strings, start with `prefix`, and have a rest that `matches`.
    pub(crate) fn strings(
        &self,
        prefix: &str,
        matches: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> KeyFilter {
        KeyFilter::new(format!("{}{TEXT}{prefix}", self.prefix), matches)
    }

    pub(crate) fn logs(&self) -> [Arc<str>; 4] {
        [&self.tags.log, &self.change_log, &self.cursor_log, &self.receipt_log].map(Arc::clone)
    }
}

/// The version in what follows the namespace in a key.
pub(crate) fn version_in(rest: &str) -> Option<u32> {
    rest.split_once([':', '!'])?.0.parse().ok()
}
