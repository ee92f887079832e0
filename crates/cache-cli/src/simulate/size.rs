//! The limits to try, as the user writes them.

use std::str::FromStr;

use anyhow::{Result, ensure};

use crate::trace::{Amounts, Trace};

#[derive(Clone, Copy)]
pub(crate) enum Size {
    /// Entries, or bytes if the log has sizes.
    Count(usize),
    Bytes(usize),
    Percent(f64),
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_lowercase().replace('_', "");
        if text.ends_with('b') {
            let bytes = text.parse::<bytesize::ByteSize>().ok().and_then(|it| it.0.try_into().ok());
            let bytes = bytes.filter(|&bytes| bytes > 0).map(Self::Bytes);
            return bytes.ok_or("write a size in bytes as 500B, 64MiB or 2GB");
        }
        let digits = text.trim_end_matches(['%', 'k', 'm']);
        match (digits.parse::<f64>().unwrap_or(0.0), &text[digits.len()..]) {
            (percent, "%") if percent > 0.0 && percent <= 100.0 => Ok(Self::Percent(percent)),
            (number, unit @ ("" | "k" | "m")) => {
                let count = number
                    * match unit {
                        "k" => 1e3,
                        "m" => 1e6,
                        _ => 1.0,
                    };
                let is_whole = (count - count.round()).abs() < 1e-6;
                (is_whole && (1.0..=1e9).contains(&count))
                    .then(|| Self::Count(whole(count.round())))
                    .ok_or("a size is a whole number from 1 to 1000m, or a share such as 10%")
            }
            _ => Err("write a size as 500, 10k, 2m, 64MiB, or a share of up to 100%"),
        }
    }
}

fn whole(count: f64) -> usize {
    (count as usize).max(1)
}

/// The limits in ascending order: bytes if the log has sizes, and otherwise entries.
pub(super) fn limits(sizes: &[Size], trace: &Trace, amounts: &Amounts) -> Result<Vec<usize>> {
    let has_bytes = sizes.iter().any(|size| matches!(size, Size::Bytes(_)));
    ensure!(
        !has_bytes || !amounts.sizes.is_empty(),
        "a limit in bytes needs --size-column, or a log that has sizes and no limit in entries beside it"
    );
    let mut room = vec![1; trace.distinct];
    for (&key, &size) in trace.requests.iter().zip(&amounts.sizes) {
        room[key as usize] = size.max(room[key as usize]);
    }
    let total: f64 = room.into_iter().map(|size| size as f64).sum();
    let limit = |size: &Size| match *size {
        Size::Count(count) | Size::Bytes(count) => count,
        Size::Percent(percent) => whole(total * percent / 100.0),
    };
    let mut limits: Vec<_> = sizes.iter().map(limit).collect();
    limits.sort_unstable();
    limits.dedup();
    Ok(limits)
}
