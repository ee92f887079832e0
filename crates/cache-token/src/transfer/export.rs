//! Writing the folder.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use cache_tier::CodecError;
use cache_tier::store_kit::entry_id;

use super::manifest::{self, FINISHED, FOLDER, Form, Line, UNFINISHED};
use super::{encoded, tokens};
use crate::data::{self, Style};
use crate::entry::Decoded;
use crate::error::Result;
use crate::layout::{Encoding, Row};
use crate::permissions::Mode;
use crate::{Compressor, CompressorError, Data, Format, TokenCache, TokenError};

impl TokenCache {
    /// Writes each live entry's value to `HASH.json`, or the like, in the new or empty folder
    /// `dir`, and returns their number. It reads one snapshot, an entry at a time.
    ///
    /// Keys, metadata, versions, times, hits, raw entries and their tokens go to a subfolder, so that
    /// [`import_entries`](Self::import_entries) loses nothing. A hash that is no safe file name
    /// gets a changed one. The files are the owner's alone, unless the cache is not [private](crate::TokenBuilder::private).
    ///
    /// What `Tiered` or `#[memoize]` stored is written as JSON too. If that cannot say all, as with an `f32` or a
    /// map of numbers, the exact bytes go to the subfolder as well, and those are what an import reads.
    ///
    /// # Errors
    ///
    /// If `dir` is not empty, a file cannot be written, or an entry's compressor is not set.
    pub fn export_entries(&self, dir: impl AsRef<Path>, format: Format) -> Result<usize> {
        let dir = dir.as_ref();
        let (folder, failed) = (dir.join(FOLDER), |error| TokenError::file(dir, None, error));
        let mode = self.0.settings.mode;
        mode.make_folder(dir).map_err(failed)?;
        if fs::read_dir(dir).map_err(failed)?.next().is_some() {
            return Err(TokenError::file(
                dir,
                None,
                "the folder is not empty; export to a new one",
            ));
        }
        let created =
            mode.folder().create(&folder).and_then(|()| mode.create_new(&folder.join(UNFINISHED)));
        let mut lines = BufWriter::new(created.map_err(failed)?);
        let (compressor, mut count) =
            (self.compressor().filter(|_| format == Format::Compressor), 0);
        self.0.read(|session| {
            let mut has_tokens = false;
            self.0.each_row(session, |row| {
                let row = row.try_map(|stored| {
                    let must_decode = matches!(stored.encoding, Encoding::Named(_));
                    let decoded = self.0.decode(session, stored)?;
                    match &decoded.json {
                        Err(reason) if must_decode => {
                            Err(CodecError::decoding::<Data>(reason).into())
                        }
                        _ => Ok(decoded),
                    }
                })?;
                let line = export(row, dir, mode, format, compressor.as_deref(), count)?;
                count += 1;
                // Here, because the rows' snapshot ends with the last of them.
                if !has_tokens && (line.form == Form::Raw || line.metadata_hex.is_some()) {
                    has_tokens = true;
                    tokens::export(
                        &session.sql,
                        &folder.join(tokens::FILE),
                        !self.0.is_native(&session.sql)?,
                        mode,
                    )?;
                }
                serde_json::to_writer(&mut lines, &line)
                    .map_err(io::Error::from)
                    .and_then(|()| writeln!(lines))
                    .map_err(failed)
            })
        })?;
        lines
            .flush()
            .and_then(|()| fs::rename(folder.join(UNFINISHED), folder.join(FINISHED)))
            .map_err(failed)?;
        Ok(count)
    }
}

