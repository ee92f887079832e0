//! Reading settings as people write them in configuration files.

use std::fmt;
use std::time::Duration;

use serde::de::{Error, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};

use crate::policy::Policy;
use crate::ttl::Ttl;

/// A setting that may be a number, a text or null. Numbers are read as their text, so that
/// formats with no numbers, such as environment variables, mean the same.
struct Setting<T> {
    expected: &'static str,
    null: T,
    parse: fn(&str) -> Option<T>,
}

impl<T> Visitor<'_> for Setting<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text.trim())
            .ok_or_else(|| E::invalid_value(Unexpected::Other(&format!("`{text}`")), &self))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_unit<E: Error>(self) -> Result<T, E> {
        Ok(self.null)
    }

    fn visit_none<E: Error>(self) -> Result<T, E> {
        Ok(self.null)
    }
}

pub(super) fn max_entries<'de, D: Deserializer<'de>>(from: D) -> Result<Option<usize>, D::Error> {
    let parse = |text: &str| {
        text.parse().ok().or(text.eq_ignore_ascii_case("unbounded").then_some(usize::MAX))
    };
    let expected = "a whole number of entries, or \"unbounded\"";
    from.deserialize_any(Setting { expected, null: usize::MAX, parse }).map(Some)
}

/// Unlike `Option`'s own, this reads null as a setting.
pub(super) fn ttl<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Ttl>, D::Error> {
    Ttl::deserialize(from).map(Some)
}

/// Reads a number of seconds, a text such as `"5m"`, or `"never"` or null.
impl<'de> Deserialize<'de> for Ttl {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let parse = |text: &str| match text.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok().map(Self::After),
            Err(_) if text.eq_ignore_ascii_case("never") => Some(Self::Never),
            // `M` is a month to humantime, but people who write `5M` may well mean minutes.
            Err(_) if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") => None,
            Err(_) => humantime::parse_duration(&text.to_lowercase()).ok().map(Self::After),
        };
        let expected = "a number of seconds from 0 up, a duration such as \"5m\", or \"never\"";
        from.deserialize_any(Setting { expected, null: Self::Never, parse })
    }
}

/// Reads the variant's name in any letter case.
impl<'de> Deserialize<'de> for Policy {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let name = String::deserialize(from)?;
        let is_named = |policy: &&Self| format!("{policy:?}").eq_ignore_ascii_case(name.trim());
        Self::ALL.iter().find(is_named).copied().ok_or_else(|| {
            D::Error::custom(format_args!(
                "unknown policy `{name}`, expected one of {:?}",
                Self::ALL
            ))
        })
    }
}
