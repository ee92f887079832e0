//! Text files as people save them.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::DeserializeOwned;

use crate::data::line_at;
use crate::error::Result;
use crate::{LARGEST_VALUE, TokenError};

/// Indented or in UTF-16, the largest value takes more room than it does in the cache.
const LARGEST_FILE: u64 = 4 * LARGEST_VALUE as u64;

fn open(path: &Path) -> Result<File> {
    File::open(path).map_err(|error| TokenError::file(path, None, error))
}

/// UTF-8 as it is, or UTF-16 with a byte order mark turned into it.
fn decoded(source: impl Read) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source)
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let (mut file, mut bytes) = (open(path)?, Vec::new());
    if file.metadata().is_ok_and(|metadata| metadata.len() > LARGEST_FILE) {
        return Err(TokenError::file(path, None, "it is larger than 1 GiB"));
    }
    file.read_to_end(&mut bytes).map_err(|error| TokenError::file(path, None, error))?;
    Ok(bytes)
}

pub(super) fn read_text(path: &Path) -> Result<String> {
    let (raw, mut bytes) = (read_bytes(path)?, Vec::new());
    decoded(&*raw).read_to_end(&mut bytes).map_err(|error| TokenError::file(path, None, error))?;
    checked(bytes, path, 0)
}

fn checked(bytes: Vec<u8>, path: &Path, lines_before: u64) -> Result<String> {
    if bytes.contains(&0) {
        let cause = "it has NUL bytes: it is not text, or is UTF-32, or UTF-16 without a byte order mark; save it as UTF-8";
        return Err(TokenError::file(path, None, cause));
    }
    String::from_utf8(bytes).map_err(|error| {
        let line = lines_before + line_at(error.as_bytes(), error.utf8_error().valid_up_to());
        TokenError::file(path, Some(line), "this is not UTF-8; save the file as UTF-8")
    })
}

/// `serde_json`'s own message would quote the line.
pub(super) fn parse_line<T: DeserializeOwned>(text: &str, path: &Path, number: u64) -> Result<T> {
    serde_json::from_str(text).map_err(|error| {
        let problem = if error.is_data() { "not what an export writes" } else { "not JSON" };
        TokenError::file(
            path,
            Some(number),
            format_args!("it is {problem}, at column {}", error.column()),
        )
    })
}

/// Calls `visit` with each line that is not blank, and its number.
pub(super) fn each_line(path: &Path, mut visit: impl FnMut(&str, u64) -> Result<()>) -> Result<()> {
    let (mut reader, mut number) = (BufReader::new(decoded(open(path)?)), 0);
    loop {
        let mut bytes = Vec::new();
        let read = (&mut reader).take(LARGEST_FILE).read_until(b'\n', &mut bytes);
        if read.map_err(|error| TokenError::file(path, None, error))? == 0 {
            return Ok(());
        }
        for line in checked(bytes, path, number)?.trim_end_matches(['\r', '\n']).split('\r') {
            number += 1;
            if !line.trim().is_empty() {
                visit(line, number)?;
            }
        }
    }
}
