//! The command line of `simulate`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use cache_stack::Policy;
use clap::Args;

use super::size::Size;
use crate::trace::{AmountColumns, Syntax};

#[derive(Args)]
pub(crate) struct Simulate {
    /// An access log, JSON lines, MONITOR output, CSV or one key per line; plain, gzip, xz or zstd; - is standard input
    #[arg(default_value = "-")]
    pub(crate) trace: PathBuf,
    #[command(flatten)]
    pub(crate) syntax: Syntax,
    #[command(flatten)]
    pub(crate) amounts: AmountColumns,
    /// Entries, or percent of the distinct keys; if the log has sizes, also bytes such as 64MiB, and percent is of those
    #[arg(
        long,
        alias = "size",
        value_delimiter = ',',
        default_value = "1%,2%,5%,10%,25%,50%,100%"
    )]
    pub(crate) sizes: Vec<Size>,
    /// Any of adaptive, lru, fifo, lifo, mru, lfu, random, worth [default: all, but worth only
    /// with sizes or costs]
    #[arg(long, alias = "policy", value_delimiter = ',', value_parser = policy_named)]
    pub(crate) policies: Vec<Policy>,
    /// The lifetimes to try, if the log has times [default: from 1s to 7d, as far as the log reaches]
    #[arg(long, alias = "ttl", value_delimiter = ',', value_parser = humantime::parse_duration)]
    pub(crate) ttls: Vec<Duration>,
    /// Draw the hit-ratio curves to this file
    #[arg(long, value_name = "FILE")]
    pub(crate) svg: Option<PathBuf>,
    /// The number of replays to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    pub(crate) jobs: Option<NonZeroUsize>,
}

pub(super) fn name(policy: Policy) -> String {
    format!("{policy:?}").to_lowercase()
}

fn policy_named(text: &str) -> Result<Policy, String> {
    let all = || Policy::ALL.iter().copied();
    let found = all().find(|&policy| name(policy).eq_ignore_ascii_case(text.trim()));
    found.ok_or_else(|| {
        format!("the policies are {}", all().map(name).collect::<Vec<_>>().join(", "))
    })
}
