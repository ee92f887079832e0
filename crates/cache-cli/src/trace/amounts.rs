//! The size, the cost and the time of each request.

use anyhow::{Context, Result, bail, ensure};

use super::lines::text;
use super::times;

/// One number per request in each list, or an empty list if the log has no such column.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Amounts {
    /// In bytes.
    pub sizes: Vec<u64>,
    /// In the log's own unit.
    pub costs: Vec<f64>,
    /// In seconds, and never falling.
    pub times: Vec<f64>,
    /// What was taken for the key.
    pub source: String,
    /// The first few keys.
    pub examples: Vec<String>,
    /// The cells that were empty or `-`, and so count as zero.
    blanks: u64,
    /// The times that could not be read, and those that were far earlier than one before them.
    unread_times: usize,
    early_times: usize,
    /// The bytes and the seconds in one unit of a table's columns, if it names another unit than those.
    size_unit: Option<u64>,
    time_unit: Option<f64>,
}

/// No real entry is larger, and no sum of a billion of these overflows 128 bits.
pub(super) const LARGEST_SIZE: u64 = 1 << 50;

impl Amounts {
    pub(super) fn push(&mut self, [size, cost, time]: [Option<&[u8]>; 3], line: u64) -> Result<()> {
        if let Some(cell) = size {
            let size = match self.size_unit {
                Some(unit) => {
                    self.number(cell, cost_in).map(|it| LARGEST_SIZE.min((it * unit as f64) as u64))
                }
                None => self.number(cell, size_in),
            };
            self.sizes.push(size.with_context(|| format!("line {line}"))?);
        }
        if let Some(cell) = cost {
            let cost = self.number(cell, cost_in).with_context(|| format!("line {line}"))?;
            self.costs.push(cost);
        }
        if let Some(cell) = time.map(text) {
            let advice = "write seconds since 1970, or as in 2024-01-31T12:00:00Z";
            let time = times::parse(&cell)
                .with_context(|| format!("line {line}: {} is no time; {advice}", shown(&cell)))?;
            self.push_time(self.time_unit.filter(|_| time < 1e9).map_or(time, |unit| time * unit));
        }
        Ok(())
    }

    /// From a table's row of units, such as `KB` and `[ms]`.
    pub(super) fn set_units(&mut self, size: Option<&str>, time: Option<&str>) {
        let one =
            |unit: &str| format!("1{}", unit.trim_matches(['(', ')', '[', ']']).replace('µ', "u"));
        self.size_unit = size
            .and_then(|unit| one(unit).parse::<bytesize::ByteSize>().ok())
            .map(|it| it.0)
            .filter(|&it| it > 1);
        self.time_unit = time
            .and_then(|unit| humantime::parse_duration(&one(unit)).ok())
            .map(|it| it.as_secs_f64());
    }

    /// For a time that the user has not asked for, so that it is no error if it cannot be read.
    pub(super) fn offer_time(&mut self, text: &str) {
        let time = times::parse(text);
        self.unread_times += usize::from(time.is_none());
        self.push_time(time.or(self.times.last().copied()).unwrap_or(f64::NAN));
    }

    /// A server logs a request when it ends, with the time at which it began. So small steps back are usual.
    fn push_time(&mut self, time: f64) {
        let latest = self.times.last().map_or(time, |&last| last.max(time));
        self.early_times += usize::from(latest - time > 300.0);
        self.times.push(latest);
    }

    pub(super) fn finish(&mut self, warnings: &mut Vec<String>) {
        if self.blanks > 0 {
            warnings.push(format!("sizes or costs that are missing count as 0: {}", self.blanks));
        }
        if self.ends_in_total() {
            warnings.push("the last row looks like a total, and is counted as a request".into());
        }
        for (count, fault) in [
            (self.unread_times, "cannot be read"),
            (self.early_times, "are out of order; sort the log by time"),
        ] {
            if count * 20 > self.times.len() && !self.times.is_empty() {
                warnings
                    .push(format!("the cost of a TTL is not shown, because {count} times {fault}"));
                self.times.clear();
            }
        }
        // The years 1982 to 2091, as a spreadsheet counts them.
        let is_day = |time: &f64| (30_000.0..70_000.0).contains(time);
        if self.times.iter().all(is_day) && self.times.iter().any(|time| time.fract() > 0.0) {
            warnings.push("the times were read as seconds, but look like a spreadsheet's days; export them as dates".into());
        }
        let first = self.times.iter().copied().find(|time| !time.is_nan()).unwrap_or_default();
        self.times.iter_mut().take_while(|time| time.is_nan()).for_each(|time| *time = first);
    }

    /// Whether the last size is the sum of all the others, as in a spreadsheet's last row.
    fn ends_in_total(&self) -> bool {
        let Some((&last, rest)) = self.sizes.split_last() else { return false };
        rest.len() > 3
            && last > 0
            && rest.iter().map(|&it| u128::from(it)).sum::<u128>() == last.into()
    }

    fn number<T: Default>(&mut self, cell: &[u8], parse: fn(&str) -> Result<T>) -> Result<T> {
        if matches!(cell, b"" | b"-") {
            self.blanks += 1;
            return Ok(T::default());
        }
        parse(&text(cell))
    }
}

fn shown(cell: &str) -> String {
    format!("{:?}", cell.chars().take(40).collect::<String>())
}

fn size_in(cell: &str) -> Result<u64> {
    // `1.000` could be one or a thousand, so it is refused.
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeros| cell.strip_suffix(zeros));
    // A spreadsheet writes a large size as `1.2E+09`.
    let scientific = cell.replacen(',', ".", 1).parse().ok().filter(|_| cell.contains(['e', 'E']));
    let scientific = scientific.map(|size: f64| size.to_string());
    match scientific.as_deref().or(whole).unwrap_or(cell).parse() {
        Ok(size) if size <= LARGEST_SIZE => Ok(size),
        _ => bail!(
            "the size {} is not a whole number of bytes up to 2^50, with no unit or separator; if this is a header that no --column names, pass --header",
            shown(cell)
        ),
    }
}

fn cost_in(cell: &str) -> Result<f64> {
    let is_ambiguous = cell.split_once(',').is_some_and(|(whole, fraction)| {
        fraction.len() == 3 && whole.len() <= 3 && !whole.starts_with('0')
    });
    ensure!(
        !is_ambiguous,
        "the comma in the cost {} could mark thousands or decimals; save it with a decimal point and no separator",
        shown(cell)
    );
    match cell.replacen(',', ".", 1).parse() {
        Ok(cost) if (0.0..=1e30).contains(&cost) => Ok(cost),
        _ => bail!(
            "the cost {} is not a number from 0 to 1e30, with no unit or separator; if this is a header that no --column names, pass --header",
            shown(cell)
        ),
    }
}
