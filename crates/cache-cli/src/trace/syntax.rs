//! What the user says of a log.

/// Where the keys are in a log.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Syntax {
    /// Take the keys from this column or field: its name, or its number from 1
    #[arg(long, short = 'c', visible_alias = "field")]
    pub column: Option<String>,
    /// The first row is a header; a column's name implies it
    #[arg(long)]
    pub header: bool,
    /// The columns' separator: one character, "tab" or "space" [default: detected]
    #[arg(long, short = 'd', requires = "column", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// Count keys that differ only in letter case as one
    #[arg(long)]
    pub ignore_case: bool,
    /// Take keys as they are, even if they look like rows of a log or like a spreadsheet's rounding
    #[arg(long)]
    pub as_is: bool,
}

/// A log's format, and where it has sizes, costs and times.
#[derive(Clone, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct AmountColumns {
    /// The log's format [default: detected]
    #[arg(long, ignore_case = true)]
    pub format: Option<LogFormat>,
    /// Take each entry's bytes from this column, and make the limits bytes too
    #[arg(long, value_name = "COLUMN")]
    pub size_column: Option<String>,
    /// Take what a miss costs from this column, in any one unit
    #[arg(long, value_name = "COLUMN")]
    pub cost_column: Option<String>,
    /// Take each request's time from this column, to show what a TTL would cost
    #[arg(long, value_name = "COLUMN")]
    pub time_column: Option<String>,
    /// Count entries, even if the log's format has sizes
    #[arg(long, conflicts_with = "size_column")]
    pub ignore_sizes: bool,
}

impl AmountColumns {
    /// The columns of the size, the cost and the time.
    pub(super) fn named(&self) -> [Option<&str>; 3] {
        [&self.size_column, &self.cost_column, &self.time_column].map(Option::as_deref)
    }
}

/// A kind of log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    /// One key on each line, or with --column a table such as CSV
    Table,
    /// The common or combined format of Apache and nginx
    AccessLog,
    /// One JSON object on each line
    JsonLines,
    /// The output of Redis's MONITOR
    Monitor,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.to_lowercase().as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !byte.is_ascii_alphanumeric() && !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("write one punctuation mark, \"tab\" or \"space\""),
    }
}
