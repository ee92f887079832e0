//! What an entry has besides its value: one line of JSON for each exported file.

use serde::{Deserialize, Serialize};

use crate::Data;

/// A subfolder, because Python's import reads every file beside the entries.
pub(super) const FOLDER: &str = "_cache-token";
pub(super) const FINISHED: &str = "manifest.jsonl";
pub(super) const UNFINISHED: &str = "manifest.unfinished";

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Form {
    #[default]
    Json,
    Yaml,
    Compressor,
    /// Its file is in `FOLDER`.
    Raw,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Line {
    pub(super) file: String,
    pub(super) form: Form,
    pub(super) hash: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(super) key_json: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) version: Option<u32>,
    /// Microseconds since 1970, as are the next two.
    pub(super) created: i64,
    pub(super) used: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) expires: Option<i64>,
    /// Whether the write named its lifetime. Without this, it did if there is a deadline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) has_own_ttl: Option<bool>,
    pub(super) hits: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) metadata_json: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) metadata_hex: Option<String>,
    /// In hex, what comes before a value that a tiered cache encoded. It ends in the codec's number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) header_hex: Option<String>,
    /// For a raw value, a file that shows it to people. It is not imported.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) readable_copy: Option<String>,
    /// In the file, an object whose only member has this name stands for the number it spells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) number_tag: Option<String>,
}

/// Replaces the numbers that not every reader of the format keeps, under a name that the value
/// does not use. Returns that name if there were any.
pub(super) fn tag_numbers(data: &mut Data, form: Form) -> Option<String> {
    let mut tag = String::from("$number");
    data.rewrite(&mut |data| {
        if let Data::Object(members) = data {
            if let [(name, _)] = &members[..] {
                if name.starts_with(&tag) {
                    tag = format!("{name}_");
                }
            }
        }
    });
    let mut is_used = false;
    data.rewrite(&mut |data| {
        let is_awkward = match data {
            Data::Float(number) => !number.is_finite(),
            Data::Integer(number) => form == Form::Yaml && i64::try_from(*number).is_err(),
            Data::BigInteger(_) => form == Form::Yaml,
            _ => false,
        };
        if is_awkward {
            is_used = true;
            *data = Data::Object(vec![(
                tag.clone(),
                Data::String(data.print(crate::data::Style::Compact)),
            )]);
        }
    });
    is_used.then_some(tag)
}

pub(super) fn untag_numbers(data: &mut Data, tag: &str) {
    data.rewrite(&mut |data| {
        if let Data::Object(members) = data {
            if let [(name, Data::String(spelling))] = &members[..] {
                if name == tag {
                    if let Ok(number) = crate::data::parse(spelling.as_bytes()) {
                        *data = number;
                    }
                }
            }
        }
    });
}
