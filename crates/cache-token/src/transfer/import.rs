//! Reading the folder.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use cache_tier::Codec;
use rusqlite::{Connection, OptionalExtension};

use super::manifest::{self, FINISHED, FOLDER, Form, Line, UNFINISHED};
use super::text::{each_line, parse_line, read_bytes, read_text};
use super::{encoded, tokens};
use crate::data::{self, DEEPEST, Style};
use crate::database::Session;
use crate::entry::Content;
use crate::error::Result;
use crate::layout::Row;
use crate::tiers::is_tiered;
use crate::{Data, Imported, Key, NewEntry, TokenCache, TokenError};

/// The listing is in SQLite, which spills it to disk.
const LISTS: &str = "
    CREATE TEMP TABLE import_files (folder, name, folded, PRIMARY KEY (folder, folded, name)) WITHOUT ROWID;
    CREATE TEMP TABLE import_hashes (hash PRIMARY KEY, name) WITHOUT ROWID";
const DROP_LISTS: &str = "DROP TABLE temp.import_files; DROP TABLE temp.import_hashes";
const TOLD_AT_ONCE: usize = 1_000;
const MOST_SKIPPED: usize = 100;
const SYSTEM_FILES: [&str; 3] = ["thumbs.db", "desktop.ini", "icon\r"];

impl TokenCache {
    /// Reads a folder that [`export_entries`](Self::export_entries) or Python wrote, or that you
    /// filled yourself. It is one transaction, and holds one entry in memory at a time.
    ///
    /// A file that no export lists becomes the entry whose hash is its name less `.json`, `.yaml`,
    /// `.yml` or the compressor's extension, in any letter case. Text is UTF-8, or UTF-16 with a
    /// byte order mark, with any line ends. Other files and subfolders are skipped. `dir` may also be one
    /// such file.
    ///
    /// Loads of its keys that are under way are not stored, and running tiered caches drop their copies.
    ///
    /// # Errors
    ///
    /// For the first file that is unreadable or malformed, with its name and line. Nothing is
    /// imported then.
    pub fn import_entries(&self, dir: impl AsRef<Path>) -> Result<Imported> {
        let dir = dir.as_ref();
        if dir.is_file() {
            return self.import_file(dir);
        }
        self.0.write(|session| {
            session.sql.execute_batch(LISTS)?;
            let mut importer = Importer::new(self, session, dir);
            list(&session.sql, dir, false, &mut importer.done.skipped)?;
            let has_manifest = importer.listed_files()?;
            let listed = importer.done.entries;
            importer.plain_files()?;
            importer.done.unlisted = if has_manifest { importer.done.entries - listed } else { 0 };
            session.sql.execute_batch(DROP_LISTS)?;
            importer.finish()
        })
    }

    fn import_file(&self, path: &Path) -> Result<Imported> {
        self.0.write(|session| {
            let mut importer = Importer::new(self, session, path);
            let name =
                path.file_name().and_then(OsStr::to_str).and_then(|name| name.rsplit_once('.'));
            let (hash, form) = name
                .and_then(|(hash, extension)| Some((hash, importer.form_of(extension)?)))
                .ok_or_else(|| {
                    TokenError::file(
                        path,
                        None,
                        "a single file must be named KEY.json, KEY.yaml or KEY.yml",
                    )
                })?;
            importer.plain_file(path, hash, form)?;
            importer.finish()
        })
    }
}

fn list(
    sql: &Connection,
    dir: &Path,
    is_subfolder: bool,
    skipped: &mut Vec<PathBuf>,
) -> Result<()> {
    let failed = |error| TokenError::file(dir, None, error);
    for item in fs::read_dir(dir).map_err(failed)? {
        let path = item.map_err(failed)?.path();
        let is_own = path.file_name().is_some_and(|name| {
            name.eq_ignore_ascii_case(FOLDER)
                || name == "__MACOSX"
                || name.as_encoded_bytes().starts_with(b".")
        });
        if path.is_dir() && !is_own && skipped.len() < MOST_SKIPPED {
            skipped.push(path);
        } else if path.is_file() || !path.exists() {
            let name = path.file_name().and_then(OsStr::to_str);
            let name = name.ok_or_else(|| {
                TokenError::file(&path, None, "its name is not Unicode; rename it")
            })?;
            sql.prepare_cached("INSERT INTO import_files VALUES (?, ?, ?)")?.execute((
                is_subfolder,
                name,
                name.to_lowercase(),
            ))?;
        }
    }
    Ok(())
}

