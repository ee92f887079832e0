//! Finding the keys' column in CSV.

use std::cmp::Reverse;

use anyhow::{Context, Result, bail};

use super::lines::{Lines, text, trimmed};
use super::splitter::{Splitter, hint};
use super::syntax::Syntax;

/// The rows of `sample` that are not empty, each with the number of lines up to its end.
fn rows(sample: &[Vec<u8>], delimiter: u8) -> Vec<(usize, Vec<Vec<u8>>)> {
    let mut splitter = Splitter::new(delimiter);
    let lines = sample.iter().zip(1..);
    let mut rows = Vec::new();
    for (line, count) in lines {
        if splitter.feed(line) && splitter.width() > 0 {
            rows.push((count, splitter.cells()));
        }
    }
    rows
}

/// In a code page with two-byte letters, the byte of `|` can be half of one.
fn candidates(sample: &[Vec<u8>]) -> &'static [u8] {
    if is_utf8(sample) { b",;\t|" } else { b",;\t" }
}

fn is_utf8(sample: &[Vec<u8>]) -> bool {
    sample.iter().all(|line| str::from_utf8(line).is_ok())
}

/// The number of cells up to the last that is not empty.
fn width(cells: &[Vec<u8>]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

/// Whether `delimiter` splits about nine rows in ten into the same number of cells, above one.
fn is_even(sample: &[Vec<u8>], delimiter: u8) -> bool {
    let mut widths: Vec<_> = rows(sample, delimiter).iter().map(|(_, cells)| cells.len()).collect();
    widths.sort_unstable();
    widths
        .chunk_by(usize::eq)
        .any(|same| same[0] > 1 && widths.len() - same.len() <= (widths.len() + 5) / 10)
}

fn even_delimiters(sample: &[Vec<u8>]) -> Vec<u8> {
    candidates(sample).iter().copied().filter(|&delimiter| is_even(sample, delimiter)).collect()
}

/// The delimiter, if the lines look like CSV rows.
pub(super) fn common_delimiter(sample: &[Vec<u8>]) -> Option<u8> {
    sample.first().and_then(|line| hint(line)).or(even_delimiters(sample).first().copied())
}

/// If the lines look like columns between spaces: whether that is sure, and they cannot be names of two words.
pub(super) fn has_spaced_columns(sample: &[Vec<u8>]) -> Option<bool> {
    let rows = rows(sample, b' ');
    let is_numeric = |index: usize| {
        10 * rows.iter().filter(|row| row.1.get(index).is_some_and(|it| is_number(it))).count()
            >= 8 * rows.len()
    };
    let width = rows.get(rows.len() / 2)?.1.len();
    if is_even(sample, b' ') {
        Some(width > 2 || (0..width).any(is_numeric))
    } else {
        // A log's lines often end in free text.
        (width > 2 && (0..width).any(is_numeric)).then_some(true)
    }
}

/// In any country's spelling. A date or a time counts too.
pub(super) fn is_number(cell: &[u8]) -> bool {
    cell.first().is_some_and(u8::is_ascii_digit)
        && cell.iter().all(|byte| byte.is_ascii_digit() || b".,:-+/ TZeE".contains(byte))
}

pub(super) fn first_line(sample: &[Vec<u8>]) -> String {
    let first = sample.iter().find(|line| !trimmed(line).is_empty() && hint(line).is_none());
    first.map(|line| text(line).chars().take(200).collect()).unwrap_or_default()
}

/// A column's name, whatever its letter case, spacing and quotes.
fn folded(name: &[u8]) -> String {
    text(name)
        .to_lowercase()
        .replace(['"', '_'], " ")
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

/// The cells that are exactly `name`, or else those that are nearly so.
fn named(cells: &[Vec<u8>], name: &str) -> Vec<usize> {
    let exact: Vec<_> = (0..cells.len()).filter(|&at| cells[at] == name.as_bytes()).collect();
    if !exact.is_empty() {
        return exact;
    }
    let wanted = folded(name.as_bytes());
    (0..cells.len()).filter(|&at| folded(&cells[at]) == wanted).collect()
}

/// Whether `first` has words where the `rest` have numbers, or has nothing but what is in brackets.
fn is_units(first: &[Vec<u8>], rest: &[(usize, Vec<Vec<u8>>)], key: usize) -> bool {
    let count = |fits: &dyn Fn(&[Vec<u8>]) -> bool| rest.iter().filter(|row| fits(&row.1)).count();
    let is_numeric = |&index: &usize| {
        3 * count(&|row| row.get(index).is_some_and(|it| is_number(it))) >= 2 * rest.len()
    };
    let numeric: Vec<_> = (0..first.len()).filter(is_numeric).map(|index| &first[index]).collect();
    let is_word = |cell: &Vec<u8>| {
        !matches!(&**cell, b"" | b"-" | b"NA" | b"N/A" | b"null" | b"NULL")
            && !cell.iter().any(u8::is_ascii_digit)
    };
    let has_words =
        numeric.iter().any(|cell| is_word(cell)) && !numeric.iter().any(|cell| is_number(cell));
    let is_bracketed =
        first.iter().all(|cell| matches!(**cell, [] | [b'(', .., b')'] | [b'[', .., b']']));
    let is_key_used = count(&|row| row.get(key) == first.get(key)) > 0;
    !rest.is_empty() && !is_key_used && (has_words || is_bracketed)
}

pub(super) struct Columns {
    pub(super) delimiter: u8,
    pub(super) index: usize,
    /// The lines before the first row.
    pub(super) skipped: usize,
    pub(super) header: Option<Vec<Vec<u8>>>,
    /// The line of a row under the header that gives the columns' units.
    pub(super) units: Option<usize>,
}

impl Columns {
    pub(super) fn detect(
        lines: &mut Lines<'_>,
        column: &str,
        syntax: &Syntax,
        is_csv: bool,
    ) -> Result<Self> {
        let sample = lines.sample()?;
        let mut found = Self::in_sample(sample, column, syntax, is_csv)?;
        let rows: Vec<_> =
            rows(sample, found.delimiter).into_iter().filter(|row| row.0 > found.skipped).collect();
        if let (Some(_), [(line, first), rest @ ..]) = (&found.header, &*rows) {
            found.units = is_units(first, rest, found.index).then_some(*line);
        }
        Ok(found)
    }

    fn in_sample(sample: &[Vec<u8>], column: &str, syntax: &Syntax, is_csv: bool) -> Result<Self> {
        let hinted = sample.first().and_then(|line| hint(line));
        let given = syntax.delimiter.or(hinted);
        let Ok(number) = column.parse::<usize>() else {
            let spaced = || {
                Self::by_name(sample, column, Some(b' '))
                    .ok()
                    .filter(|_| given.is_none() && is_even(sample, b' '))
            };
            return Self::by_name(sample, column, given).or_else(|error| spaced().ok_or(error));
        };
        let delimiter = match (given, &*even_delimiters(sample)) {
            (Some(delimiter), _) | (None, &[delimiter]) => delimiter,
            (None, [])
                if !is_csv
                    && has_spaced_columns(sample).is_some_and(|is_sure| is_sure || number > 1) =>
            {
                b' '
            }
            (None, [])
                if number == 1
                    && !sample
                        .iter()
                        .flatten()
                        .any(|byte| candidates(sample)[1..].contains(byte)) =>
            {
                b','
            }
            _ => bail!(
                "its separator is unclear from lines like {:?}; name it with --delimiter",
                first_line(sample)
            ),
        };
        let index = number.checked_sub(1).context("columns are numbered from 1")?;
        let mut found =
            Self { delimiter, index, skipped: hinted.is_some().into(), header: None, units: None };
        if syntax.header {
            // A title has fewer cells than the header under it.
            let rows = rows(sample, delimiter);
            let widest = rows.iter().map(|(_, cells)| width(cells)).max();
            let (skipped, header) = rows
                .into_iter()
                .find(|(_, cells)| Some(width(cells)) == widest)
                .context("it has no rows")?;
            (found.skipped, found.header) = (skipped, Some(header));
        }
        Ok(found)
    }

    /// The header is the first of the widest rows that have the name; a title may come before it.
    fn by_name(sample: &[Vec<u8>], name: &str, given: Option<u8>) -> Result<Self> {
        let matching = |cells: &[Vec<u8>]| named(cells, name);
        let headers =
            given.as_ref().map_or(candidates(sample), std::slice::from_ref).iter().filter_map(
                |&delimiter| {
                    let (skipped, cells) = rows(sample, delimiter)
                        .into_iter()
                        .filter(|(_, cells)| !matching(cells).is_empty())
                        .min_by_key(|(_, cells)| Reverse(width(cells)))?;
                    Some((delimiter, skipped, cells))
                },
            );
        let Some((delimiter, skipped, header)) =
            headers.min_by_key(|(_, skipped, cells)| (Reverse(cells.len()), *skipped))
        else {
            let advice = if is_utf8(sample) {
                ""
            } else {
                "; it is not UTF-8, so save it as that, or give the column's number and perhaps --delimiter"
            };
            bail!("it has no column {name:?}; its first line is {:?}{advice}", first_line(sample));
        };
        let &[index] = &*matching(&header) else {
            bail!("it has several columns {name:?}; give the number of one, and --header")
        };
        Ok(Self { delimiter, index, skipped, header: Some(header), units: None })
    }

    /// The index of a further column, by its name or its number.
    pub(super) fn locate(&self, column: &str) -> Result<usize> {
        if let Ok(number) = column.parse::<usize>() {
            return number.checked_sub(1).context("columns are numbered from 1");
        }
        let unnamed = || format!("to find the column {column:?} by its name, pass --header");
        let header = self.header.as_ref().with_context(unnamed)?;
        match *named(header, column) {
            [index] => Ok(index),
            [] => {
                let names: Vec<_> = header.iter().take(50).map(|name| text(name)).collect();
                bail!("it has no column {column:?}; its columns are {names:?}")
            }
            _ => bail!("it has several columns {column:?}; give the number of one"),
        }
    }

    pub(super) fn describe(&self) -> String {
        let name = self.header.as_ref().and_then(|header| header.get(self.index));
        format!(
            "column {}{}",
            self.index + 1,
            name.map(|name| format!(", {:?}", text(name))).unwrap_or_default()
        )
    }
}
