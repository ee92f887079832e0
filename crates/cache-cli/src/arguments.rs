//! The command line, and its help.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use cache_stack::Glob;
use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::simulate::Simulate;

/// Look inside a cache, move it, and size it.
///
/// A TARGET is a disk cache's directory, a token database made by cache-token or by Python, a saved memory
/// cache, or a URL such as `redis://HOST:6379/0?prefix=cache-stack`. `REDISCLI_AUTH` may hold its password.
#[derive(Parser)]
#[command(
    name = "cachectl",
    version,
    after_help = "\
Examples:
  cachectl stats cache.db
  cachectl list ./cache 'user:*'
  cachectl remove redis://localhost --tag user:7
  cachectl simulate access.log --svg curves.svg

Exit codes: 0 done, 1 error, 2 wrong command line, 3 no such key, 4 damage found"
)]
pub(crate) struct Arguments {
    /// Print JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Count the entries and their bytes
    #[command(after_help = "Example:\n  cachectl stats cache.db --json")]
    Stats { target: PathBuf },
    /// List the live entries, sorted by key
    #[command(after_help = "Example:\n  cachectl list ./cache 'user:*'")]
    List(List),
    /// Print one value; it counts no hit
    #[command(
        after_help = "Examples:\n  cachectl get cache.db 3f2a9c\n  cachectl get ./cache logo > logo.png"
    )]
    Get(Get),
    /// Store one value
    #[command(
        after_help = "Examples:\n  cachectl set ./cache logo < logo.png\n  cachectl set cache.db user:1 '{\"age\": 7}' --data --ttl 1h"
    )]
    Set(Set),
    /// Remove entries by key, glob or tag
    #[command(
        after_help = "Examples:\n  cachectl remove ./cache a b\n  cachectl remove cache.db --glob 'user:*'\n  cachectl remove redis://localhost --tag user:7"
    )]
    Remove(Remove),
    /// Remove every entry, and no other file
    #[command(after_help = "Example:\n  cachectl clear ./cache")]
    Clear { target: PathBuf },
    /// Remove dead entries, then the least recently used until the given limits hold
    #[command(
        after_help = "Example:\n  cachectl prune ./cache --max-bytes 500MiB --max-age 30d --dry-run"
    )]
    Prune(Prune),
    /// Check every entry against its checksum; it changes nothing
    #[command(after_help = "Example:\n  cachectl verify cache.db")]
    Verify { target: PathBuf },
    /// Recompress and shrink a database, or clean a directory of dead and leftover files
    #[command(after_help = "Example:\n  cachectl compact cache.db")]
    Compact { target: PathBuf },
    /// Convert a database from Python's layout; Python cannot read it afterwards
    #[command(after_help = "Example:\n  cachectl upgrade cache.db && cachectl compact cache.db")]
    Upgrade { target: PathBuf },
    /// Write each entry to a file in a new or empty folder
    #[command(after_help = "Example:\n  cachectl export cache.db backup --format yaml")]
    Export {
        target: PathBuf,
        dir: PathBuf,
        /// The form of the values' files
        #[arg(long, default_value = "json", ignore_case = true)]
        format: Format,
    },
    /// Read an export, a KEY.json or KEY.yaml file, or a folder of those; a missing target becomes a database
    #[command(after_help = "Example:\n  cachectl import new.db backup")]
    Import {
        target: PathBuf,
        dir: PathBuf,
        #[command(flatten)]
        version: Version,
    },
    /// Replay an access log under each policy and size, beside the optimum
    #[command(
        after_help = "Examples:\n  cachectl simulate keys.txt.gz --svg curves.svg\n  cachectl simulate access.csv --column url --sizes 1k,10k,25%\n  cachectl simulate access.log\n  cachectl simulate app.jsonl --field request.url --ttls 1m,1h\n  timeout 60 redis-cli monitor | cachectl simulate"
    )]
    Simulate(Simulate),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(cachectl completions bash)")]
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct List {
    pub(crate) target: PathBuf,
    /// Only keys that match: * is any text, ? one character, [a-z] a class
    #[arg(value_name = "GLOB")]
    pub(crate) pattern: Option<Glob>,
    /// The same, as an option
    #[arg(long, conflicts_with = "pattern")]
    pub(crate) glob: Option<Glob>,
    /// Only entries that have this tag
    #[arg(long)]
    pub(crate) tag: Option<String>,
}

#[derive(Args)]
pub(crate) struct KeyJson {
    /// In a database, the key's JSON, which tells apart entries with one hash
    #[arg(long, value_name = "TEXT")]
    pub(crate) key_json: Option<String>,
}

#[derive(Args)]
pub(crate) struct Version {
    /// The application's version to write under [default: the highest in the cache]
    #[arg(long, value_name = "N")]
    pub(crate) data_version: Option<u32>,
}

#[derive(Args)]
pub(crate) struct Get {
    pub(crate) target: PathBuf,
    pub(crate) key: String,
    #[command(flatten)]
    pub(crate) key_json: KeyJson,
    /// Print the stored bytes, even of a serde value and even on a terminal
    #[arg(long)]
    pub(crate) raw: bool,
}

#[derive(Args)]
pub(crate) struct Set {
    pub(crate) target: PathBuf,
    pub(crate) key: String,
    /// The value [default: standard input]
    #[arg(allow_negative_numbers = true)]
    pub(crate) value: Option<OsString>,
    /// Read the value from this file
    #[arg(long, conflicts_with = "value")]
    pub(crate) file: Option<PathBuf>,
    /// The value is JSON, to store as a serde value and not as bytes
    #[arg(long)]
    pub(crate) data: bool,
    /// Its lifetime, such as 90s or 7d
    #[arg(long, value_parser = humantime::parse_duration)]
    pub(crate) ttl: Option<Duration>,
    /// Create a database if the target is missing
    #[arg(long)]
    pub(crate) create: bool,
    #[command(flatten)]
    pub(crate) key_json: KeyJson,
    #[command(flatten)]
    pub(crate) version: Version,
}

#[derive(Args)]
pub(crate) struct Remove {
    pub(crate) target: PathBuf,
    #[arg(value_name = "KEY", required_unless_present_any = ["glob", "tag"])]
    pub(crate) keys: Vec<String>,
    /// Remove the keys that match
    #[arg(long, conflicts_with_all = ["keys", "key_json"])]
    pub(crate) glob: Option<Glob>,
    /// Invalidate this tag, and remove the entries that have it
    #[arg(long, conflicts_with_all = ["keys", "key_json", "glob"])]
    pub(crate) tag: Option<String>,
    #[command(flatten)]
    pub(crate) key_json: KeyJson,
}

#[derive(Args)]
pub(crate) struct Prune {
    pub(crate) target: PathBuf,
    /// The most stored bytes to keep, such as 500MiB
    #[arg(long, value_name = "SIZE")]
    pub(crate) max_bytes: Option<ByteSize>,
    /// The most entries to keep
    #[arg(long, value_name = "N")]
    pub(crate) max_entries: Option<usize>,
    /// Remove what was written longer ago than this, such as 30d
    #[arg(long, value_name = "AGE", value_parser = humantime::parse_duration)]
    pub(crate) max_age: Option<Duration>,
    /// Only show what would go
    #[arg(long, short = 'n')]
    pub(crate) dry_run: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    /// Serde values as JSON, and other values as they are
    Json,
    /// Serde values as YAML, and other values as they are
    Yaml,
    /// Every value as the bytes that are stored, for an import into a database under tiers
    Raw,
}