struct Importer<'a> {
    cache: &'a TokenCache,
    session: &'a Session,
    dir: &'a Path,
    done: Imported,
    /// The hashes that the tiered caches are yet to hear of.
    untold: Vec<String>,
}

impl<'a> Importer<'a> {
    fn new(cache: &'a TokenCache, session: &'a Session, dir: &'a Path) -> Self {
        Self { cache, session, dir, done: Imported::default(), untold: Vec::new() }
    }

    fn finish(self) -> Result<Imported> {
        self.cache.tell_tiers(&self.untold).map(|()| self.done)
    }

    /// Takes a name off the listing, whatever case it has come to have. Only listed names are
    /// opened, so a manifest cannot point outside the folder.
    fn claim(&self, in_subfolder: bool, name: &str) -> Result<Option<String>> {
        let mut claim = self.session.sql.prepare_cached(
            "DELETE FROM import_files WHERE folder = ?1 AND folded = ?2 AND name =
                (SELECT name FROM import_files WHERE folder = ?1 AND folded = ?2 ORDER BY name != ?3) RETURNING name",
        )?;
        Ok(claim
            .query_row((in_subfolder, name.to_lowercase(), name), |row| row.get(0))
            .optional()?)
    }

    /// False if there is no manifest.
    fn listed_files(&mut self) -> Result<bool> {
        let Some(folder) = [FOLDER.into(), FOLDER.to_uppercase()]
            .map(|name| self.dir.join(name))
            .into_iter()
            .find(|path| path.is_dir())
        else {
            return Ok(false);
        };
        list(&self.session.sql, &folder, true, &mut self.done.skipped)?;
        let Some(manifest) = self.claim(true, FINISHED)?.map(|name| folder.join(name)) else {
            let cause = if self.claim(true, UNFINISHED)?.is_some() {
                "this export was never finished"
            } else {
                "it is missing"
            };
            return Err(TokenError::file(&folder.join(FINISHED), None, cause));
        };
        if let Some(name) = self.claim(true, tokens::FILE)? {
            tokens::import(&self.session.sql, &folder.join(name))?;
        }
        each_line(&manifest, |text, number| {
            let wrong =
                |cause: &dyn std::fmt::Display| TokenError::file(&manifest, Some(number), cause);
            let line: Line = parse_line(text, &manifest, number)?;
            let is_raw = line.form == Form::Raw;
            let name = self
                .claim(is_raw, &line.file)?
                .ok_or_else(|| wrong(&format!("the file {:?} is missing", line.file)))?;
            let path = if is_raw { &folder } else { self.dir }.join(name);
            let value = if is_raw {
                Content::Bytes(read_bytes(&path)?)
            } else {
                // A tagged number is one level deeper in the file.
                let mut data =
                    self.read(&path, line.form, DEEPEST + usize::from(line.number_tag.is_some()))?;
                line.number_tag.inspect(|tag| manifest::untag_numbers(&mut data, tag));
                match line
                    .header_hex
                    .as_ref()
                    .map(hex::decode)
                    .transpose()
                    .map_err(|error| wrong(&error))?
                {
                    Some(header) => {
                        Content::Bytes(encoded::join(&header, &data).ok_or_else(|| {
                            wrong(&"its value cannot be encoded as `header_hex` says")
                        })?)
                    }
                    None => content(&data),
                }
            };
            line.readable_copy.as_ref().map(|name| self.claim(false, name)).transpose()?;
            let metadata = match (line.metadata_json, line.metadata_hex) {
                (Some(json), _) => {
                    Some(content(&data::parse(json.as_bytes()).map_err(|error| wrong(&error))?))
                }
                (_, Some(digits)) => {
                    Some(Content::Bytes(hex::decode(digits).map_err(|error| wrong(&error))?))
                }
                _ => None,
            };
            let Line { created, expires, hits, used, .. } = line;
            let has_own_ttl = line.has_own_ttl.unwrap_or(expires.is_some());
            let version = line.version.unwrap_or_default();
            let key = Key::new(line.hash).with_json(line.key_json);
            self.put(
                &path,
                Row {
                    key,
                    seq: 0,
                    version,
                    value,
                    metadata,
                    created,
                    expires,
                    has_own_ttl,
                    hits,
                    used,
                },
            )
        })?;
        let left = "SELECT name FROM import_files WHERE folder AND folded GLOB '[^.]*.bin'";
        match self.session.sql.query_row(left, [], |row| row.get::<_, String>(0)).optional()? {
            Some(name) => Err(TokenError::file(
                &manifest,
                None,
                format_args!("it does not list {name:?}, so it may be cut short"),
            )),
            None => Ok(true),
        }
    }

