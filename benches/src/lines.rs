//! Folders of files that hold one item per line.

#![allow(clippy::missing_errors_doc, reason = "each fails on a file that is unreadable")]

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cache_cli::trace::{AmountColumns, Lines, Syntax};

use crate::trace::{SizedTrace, Trace};

/// Each `NAME.extension` and `NAME.extension.xz` in `dir`, with its name, sorted.
pub fn files(dir: &Path, extension: &str) -> Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let path = entry?.path();
        let file_name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let name = file_name.trim_end_matches(".xz").strip_suffix(&format!(".{extension}"));
        found
            .extend(name.filter(|name| !name.starts_with('.')).map(|name| (name.to_owned(), path)));
    }
    ensure!(
        !found.is_empty(),
        "{} has no NAME.{extension} or NAME.{extension}.xz file",
        dir.display()
    );
    found.sort();
    Ok(found)
}

/// Calls `visit` with each line that is not blank, trimmed. The file may be compressed.
pub fn each(path: &Path, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut read = || {
        let mut lines = Lines::new(File::open(path)?)?;
        while let Some((line, _)) = lines.next_line()? {
            Some(line.trim_ascii()).filter(|line| !line.is_empty()).map_or(Ok(()), &mut visit)?;
        }
        anyhow::Ok(())
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Reads every `NAME.keys` and `NAME.keys.xz` in `dir`, sorted by name: one key per line.
///
/// # Errors
///
/// If there is no such file, or one is unreadable or too small to measure.
pub fn read_traces(dir: &Path) -> Result<Vec<Trace>> {
    let read = |(name, path): (String, PathBuf)| {
        let requests = cache_cli::trace::Trace::open(&path, &Syntax::default())?.requests;
        let trace = Trace { name, requests: requests.into_iter().map(u64::from).collect() };
        ensure!(
            !trace.capacities().is_empty(),
            "{} has fewer than 100 distinct keys; it needs one key per line",
            path.display()
        );
        Ok(trace)
    };
    files(dir, "keys")?.into_iter().map(read).collect()
}

/// Reads every `NAME.sized` and `NAME.sized.xz` in `dir` and in its folder `sized`, if there are
/// any: a key, a space and a size on each line.
pub fn read_sized_traces(dir: &Path) -> Result<Vec<SizedTrace>> {
    let syntax = Syntax { column: Some("1".into()), delimiter: Some(b' '), ..Syntax::default() };
    let mut columns = AmountColumns::default();
    columns.size_column = Some("2".into());
    let read = |(name, path): (String, PathBuf)| {
        let (trace, amounts) =
            cache_cli::trace::Trace::open_with_amounts(&path, &syntax, &columns)?;
        let requests = trace.requests.into_iter().map(u64::from).collect();
        Ok(SizedTrace { trace: Trace { name, requests }, sizes: amounts.sizes })
    };
    let found = [dir, &dir.join("sized")].map(|dir| files(dir, "sized").unwrap_or_default());
    found.into_iter().flatten().map(read).collect()
}

#[test]
fn a_folder_without_traces_is_an_error() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("notes.txt"), "1\n").unwrap();
    assert!(read_traces(dir.path()).unwrap_err().to_string().contains("has no NAME.keys"));
}
