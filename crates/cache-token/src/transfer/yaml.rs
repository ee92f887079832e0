//! YAML files.

use std::path::Path;

use crate::data::Style;
use crate::error::Result;
use crate::{Data, LARGEST_VALUE, TokenError};

pub(super) fn parse(text: &str, path: &Path, deepest: usize) -> Result<Data> {
    let is_blank = |line: &str| {
        matches!(line.split('#').next().unwrap_or_default().trim(), "" | "---" | "...")
    };
    if text.split(['\r', '\n']).all(is_blank) {
        return Err(TokenError::file(path, None, "it holds no value"));
    }
    let options = serde_saphyr::options! {
        strict_booleans: true,
        // `01234` is octal in YAML 1.1, decimal in 1.2, and usually meant as text.
        leading_zero_numbers_as_strings: true,
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::PassThrough,
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_depth: deepest,
            max_events: text.len().saturating_mul(4).max(1 << 20),
            max_nodes: text.len().saturating_mul(2).max(1 << 20),
            max_total_scalar_bytes: LARGEST_VALUE,
        },
    };
    // Unoptimised, the parser needs more stack for the deepest value than a thread has.
    stacker::maybe_grow(8 << 20, 16 << 20, || serde_saphyr::from_str_with_options(text, options))
        .map_err(|error| {
            TokenError::file(path, error.location().map(|at| at.line()), problem(&error))
        })
}

/// The parser's own messages can quote the file.
fn problem(error: &serde_saphyr::Error) -> String {
    use serde_saphyr::Error;
    let problem = match error.original_error() {
        _ if error.budget_breach().is_some() => "it is too deeply nested, or expands too far",
        Error::Eof { .. } => "the text ends too soon",
        Error::MultipleDocuments { .. } => "it has more than one document",
        Error::DuplicateMappingKey { .. } => "a mapping has one name twice",
        Error::UnknownAnchor { .. } => "an alias has no anchor",
        Error::IndentationError { .. } => "the indentation is wrong",
        Error::ExternalMessage { .. } => "it is not valid YAML",
        _ => "it has something that JSON cannot hold, such as a tag or a name that is no text",
    };
    let column = error.location().map(|at| format!(", at column {}", at.column()));
    format!("{problem}{}", column.unwrap_or_default())
}

/// Block style. Text is quoted unless no version of YAML could take it for anything else, which
/// a general serializer does not promise.
pub(super) fn print(data: &Data) -> String {
    let mut out = String::new();
    write(&mut out, data, 0);
    out + "\n"
}

/// The line is already indented to `depth`.
fn write(out: &mut String, data: &Data, depth: usize) {
    let new_line = |out: &mut String, depth| out.extend(["\n", &"  ".repeat(depth)]);
    match data {
        Data::Array(items) if !items.is_empty() => {
            for (index, item) in items.iter().enumerate() {
                if index > 0 {
                    new_line(out, depth);
                }
                out.push_str("- ");
                write(out, item, depth + 1);
            }
        }
        Data::Object(members) if !members.is_empty() => {
            for (index, (name, value)) in members.iter().enumerate() {
                if index > 0 {
                    new_line(out, depth);
                }
                let name = text(name);
                // A name without `?` may have 1,024 characters at most.
                if name.len() > 1_000 {
                    out.extend(["? ", &name]);
                    new_line(out, depth);
                } else {
                    out.push_str(&name);
                }
                out.push(':');
                if is_block(value) {
                    new_line(out, depth + 1);
                } else {
                    out.push(' ');
                }
                write(out, value, depth + 1);
            }
        }
        Data::String(string) => out.push_str(&text(string)),
        // YAML 1.1 wants a point in every float.
        Data::Float(_) => match data.print(Style::Ascii) {
            number if number.contains('.') => out.push_str(&number),
            number => out.push_str(&number.replace('e', ".0e")),
        },
        _ => out.push_str(&data.print(Style::Compact)),
    }
}

fn is_block(data: &Data) -> bool {
    matches!(data, Data::Array(items) if !items.is_empty())
        || matches!(data, Data::Object(members) if !members.is_empty())
}

fn text(string: &str) -> String {
    let reserved =
        ["null", "true", "false", "yes", "no", "on", "off", "y", "n", "nan", "inf", "infinity"];
    let is_word = string.starts_with(|c: char| c.is_ascii_alphabetic())
        && string.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !reserved.iter().any(|word| word.eq_ignore_ascii_case(string));
    if is_word {
        return string.into();
    }
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ if c.is_control() => format!("\\u{:04x}", u32::from(c)),
        _ => c.into(),
    };
    format!("\"{}\"", string.chars().map(escape).collect::<String>())
}
