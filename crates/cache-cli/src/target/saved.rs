//! A memory cache that was saved to a file.

use cache_stack::{Codec, Data, SavedRecord};

use super::item::Item;

/// A key that is text is shown as that. Any other is shown as JSON, or else as its encoding in hex.
pub(crate) fn key(record: &SavedRecord) -> String {
    match Codec::decode(&record.key) {
        Ok(Data::String(text)) => text,
        data => data
            .ok()
            .and_then(|data| serde_json::to_string(&data).ok())
            .unwrap_or_else(|| hex::encode(&record.key)),
    }
}

/// `None` if it has expired.
pub(crate) fn item(record: &SavedRecord) -> Option<Item> {
    Some(Item {
        tags: record.tags.clone(),
        ..Item::new(key(record), record.value.len(), record.ttl?)
    })
}
