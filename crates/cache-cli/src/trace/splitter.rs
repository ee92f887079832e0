//! From lines to cells.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::lines::trimmed;

/// Splits lines into cells. A quoted cell may go on over several lines.
pub(super) struct Splitter {
    reader: Reader,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    filled: (usize, usize),
    pub(super) is_open: bool,
    /// Columns that are lined up have any number of spaces between them.
    is_spaced: bool,
}

impl Splitter {
    pub(super) fn new(delimiter: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self {
            reader,
            bytes: vec![0; 1024],
            ends: vec![0; 64],
            filled: (0, 0),
            is_open: false,
            is_spaced: delimiter == b' ',
        }
    }

    /// Says whether `line` ends a row.
    pub(super) fn feed(&mut self, line: &[u8]) -> bool {
        let line = if self.is_open {
            line
        } else {
            self.filled = (0, 0);
            without_directive(line)
        };
        let squeezed = self.is_spaced.then(|| with_single_spaces(line));
        for mut input in [squeezed.as_deref().unwrap_or(line), b"\n"] {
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

    pub(super) fn cell(&self, index: usize) -> Option<&[u8]> {
        let end = *self.ends[..self.filled.1].get(index)?;
        Some(trimmed(&self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..end]))
    }

    /// The number of cells up to the last that is not empty.
    pub(super) fn width(&self) -> usize {
        (0..self.filled.1).rfind(|&index| self.cell(index) != Some(b"")).map_or(0, |last| last + 1)
    }

    pub(super) fn cells(&self) -> Vec<Vec<u8>> {
        (0..).map_while(|index| self.cell(index).map(Vec::from)).collect()
    }
}

/// What is left of a line that Excel, PowerShell or a W3C log puts beside the rows.
fn without_directive(line: &[u8]) -> &[u8] {
    let starts = ["#TYPE ", "#Software:", "#Version:", "#Date:", "#Remark:"];
    if hint(line).is_some() || starts.iter().any(|start| line.starts_with(start.as_bytes())) {
        return &[];
    }
    line.strip_prefix(b"#Fields:").map_or(line, <[u8]>::trim_ascii)
}

/// Excel's `sep=;`, which comes before the rows.
pub(super) fn hint(line: &[u8]) -> Option<u8> {
    match line {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter]
        | [b'"', b's', b'e', b'p', b'=', delimiter, b'"'] => Some(*delimiter),
        _ => None,
    }
}

fn with_single_spaces(line: &[u8]) -> Vec<u8> {
    let (mut kept, mut is_quoted) = (Vec::with_capacity(line.len()), false);
    for &byte in line.trim_ascii() {
        is_quoted ^= byte == b'"';
        if is_quoted || byte != b' ' || kept.last() != Some(&b' ') {
            kept.push(byte);
        }
    }
    kept
}
