//! The size and the cost of each request, from further columns of a CSV log.

use anyhow::{Context, Result, bail, ensure};

use super::lines::text;

/// Where the sizes and the costs are in a log.
#[derive(Clone, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct AmountColumns {
    /// Take each entry's bytes from this column, and make the limits bytes too
    #[arg(long, requires = "column", value_name = "COLUMN")]
    pub size_column: Option<String>,
    /// Take what a miss costs from this column, in any one unit
    #[arg(long, requires = "column", value_name = "COLUMN")]
    pub cost_column: Option<String>,
}

/// One number per request in each list, or an empty list if the log has no such column.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Amounts {
    /// In bytes.
    pub sizes: Vec<u64>,
    /// In the log's own unit.
    pub costs: Vec<f64>,
    /// The cells that were empty or `-`, and so count as zero.
    pub(super) blanks: u64,
}

/// No real entry is larger, and no sum of a billion of these overflows 128 bits.
const LARGEST_SIZE: u64 = 1 << 50;

impl Amounts {
    pub(super) fn push(&mut self, [size, cost]: [Option<&[u8]>; 2], line: u64) -> Result<()> {
        if let Some(cell) = size {
            let size = self.number(cell, size_in).with_context(|| format!("line {line}"))?;
            self.sizes.push(size);
        }
        if let Some(cell) = cost {
            let cost = self.number(cell, cost_in).with_context(|| format!("line {line}"))?;
            self.costs.push(cost);
        }
        Ok(())
    }

    /// Whether the last size is the sum of all the others, as in a spreadsheet's last row.
    pub(super) fn ends_in_total(&self) -> bool {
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
            "the size {} is not a whole number of bytes up to 2^50, with no unit or separator; if this row is a header, pass --header",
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
            "the cost {} is not a number from 0 to 1e30, with no unit or separator; if this row is a header, pass --header",
            shown(cell)
        ),
    }
}
