//! What a cache's entries and logs are called in a store.

use std::sync::Arc;

use super::key::TEXT;
use crate::store_kit::{KeyFilter, without_colons};

/// A key as the stores know it: `NAMESPACE:VERSION:` and its [text](super::key).
pub(super) type StoreKey = Arc<str>;

pub(super) struct Names {
    /// `NAMESPACE:`
    pub(super) namespace: String,
    pub(super) version: u32,
    /// `NAMESPACE:VERSION`
    stem: String,
    /// What each entry's key starts with. It is also the topic of the cache's messages.
    pub(super) prefix: Arc<str>,
    /// What the key of each tag's version starts with, in a store without logs.
    pub(super) tag_versions: String,
    pub(super) tag_log: Arc<str>,
    pub(super) change_log: Arc<str>,
    pub(super) cursor_log: Arc<str>,
    pub(super) receipt_log: Arc<str>,
}

impl Names {
    pub(super) fn new(namespace: &str, version: u32) -> Self {
        Self::within(format!("{}:", without_colons(namespace)), version)
    }

    pub(super) fn within(namespace: String, version: u32) -> Self {
        let stem = format!("{namespace}{version}");
        let log = |name| format!("{stem}:{name}").into();
        Self {
            prefix: format!("{stem}:").into(),
            tag_versions: format!("{stem}!tag:"),
            tag_log: log("tags"),
            change_log: log("changes"),
            cursor_log: log("cursor"),
            receipt_log: log("receipts"),
            namespace,
            version,
            stem,
        }
    }

    pub(super) fn key(&self, text: &str) -> StoreKey {
        [&*self.prefix, text].concat().into()
    }

    /// The entries, and the versions of their tags.
    pub(super) fn everything(&self) -> KeyFilter {
        KeyFilter::new(&self.stem, |rest| rest.starts_with([':', '!']))
    }

    /// The keys that are strings, start with `prefix`, and have a rest that `matches`.
    pub(super) fn strings(
        &self,
        prefix: &str,
        matches: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> KeyFilter {
        KeyFilter::new(format!("{}{TEXT}{prefix}", self.prefix), matches)
    }

    pub(super) fn logs(&self) -> [Arc<str>; 4] {
        [&self.tag_log, &self.change_log, &self.cursor_log, &self.receipt_log].map(Arc::clone)
    }
}

/// The version in what follows the namespace in a key.
pub(super) fn version_in(rest: &str) -> Option<u32> {
    rest.split_once([':', '!'])?.0.parse().ok()
}
