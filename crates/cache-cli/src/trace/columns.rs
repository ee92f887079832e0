//! Finding the keys' column in CSV.

use std::cmp::Reverse;

use anyhow::{Context, Result, bail, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::Syntax;
use super::lines::{LONGEST, Lines, text, trimmed};

pub(super) fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.to_lowercase().as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !byte.is_ascii_alphanumeric() && !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("write one punctuation mark, \"tab\" or \"space\""),
    }
}

/// Splits lines into cells. A quoted cell may go on over several lines.
struct Splitter {
    reader: Reader,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    filled: (usize, usize),
    is_open: bool,
}

impl Splitter {
    fn new(delimiter: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self { reader, bytes: vec![0; 1024], ends: vec![0; 64], filled: (0, 0), is_open: false }
    }

    /// Says whether `line` ends a row.
    fn feed(&mut self, line: &[u8]) -> bool {
        let line = if self.is_open {
            line
        } else {
            self.filled = (0, 0);
            without_directive(line)
        };
        for mut input in [line, b"\n"] {
            // To the reader, empty input is the end of the file.
            while !input.is_empty() {
                let (result, read, bytes, ends) = self.reader.read_record(
                    input,
                    &mut self.bytes[self.filled.0..],
                    &mut self.ends[self.filled.1..],
                );
                (input, self.filled) =
                    (&input[read..], (self.filled.0 + bytes, self.filled.1 + ends));
                match result {
                    ReadRecordResult::OutputFull => self.bytes.resize(2 * self.bytes.len(), 0),
                    ReadRecordResult::OutputEndsFull => self.ends.resize(2 * self.ends.len(), 0),
                    ReadRecordResult::Record => self.is_open = false,
                    _ => self.is_open = self.filled != (0, 0),
                }
            }
        }
        !self.is_open
    }

    fn cell(&self, index: usize) -> Option<&[u8]> {
        let end = *self.ends[..self.filled.1].get(index)?;
        Some(trimmed(&self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..end]))
    }

    /// The number of cells up to the last that is not empty.
    fn width(&self) -> usize {
        (0..self.filled.1).rfind(|&index| self.cell(index) != Some(b"")).map_or(0, |last| last + 1)
    }

    fn cells(&self) -> Vec<Vec<u8>> {
        (0..).map_while(|index| self.cell(index).map(Vec::from)).collect()
    }
}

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

/// What is left of a line that Excel, PowerShell or a W3C log puts beside the rows.
fn without_directive(line: &[u8]) -> &[u8] {
    let starts = ["#TYPE ", "#Software:", "#Version:", "#Date:", "#Remark:"];
    if hint(line).is_some() || starts.iter().any(|start| line.starts_with(start.as_bytes())) {
        return &[];
    }
    line.strip_prefix(b"#Fields:").map_or(line, <[u8]>::trim_ascii)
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

/// Excel's `sep=;`, which comes before the rows.
fn hint(line: &[u8]) -> Option<u8> {
    match line {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter]
        | [b'"', b's', b'e', b'p', b'=', delimiter, b'"'] => Some(*delimiter),
        _ => None,
    }
}

/// The delimiters that split about nine rows in ten into the same number of cells, above one.
fn even_delimiters(sample: &[Vec<u8>]) -> Vec<u8> {
    let is_even = |&delimiter: &u8| {
        let mut widths: Vec<_> =
            rows(sample, delimiter).iter().map(|(_, cells)| cells.len()).collect();
        widths.sort_unstable();
        widths
            .chunk_by(usize::eq)
            .any(|same| same[0] > 1 && widths.len() - same.len() <= (widths.len() + 5) / 10)
    };
    candidates(sample).iter().copied().filter(is_even).collect()
}

/// If the lines look like CSV rows: their delimiter, and the start of the first.
pub(super) fn common_delimiter(lines: &mut Lines<'_>) -> Result<Option<(u8, String)>> {
    let sample = lines.sample()?;
    let found =
        sample.first().and_then(|line| hint(line)).or(even_delimiters(sample).first().copied());
    Ok(found.map(|delimiter| (delimiter, first_line(sample))))
}

fn first_line(sample: &[Vec<u8>]) -> String {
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

pub(super) struct Columns {
    delimiter: u8,
    index: usize,
    /// The lines before the first row.
    skipped: usize,
    header: Option<Vec<Vec<u8>>>,
}

impl Columns {
    pub(super) fn detect(lines: &mut Lines<'_>, column: &str, syntax: &Syntax) -> Result<Self> {
        let sample = lines.sample()?;
        let hinted = sample.first().and_then(|line| hint(line));
        let given = syntax.delimiter.or(hinted);
        let Ok(number) = column.parse::<usize>() else {
            return Self::by_name(sample, column, given);
        };
        let delimiter = match (given, &*even_delimiters(sample)) {
            (Some(delimiter), _) | (None, &[delimiter]) => delimiter,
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
        let mut found = Self { delimiter, index, skipped: hinted.is_some().into(), header: None };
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
        Ok(Self { delimiter, index, skipped, header: Some(header) })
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

    /// Calls `visit` with each key, its line, and its cells in the `further` columns. Returns warnings.
    pub(super) fn each_key(
        &self,
        lines: &mut Lines<'_>,
        further: [Option<usize>; 2],
        mut visit: impl FnMut(&[u8], u64, [Option<&[u8]>; 2]) -> Result<()>,
    ) -> Result<Vec<String>> {
        let mut spanning = None;
        let (mut row, mut start, mut length, mut blank) = (Splitter::new(self.delimiter), 0, 0, 0);
        while let Some((line, number)) = lines.next_line()? {
            if number <= self.skipped as u64 {
                continue;
            }
            (start, length) =
                if row.is_open { (start, length + line.len() + 1) } else { (number, line.len()) };
            ensure!(
                length <= LONGEST,
                "line {start} opens a quote that is not closed within 4 MiB"
            );
            if !row.feed(line) || row.width() == 0 {
                continue;
            }
            spanning = spanning.or((number > start).then_some(start));
            let cell = |index: usize| {
                row.cell(index).with_context(|| {
                format!(
                    "line {start} has no column {}; it may be cut short, or have another separator",
                    index + 1
                )
            })
            };
            let key = cell(self.index)?;
            if let Some(header) = &self.header {
                ensure!(
                    row.width() <= header.len(),
                    "line {start} has more cells than the header; a cell that holds the separator needs quotes, with no space before them"
                );
                // Each of several files that were joined has its header.
                if header.get(self.index).is_some_and(|name| name == key) && row.cells() == *header
                {
                    continue;
                }
            }
            if key.is_empty() {
                blank += 1;
            } else {
                let [first, second] = further.map(|index| index.map(cell).transpose());
                visit(key, start, [first?, second?])?;
            }
        }
        ensure!(!row.is_open, "line {start} opens a quote that is never closed");
        let spanning = spanning.map(|line| format!("a quoted cell joins line {line} to the next; if that quote is a stray, requests were lost"));
        Ok((blank > 0)
            .then(|| format!("rows with no key were left out: {blank}"))
            .into_iter()
            .chain(spanning)
            .collect())
    }
}
