//! Who can see keys and values: in errors, in logs and in the files.

use std::fmt::{Debug, Write};
use std::fs;
use std::sync::{Arc, Mutex};

use cache_token::{TokenCache, TokenError};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::harness::{python_rig, rig};

/// Keeps the text of the events above the debug level.
struct Heard(Arc<Mutex<String>>);

impl Subscriber for Heard {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() < Level::DEBUG
    }
    fn event(&self, event: &Event<'_>) {
        event.record(&mut |_: &tracing::field::Field, value: &dyn Debug| {
            write!(self.0.lock().unwrap(), "{value:?} ").unwrap();
        });
    }
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn no_warning_shows_a_key() {
    let heard = Arc::new(Mutex::new(String::new()));
    // A subscriber for this thread alone would race with other tests' first events.
    tracing::subscriber::set_global_default(Heard(heard.clone())).unwrap();
    let rig = rig(TokenCache::builder());
    rig.cache.insert("secret", "value").unwrap();
    rig.sql().execute("UPDATE entries SET checksum = 1", []).unwrap();
    assert_eq!(rig.cache.get("secret").unwrap(), None);
    let heard = heard.lock().unwrap().clone();
    assert!(
        heard.contains(&cache_tier::store_kit::entry_id("secret")) && !heard.contains("secret"),
        "{heard}"
    );
}

#[test]
fn no_error_shows_a_key_or_a_value() {
    let rig = python_rig();
    let [low, high] = rig.cache.get_or_create_token("secret").unwrap().to_le_bytes();
    rig.cache.insert("secret", [0, low, high]).unwrap();
    let mut errors = vec![rig.cache.get_data::<u8>("secret").unwrap_err()];
    assert!(matches!(&errors[0], TokenError::Codec { hash: Some(hash), .. } if hash == "secret"));
    let files = [
        ("_cache-token/manifest.jsonl", r#"{"hits": "secret"}"#),
        ("k.yaml", "secret: 1\nsecret: 2"),
    ];
    for (name, text) in files {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir_all(dir.path().join(name).parent().unwrap()).unwrap();
        fs::write(dir.path().join(name), text).unwrap();
        errors.push(rig.cache.import_entries(&dir).unwrap_err());
        assert!(
            matches!(errors.last(), Some(TokenError::File { path, .. }) if path.ends_with(name))
        );
    }
    for error in errors {
        assert!(!format!("{error} {error:?}").contains("secret"), "{error}");
    }
}
