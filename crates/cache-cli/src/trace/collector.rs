//! Gathering the requests that any format's reader finds.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use xxhash_rust::xxh3::xxh3_128;

use super::amounts::Amounts;
use super::lines::text;
use super::requests::Trace;
use super::syntax::Syntax;
use crate::output;

const MOST_REQUESTS: usize = 1_000_000_000;
const EXAMPLES: usize = 3;

/// Among a billion keys, two share a hash of 128 bits with a chance of 1 in 10^21.
type ByKey<T> = HashMap<[u8; 16], T, foldhash::fast::RandomState>;

pub(super) struct Collector<'a> {
    syntax: &'a Syntax,
    pub(super) trace: Trace,
    pub(super) amounts: Amounts,
    numbers: ByKey<u32>,
    /// Where a format gives sizes of its own accord, the largest that each key has had. A reply of "not
    /// modified" says nothing of the entry's size.
    sizes: ByKey<u64>,
    guessed_case: bool,
    /// The lines that fit no rule of the format: their number, and the first of them.
    unread: (u64, u64),
    bar: ProgressBar,
}

impl<'a> Collector<'a> {
    pub(super) fn new(syntax: &'a Syntax) -> Self {
        let (trace, amounts, numbers, sizes, guessed_case, unread) = Default::default();
        Self {
            syntax,
            trace,
            amounts,
            numbers,
            sizes,
            guessed_case,
            unread,
            bar: output::progress("reading"),
        }
    }

    fn hash(&mut self, key: &[u8]) -> [u8; 16] {
        if !self.syntax.ignore_case {
            return xxh3_128(key).to_le_bytes();
        }
        self.guessed_case |= str::from_utf8(key).is_err();
        xxh3_128(text(key).to_lowercase().as_bytes()).to_le_bytes()
    }

    pub(super) fn request(&mut self, key: &[u8], line: u64) -> Result<()> {
        ensure!(
            self.trace.requests.len() < MOST_REQUESTS,
            "it has over a billion requests; replay a part of it"
        );
        ensure!(
            self.syntax.as_is || !is_rounded(key),
            "line {line}: a spreadsheet has rounded the key {}, so different keys may have become one; export the column as text, or pass --as-is",
            key.escape_ascii()
        );
        let (hash, next) = (self.hash(key), self.numbers.len() as u32);
        let number = *self.numbers.entry(hash).or_insert(next);
        if number == next && self.amounts.examples.len() < EXAMPLES {
            self.amounts.examples.push(text(key).chars().take(80).collect());
        }
        self.trace.requests.push(number);
        if self.trace.requests.len().is_multiple_of(1 << 16) {
            self.bar.set_position(self.trace.requests.len() as u64);
        }
        Ok(())
    }

    pub(super) fn note_size(&mut self, key: &[u8], size: u64) {
        let hash = self.hash(key);
        let largest = self.sizes.entry(hash).or_default();
        *largest = size.max(*largest);
    }

    pub(super) fn skip(&mut self, line: u64) {
        self.unread = (self.unread.0 + 1, if self.unread.0 == 0 { line } else { self.unread.1 });
    }

    pub(super) fn warn(&mut self, warning: impl Into<String>) {
        self.trace.warnings.push(warning.into());
    }

    pub(super) fn finish(mut self) -> Result<(Trace, Amounts)> {
        if let (count @ 1.., first) = self.unread {
            self.warn(format!("lines that are not of this format or have no key were left out: {count}, the first of them line {first}"));
        }
        if self.guessed_case {
            self.warn("it is not UTF-8, so letter case was read as in Windows-1252; if that is wrong, save it as UTF-8");
        }
        self.trace.distinct = self.numbers.len();
        ensure!(self.trace.distinct > 0, "it has no keys");
        self.spread_sizes();
        self.amounts.finish(&mut self.trace.warnings);
        Ok((self.trace, self.amounts))
    }

    fn spread_sizes(&mut self) {
        let mut by_number = vec![0; self.numbers.len()];
        for (hash, &size) in &self.sizes {
            self.numbers.get(hash).inspect(|&&number| by_number[number as usize] = size);
        }
        let mut known: Vec<_> = by_number.iter().copied().filter(|&size| size > 0).collect();
        let (count, distinct) = (known.len(), by_number.len());
        if count == 0 {
            return;
        } else if count * 10 < distinct {
            return self.warn(format!(
                "only {count} of {distinct} keys have a size, so the limits count entries"
            ));
        }
        let median = *known.select_nth_unstable(count / 2).1;
        if count < distinct {
            self.warn(format!(
                "keys that have no size count as the median, {median} bytes: {}",
                distinct - count
            ));
        }
        let size = |&number: &u32| {
            Some(by_number[number as usize]).filter(|&size| size > 0).unwrap_or(median)
        };
        self.amounts.sizes = self.trace.requests.iter().map(size).collect();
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
