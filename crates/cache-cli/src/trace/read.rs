//! Telling a log's format, and reading it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::amounts::Amounts;
use super::collector::Collector;
use super::columns::{self, Columns};
use super::lines::{self, Lines};
use super::requests::Trace;
use super::syntax::{AmountColumns, LogFormat, Syntax};
use super::{access_log, doubts, json_lines, monitor, rows};

impl Trace {
    /// Reads a file, or for `-` standard input.
    pub fn open(path: &Path, syntax: &Syntax) -> Result<Self> {
        Ok(Self::open_with_amounts(path, syntax, &AmountColumns::default())?.0)
    }

    /// As [`open`](Self::open), with the size, the cost or the time of each request too.
    pub fn open_with_amounts(
        path: &Path,
        syntax: &Syntax,
        wanted: &AmountColumns,
    ) -> Result<(Self, Amounts)> {
        if path == "-" {
            return parse(std::io::stdin().lock(), syntax, wanted, false).context("standard input");
        }
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_csv = name.split('.').skip(1).any(|extension| matches!(extension, "csv" | "tsv"));
        parse(file, syntax, wanted, is_csv).with_context(|| path.display().to_string())
    }

    /// Reads any stream.
    pub fn read(source: impl Read, syntax: &Syntax) -> Result<Self> {
        Ok(Self::read_with_amounts(source, syntax, &AmountColumns::default())?.0)
    }

    /// As [`read`](Self::read), with the size, the cost or the time of each request too.
    pub fn read_with_amounts(
        source: impl Read,
        syntax: &Syntax,
        wanted: &AmountColumns,
    ) -> Result<(Self, Amounts)> {
        parse(source, syntax, wanted, false)
    }
}

/// A format needs more than half of the first lines.
fn detect(sample: &[Vec<u8>], syntax: &Syntax) -> LogFormat {
    let filled = || {
        sample
            .iter()
            .map(|line| lines::trimmed(line))
            .filter(|line| !line.is_empty() && *line != b"OK")
    };
    let is_mostly =
        |fits: fn(&[u8]) -> bool| 2 * filled().filter(|line| fits(line)).count() > filled().count();
    match syntax {
        Syntax { as_is: true, column: None, .. } => LogFormat::Table,
        Syntax { delimiter: Some(delimiter), .. } if *delimiter != b' ' => LogFormat::Table,
        _ if is_mostly(json_lines::fits) => LogFormat::JsonLines,
        _ if is_mostly(access_log::fits) => LogFormat::AccessLog,
        Syntax { column: None, .. } if is_mostly(monitor::fits) => LogFormat::Monitor,
        _ => LogFormat::Table,
    }
}

fn parse(
    source: impl Read,
    syntax: &Syntax,
    wanted: &AmountColumns,
    is_csv: bool,
) -> Result<(Trace, Amounts)> {
    let (mut lines, mut found) = (Lines::new(source)?, Collector::new(syntax));
    let format =
        wanted.format.map_or_else(|| lines.sample().map(|sample| detect(sample, syntax)), Ok)?;
    let column = syntax.column.as_deref();
    found.amounts.source = match (format, column) {
        (LogFormat::AccessLog, _) => access_log::read(&mut lines, column, wanted, &mut found)?,
        (LogFormat::JsonLines, _) => json_lines::read(&mut lines, column, wanted, &mut found)?,
        (LogFormat::Monitor, _) => {
            ensure!(
                column.is_none() && wanted.named() == [None; 3],
                "MONITOR's output has no columns to choose from"
            );
            monitor::read(&mut lines, !wanted.ignore_sizes, &mut found)?
        }
        (LogFormat::Table, Some(column)) => {
            let columns = Columns::detect(&mut lines, column, syntax, is_csv)?;
            let [size, cost, time] =
                wanted.named().map(|name| name.map(|name| columns.locate(name)).transpose());
            rows::read(&columns, &mut lines, [size?, cost?, time?], &mut found)?;
            columns.describe()
        }
        (LogFormat::Table, None) => {
            ensure!(
                wanted.named() == [None; 3],
                "to take sizes, costs or times from a table, name the keys' --column too"
            );
            whole_lines(&mut lines, syntax, is_csv, &mut found)?
        }
    };
    let (mut trace, amounts) = found.finish()?;
    let is_unnamed = column.map_or(is_csv, |column| column.parse::<usize>().is_ok());
    if format == LogFormat::Table
        && is_unnamed
        && !syntax.header
        && !trace.requests[1..].contains(&0)
    {
        let first = &amounts.examples[0];
        trace.warnings.push(format!(
            "the first row's {first:?} was counted as a key; if it is a header, pass --header"
        ));
    }
    trace.warnings.extend(doubts::about(&trace, &amounts.examples));
    Ok((trace, amounts))
}

fn whole_lines(
    lines: &mut Lines<'_>,
    syntax: &Syntax,
    is_csv: bool,
    found: &mut Collector<'_>,
) -> Result<String> {
    let advice = "name the keys' column with --column, or take whole lines with --as-is";
    let sample = if syntax.as_is { &[] } else { lines.sample()? };
    let first = columns::first_line(sample);
    if json_lines::is_document(sample) {
        bail!(
            "it is one JSON document; give one object on each line, as `jq -c '.[]'` does, or pass --as-is"
        );
    } else if let Some(delimiter) = columns::common_delimiter(sample) {
        let doubt = format!(
            "its lines look like CSV rows, split by {:?} as in {first:?}; {advice}",
            char::from(delimiter)
        );
        ensure!(!is_csv, doubt);
        found.warn(doubt);
    } else if let Some(is_sure) = columns::has_spaced_columns(sample) {
        let doubt =
            format!("its lines look like columns, split by spaces as in {first:?}; {advice}");
        ensure!(!is_sure, doubt);
        found.warn(doubt);
    }
    let mut skips = syntax.header;
    while let Some((line, number)) = lines.next_line()? {
        let key = if syntax.as_is { line } else { lines::unquoted(line) };
        if !key.is_empty() && !std::mem::take(&mut skips) {
            found.request(key, number)?;
        }
    }
    Ok("each whole line".into())
}
