//! Keys that are too long for a store. It gets their start, for removal by prefix, and their SHA-256.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::store_kit::{Call, KeyFilter};

/// The bytes of the start that is kept, or a few less at a character's boundary.
const KEPT: usize = 4_096;
const MARK: &str = "\0sha256:";

pub(crate) fn is_shortened(key: &str) -> bool {
    key.len() > KEPT && key.as_bytes()[..key.len() - 64].ends_with(MARK.as_bytes())
}

fn start(text: &str) -> &str {
    (0..=KEPT.min(text.len())).rev().find_map(|end| text.get(..end)).unwrap_or_default()
}

pub(super) fn shorten(call: &mut Call, longest: usize) {
    // A key that only looks shortened is shortened too, so that it is never taken for another.
    let fit = |key: &mut Arc<str>| {
        if key.len() > longest || is_shortened(key) {
            *key = [start(key), MARK, &hex::encode(Sha256::digest(&**key))].concat().into();
        }
    };
    match call {
        Call::Get(keys) | Call::Peek(keys) | Call::Remove(keys) => keys.iter_mut().for_each(fit),
        Call::Insert(entries) => entries.iter_mut().for_each(|entry| fit(&mut entry.0)),
        Call::Lease { key, .. }
        | Call::RefreshLease { key, .. }
        | Call::EndLease { key, .. }
        | Call::BeginLoad { key, .. }
        | Call::FinishLoad { key, .. }
        | Call::AbandonLoad { key, .. } => fit(key),
        // What a shortened key has lost might have matched, so its start decides.
        Call::RemoveMatching(filter) => {
            let (exact, prefix) = (filter.clone(), start(filter.prefix()).to_owned());
            *filter = KeyFilter::new(prefix.clone(), move |rest| {
                let key = [&prefix, rest].concat();
                is_shortened(&key) || exact.matches(&key)
            });
        }
        _ => {}
    }
}
