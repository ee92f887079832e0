//! Reading a table's rows, less those that are no requests.

use anyhow::{Context, Result, ensure};

use super::collector::Collector;
use super::columns::Columns;
use super::lines::{LONGEST, Lines, text};
use super::splitter::Splitter;

const TOTALS: [&str; 12] = [
    "total",
    "totals",
    "grand total",
    "sum",
    "summe",
    "gesamt",
    "gesamtergebnis",
    "totale",
    "totaal",
    "total général",
    "итого",
    "合計",
];

struct Reader<'a, 'b> {
    columns: &'a Columns,
    /// The columns of the size, the cost and the time.
    further: [Option<usize>; 3],
    found: &'a mut Collector<'b>,
    without_key: u64,
}

impl Reader<'_, '_> {
    fn take<'c>(&mut self, cell: impl Fn(usize) -> Option<&'c [u8]>, line: u64) -> Result<()> {
        let cell = |index: usize| {
            cell(index).with_context(|| {
                format!(
                    "line {line} has no column {}; it may be cut short, or have another separator",
                    index + 1
                )
            })
        };
        let key = cell(self.columns.index)?;
        if key.is_empty() {
            self.without_key += 1;
            return Ok(());
        }
        let [size, cost, time] = self.further.map(|index| index.map(cell).transpose());
        self.found.request(key, line)?;
        self.found.amounts.push([size?, cost?, time?], line)
    }
}

fn is_total(cell: &[u8]) -> bool {
    cell.len() < 32
        && !cell.first().is_some_and(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic())
        && TOTALS.contains(&text(cell).to_lowercase().trim_end_matches([':', ' ']))
}

pub(super) fn read(
    columns: &Columns,
    lines: &mut Lines<'_>,
    further: [Option<usize>; 3],
    found: &mut Collector<'_>,
) -> Result<()> {
    let mut reader = Reader { columns, further, found, without_key: 0 };
    let (mut row, mut start, mut length) = (Splitter::new(columns.delimiter), 0, 0);
    // A row that is labelled as a total is held back, and is a request after all if any other follows it.
    let (mut spanning, mut total, mut is_total_a_key) = (None, None::<(u64, Vec<Vec<u8>>)>, false);
    while let Some((line, number)) = lines.next_line()? {
        if number <= columns.skipped as u64 {
            continue;
        }
        (start, length) =
            if row.is_open { (start, length + line.len() + 1) } else { (number, line.len()) };
        ensure!(length <= LONGEST, "line {start} opens a quote that is not closed within 4 MiB");
        if !row.feed(line) || row.width() == 0 {
            continue;
        }
        if columns.units == Some(number as usize) {
            reader
                .found
                .warn(format!("line {number} looks like the columns' units, and was left out"));
            let [size, _, time] = further.map(|index| row.cell(index?).map(text));
            reader.found.amounts.set_units(size.as_deref(), time.as_deref());
            continue;
        }
        spanning = spanning.or((number > start).then_some(start));
        if let Some(header) = &columns.header {
            ensure!(
                row.width() <= header.len(),
                "line {start} has more cells than the header; a cell that holds the separator needs quotes, with no space before them"
            );
            // Each of several files that were joined has its header.
            if header.get(columns.index).map(Vec::as_slice) == row.cell(columns.index)
                && row.cells() == *header
            {
                continue;
            }
        }
        if let Some((line, cells)) = total.take() {
            is_total_a_key = true;
            reader.take(|index| cells.get(index).map(Vec::as_slice), line)?;
        }
        let label = (0..).map_while(|index| row.cell(index)).find(|cell| !cell.is_empty());
        if !is_total_a_key && [label, row.cell(columns.index)].into_iter().flatten().any(is_total) {
            total = Some((start, row.cells()));
        } else {
            reader.take(|index| row.cell(index), start)?;
        }
    }
    ensure!(!row.is_open, "line {start} opens a quote that is never closed");
    let warnings = [
        (reader.without_key > 0).then(|| format!("rows with no key were left out: {}", reader.without_key)),
        spanning.map(|line| format!("a quoted cell joins line {line} to the next; if that quote is a stray, requests were lost")),
        total.map(|(line, _)| format!("line {line} looks like a total, and was left out")),
    ];
    found.trace.warnings.extend(warnings.into_iter().flatten());
    Ok(())
}