fn export(
    row: Row<Decoded>,
    dir: &Path,
    mode: Mode,
    format: Format,
    compressor: Option<&dyn Compressor>,
    index: usize,
) -> Result<Line> {
    let Row { key, version, created, used, expires, has_own_ttl, hits, .. } = row;
    let mut line = Line {
        hash: key.hash,
        key_json: key.json,
        version: (version != 0).then_some(version),
        created,
        used,
        expires,
        has_own_ttl: (has_own_ttl != expires.is_some()).then_some(has_own_ttl),
        hits,
        ..Line::default()
    };
    match row.metadata.as_ref().map(|metadata| (metadata.json(), &metadata.bytes)) {
        Some((Ok(json), _)) => line.metadata_json = Some(String::from_utf8_lossy(json).into()),
        Some((Err(_), bytes)) => line.metadata_hex = Some(hex::encode(bytes)),
        None => {}
    }
    let (hash, bytes) = (line.hash.clone(), &row.value.bytes);
    let write = |json: &[u8], compressor, line: &mut Line| {
        let rendered = render(json, format, compressor, line);
        let (extension, contents) =
            rendered.map_err(|error| TokenError::for_entry(CodecError::encoding(error), &hash))?;
        create(dir, mode, &hash, index, &extension, &contents)
    };
    if let Ok(json) = row.value.json() {
        line.file = write(json, compressor, &mut line)?;
        return Ok(line);
    }
    if let Some((header, data)) = encoded::split(bytes) {
        let json = data.print(Style::Compact);
        // JSON cannot say that a number had 32 bits, or that a map's keys were no text.
        let again = data::parse(json.as_bytes()).ok().and_then(|data| encoded::join(header, &data));
        if again.as_ref() == Some(bytes) {
            line.file = write(json.as_bytes(), None, &mut line)?;
            line.header_hex = Some(hex::encode(header));
            return Ok(line);
        }
        line.readable_copy = Some(write(json.as_bytes(), None, &mut Line::default())?);
    }
    (line.form, line.file) =
        (Form::Raw, create(&dir.join(FOLDER), mode, &hash, index, "bin", bytes)?);
    Ok(line)
}

/// Returns the file's name.
fn create(
    dir: &Path,
    mode: Mode,
    hash: &str,
    index: usize,
    extension: &str,
    contents: &[u8],
) -> Result<String> {
    // Creating it anew finds every clash, also where names ignore case. No stem has a `~`.
    let (stem, extension) = (safe(hash), safe(extension));
    let mut name = format!("{stem}.{extension}");
    let mut created = mode.create_new(&dir.join(&name));
    if created.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AlreadyExists) {
        name = format!("{stem}~{index}.{extension}");
        created = mode.create_new(&dir.join(&name));
    }
    let written = created.and_then(|mut file| file.write_all(contents));
    let cause = |error| format!("cannot write the entry {}: {error}", entry_id(hash));
    written.map_err(|error| TokenError::file(dir, None, cause(error)))?;
    Ok(name)
}

/// Returns the file's extension and contents.
#[cfg_attr(not(feature = "yaml"), expect(unused_variables))]
fn render(
    json: &[u8],
    format: Format,
    compressor: Option<&dyn Compressor>,
    line: &mut Line,
) -> Result<(String, Vec<u8>), CompressorError> {
    let mut data = data::parse(json).map_err(|error| error.problem)?;
    if let Some(compressor) = compressor {
        line.form = Form::Compressor;
        return Ok((compressor.extension().into(), compressor.export(&data)?));
    }
    #[cfg(feature = "yaml")]
    if format == Format::Yaml {
        line.form = Form::Yaml;
        line.number_tag = manifest::tag_numbers(&mut data, Form::Yaml);
        return Ok(("yaml".into(), super::yaml::print(&data).into()));
    }
    line.number_tag = manifest::tag_numbers(&mut data, Form::Json);
    Ok(("json".into(), data.print(Style::Indented).into()))
}

/// A name that stays in its folder and is ordinary on every system.
fn safe(text: &str) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() || "-_.".contains(c) { c } else { '_' };
    let name: String = text.chars().take(100).map(plain).collect();
    let head = name.split('.').next().unwrap_or_default().to_ascii_lowercase();
    let is_device = ["con", "prn", "aux", "nul", "com", "lpt"]
        .contains(&head.trim_end_matches(char::is_numeric));
    if head.is_empty() || is_device { format!("_{name}") } else { name }
}
