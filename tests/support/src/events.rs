//! Hearing what the libraries log.

use std::fmt::{Debug, Write};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

/// Gives `hear` the text of each event whose level `is_wanted`. A process can do this once.
///
/// It covers every thread, since a subscriber for one alone would race with other tests' first events.
pub fn on_events(is_wanted: fn(Level) -> bool, hear: impl Fn(String) + Send + Sync + 'static) {
    tracing::subscriber::set_global_default(Listener { is_wanted, hear }).unwrap();
}

struct Listener<F> {
    is_wanted: fn(Level) -> bool,
    hear: F,
}

impl<F: Fn(String) + 'static> Subscriber for Listener<F> {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        (self.is_wanted)(*metadata.level())
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(text, "{value:?} ").unwrap());
        (self.hear)(text);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