    fn plain_files(&mut self) -> Result<()> {
        let sql = &self.session.sql;
        let mut select = sql.prepare("SELECT name FROM import_files WHERE NOT folder")?;
        for name in select.query_map([], |row| row.get::<_, String>(0))? {
            let name = name?;
            let path = self.dir.join(&name);
            // macOS leaves a `._NAME` beside each file on a foreign disk.
            let split = name.rsplit_once('.').filter(|_| !name.starts_with("._"));
            let Some((hash, form)) =
                split.and_then(|(hash, extension)| Some((hash, self.form_of(extension)?)))
            else {
                let is_stray =
                    name.starts_with('.') || SYSTEM_FILES.contains(&&*name.to_lowercase());
                self.done
                    .skipped
                    .extend((!is_stray && self.done.skipped.len() < MOST_SKIPPED).then_some(path));
                continue;
            };
            let mut first = sql.prepare_cached("INSERT INTO import_hashes VALUES (?, ?) ON CONFLICT DO UPDATE SET name = name RETURNING name")?;
            let first: String = first.query_row([hash, &name], |row| row.get(0))?;
            if first != name {
                return Err(TokenError::file(
                    &path,
                    None,
                    format_args!("{first:?} has the same hash; remove one of them"),
                ));
            }
            self.plain_file(&path, hash, form)?;
        }
        Ok(())
    }

    fn plain_file(&mut self, path: &Path, hash: &str, form: Form) -> Result<()> {
        // Python writes JSON into `.yaml` files too, and the two read `NaN` differently.
        let as_json =
            (form == Form::Yaml).then(|| self.read(path, Form::Json, DEEPEST).ok()).flatten();
        let data = as_json.map_or_else(|| self.read(path, form, DEEPEST), Ok)?;
        let value = if is_tiered(hash) {
            let encoded = Codec::default().encode(&data);
            Content::Bytes(encoded.map_err(|error| TokenError::file(path, None, error))?)
        } else {
            content(&data)
        };
        self.put(path, self.cache.0.new_row(hash.into(), NewEntry::of(value)))
    }

    fn form_of(&self, extension: &str) -> Option<Form> {
        match &*extension.to_lowercase() {
            "json" => Some(Form::Json),
            "yaml" | "yml" => Some(Form::Yaml),
            _ => self
                .cache
                .compressor()
                .filter(|own| own.extension().eq_ignore_ascii_case(extension))
                .map(|_| Form::Compressor),
        }
    }

    fn read(&self, path: &Path, form: Form, deepest: usize) -> Result<Data> {
        match form {
            Form::Json | Form::Raw => data::parse_within(read_text(path)?.as_bytes(), deepest)
                .map_err(|error| TokenError::file(path, Some(error.line), error)),
            #[cfg(feature = "yaml")]
            Form::Yaml => super::yaml::parse(&read_text(path)?, path, deepest),
            #[cfg(not(feature = "yaml"))]
            Form::Yaml => {
                Err(TokenError::file(path, None, "reading YAML needs the feature `yaml`"))
            }
            Form::Compressor => {
                let unset = || {
                    TokenError::file(
                        path,
                        None,
                        "it is in a compressor's own format; set that compressor",
                    )
                };
                self.cache
                    .compressor()
                    .ok_or_else(unset)?
                    .import(&read_bytes(path)?)
                    .map_err(|error| TokenError::file(path, None, error))
            }
        }
    }

    fn put(&mut self, path: &Path, row: Row<Content>) -> Result<()> {
        self.done.entries += 1;
        (self.cache.0.settings.on_progress)();
        if self.untold.len() >= TOLD_AT_ONCE {
            self.cache.tell_tiers(&std::mem::take(&mut self.untold))?;
        }
        self.untold.extend(is_tiered(&row.key.hash).then(|| row.key.hash.clone()));
        self.cache.0.overwrite(self.session, row).map_err(|error| match error {
            TokenError::Sql { .. } => error,
            other => TokenError::file(path, None, other),
        })
    }
}

fn content(data: &Data) -> Content {
    Content::Json(data.print(Style::Compact).into())
}
