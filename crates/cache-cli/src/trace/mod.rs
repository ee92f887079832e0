//! Access logs, as people save them.

mod amounts;
mod columns;
mod lines;
mod optimum;

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use xxhash_rust::xxh3::xxh3_128;

pub use amounts::{AmountColumns, Amounts};
use columns::Columns;
pub use lines::Lines;
pub use optimum::Future;

use crate::output;

/// Where the keys are in a log.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Syntax {
    /// Read CSV, and take the keys from this column: its name, or its number from 1
    #[arg(long, short = 'c')]
    pub column: Option<String>,
    /// The first row is a header; a column's name implies it
    #[arg(long)]
    pub header: bool,
    /// The CSV's separator: one character, or "tab" [default: detected]
    #[arg(long, short = 'd', requires = "column", value_parser = columns::delimiter)]
    pub delimiter: Option<u8>,
    /// Count keys that differ only in letter case as one
    #[arg(long)]
    pub ignore_case: bool,
    /// Take keys as they are, even if they look like CSV rows or like a spreadsheet's rounding
    #[arg(long)]
    pub as_is: bool,
}

/// A list of requests.
#[derive(Debug, Default)]
pub struct Trace {
    /// Each key as a number, given in the order of first appearance.
    pub requests: Vec<u32>,
    /// The number of different keys.
    pub distinct: usize,
    /// What the user should know about how it was read.
    pub warnings: Vec<String>,
}

const MOST_REQUESTS: usize = 1_000_000_000;

impl Trace {
    /// Reads a file, or for `-` standard input.
    pub fn open(path: &Path, syntax: &Syntax) -> Result<Self> {
        Ok(Self::open_with_amounts(path, syntax, &AmountColumns::default())?.0)
    }

    /// As [`open`](Self::open), with the size or the cost of each request too.
    pub fn open_with_amounts(
        path: &Path,
        syntax: &Syntax,
        wanted: &AmountColumns,
    ) -> Result<(Self, Amounts)> {
        if path == "-" {
            return Self::parse(std::io::stdin().lock(), syntax, wanted, false)
                .context("standard input");
        }
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_csv = name.split('.').skip(1).any(|extension| matches!(extension, "csv" | "tsv"));
        Self::parse(file, syntax, wanted, is_csv).with_context(|| path.display().to_string())
    }

    /// Reads any stream.
    pub fn read(source: impl Read, syntax: &Syntax) -> Result<Self> {
        Ok(Self::parse(source, syntax, &AmountColumns::default(), false)?.0)
    }

    fn parse(
        source: impl Read,
        syntax: &Syntax,
        wanted: &AmountColumns,
        is_csv: bool,
    ) -> Result<(Self, Amounts)> {
        let mut amounts = Amounts::default();
        let (mut first, mut guessed) = (String::new(), false);
        let (mut lines, mut trace, bar) =
            (Lines::new(source)?, Self::default(), output::progress("reading"));
        // Among a billion keys, two share a hash of 128 bits with a chance of 1 in 10^21.
        let mut numbers = HashMap::<[u8; 16], u32, foldhash::fast::RandomState>::default();
        let mut add = |key: &[u8], line: u64| {
            ensure!(
                trace.requests.len() < MOST_REQUESTS,
                "it has over a billion requests; replay a part of it"
            );
            ensure!(
                syntax.as_is || !is_rounded(key),
                "line {line}: a spreadsheet has rounded the key {}, so different keys may have become one; export the column as text, or pass --as-is",
                key.escape_ascii()
            );
            let hash = if syntax.ignore_case {
                guessed |= str::from_utf8(key).is_err();
                xxh3_128(lines::text(key).to_lowercase().as_bytes())
            } else {
                xxh3_128(key)
            };
            let next = numbers.len() as u32;
            if next == 0 {
                first = lines::text(key).chars().take(80).collect();
            }
            trace.requests.push(*numbers.entry(hash.to_le_bytes()).or_insert(next));
            if trace.requests.len().is_multiple_of(1 << 16) {
                bar.set_position(trace.requests.len() as u64);
            }
            Ok(())
        };
        if let Some(column) = &syntax.column {
            let columns = Columns::detect(&mut lines, column, syntax)?;
            let [size, cost] = [&wanted.size_column, &wanted.cost_column]
                .map(|name| name.as_ref().map(|name| columns.locate(name)).transpose());
            let doubts = columns.each_key(&mut lines, [size?, cost?], |key, line, cells| {
                add(key, line).and_then(|()| amounts.push(cells, line))
            })?;
            trace.warnings.extend(doubts);
        } else {
            let delimiter =
                if syntax.as_is { None } else { columns::common_delimiter(&mut lines)? };
            let mut skips = syntax.header;
            if let Some((delimiter, first)) = delimiter {
                let doubt = format!(
                    "its lines look like CSV rows, split by {:?} as in {first:?}; name the keys' column with --column, or take whole lines with --as-is",
                    char::from(delimiter)
                );
                ensure!(!is_csv, doubt);
                trace.warnings.push(doubt);
            }
            while let Some((line, number)) = lines.next_line()? {
                let key = if syntax.as_is { line } else { lines::unquoted(line) };
                if !key.is_empty() && !std::mem::take(&mut skips) {
                    add(key, number)?;
                }
            }
        }
        trace.warnings.extend(guessed.then(|| "it is not UTF-8, so letter case was read as in Windows-1252; if that is wrong, save it as UTF-8".into()));
        let blanks = (amounts.blanks > 0).then_some(amounts.blanks);
        trace.warnings.extend(
            blanks.map(|count| format!("sizes or costs that are missing count as 0: {count}")),
        );
        let total = "the last row looks like a total, and is counted as a request";
        trace.warnings.extend(amounts.ends_in_total().then(|| total.into()));
        trace.distinct = numbers.len();
        ensure!(trace.distinct > 0, "it has no keys");
        let is_unnamed =
            syntax.column.as_ref().map_or(is_csv, |column| column.parse::<usize>().is_ok());
        if is_unnamed && !syntax.header && !trace.requests[1..].contains(&0) {
            trace.warnings.push(format!(
                "the first row's {first:?} was counted as a key; if it is a header, pass --header"
            ));
        }
        if trace.distinct == trace.requests.len() {
            trace.warnings.push(
                "no key comes twice; if the lines hold more than keys, pick them with --column"
                    .into(),
            );
        }
        Ok((trace, amounts))
    }
}

/// Whether it is a long number as Excel shortens it: `1.23457E+11`.
fn is_rounded(key: &[u8]) -> bool {
    match key {
        [b'1'..=b'9', b'E', b'+', b'1'..=b'9', b'0'..=b'9'] => true,
        [b'1'..=b'9', b'.' | b',', fraction @ .., b'E', b'+', b'1'..=b'9', b'0'..=b'9'] => {
            fraction.iter().all(u8::is_ascii_digit)
        }
        _ => false,
    }
}
