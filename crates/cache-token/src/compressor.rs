//! Replacing the default encoding of serde values.

use std::error::Error;

use crate::data::{self, Style};
use crate::{Data, Tokens};

/// Why a [`Compressor`] failed.
pub type CompressorError = Box<dyn Error + Send + Sync>;

/// An encoding of your own, usually for one type.
///
/// Values arrive as [`Data`], which converts to and from any serde type. `decompress` must give
/// back what `compress` was given, must not panic on any bytes, and must look up every token that
/// the bytes refer to, because compaction drops the others. Neither may call the cache.
///
/// ```
/// use cache_token::{Compressor, CompressorError, Data, TokenCache, Tokens};
///
/// /// A graph's edges, as two bytes for each node name.
/// struct Edges;
///
/// impl Compressor for Edges {
///     fn name(&self) -> &str {
///         "edges"
///     }
///
///     fn compress(&self, data: &Data, tokens: &mut Tokens<'_>) -> Result<Vec<u8>, CompressorError> {
///         let mut bytes = Vec::new();
///         for node in data.to_serde::<Vec<[String; 2]>>()?.as_flattened() {
///             bytes.extend(tokens.get_or_create(node)?.to_le_bytes());
///         }
///         Ok(bytes)
///     }
///
///     fn decompress(&self, bytes: &[u8], tokens: &mut Tokens<'_>) -> Result<Data, CompressorError> {
///         let mut nodes = Vec::new();
///         for &id in bytes.as_chunks().0 {
///             nodes.push(tokens.get(u16::from_le_bytes(id))?.ok_or("unknown node")?.to_owned());
///         }
///         Ok(Data::from_serde(nodes.as_chunks::<2>().0)?)
///     }
/// }
///
/// let cache = TokenCache::builder().compressor(Edges).open()?;
/// cache.insert_data("asia", &[["smoke", "lung"]])?;
/// assert_eq!(cache.get("asia")?, Some(vec![1, 0, 2, 0]));
/// assert_eq!(cache.get_data("asia")?, Some([["smoke", "lung"].map(String::from)]));
/// # Ok::<(), cache_token::TokenError>(())
/// ```
pub trait Compressor: Send + Sync + 'static {
    /// Stored with each entry, so that it is read by the right compressor. Keep it short, and
    /// change it when the encoding changes.
    fn name(&self) -> &str;

    /// The bytes to store.
    ///
    /// # Errors
    ///
    /// If `data` is not of the kind it handles.
    fn compress(&self, data: &Data, tokens: &mut Tokens<'_>) -> Result<Vec<u8>, CompressorError>;

    /// The value that was stored.
    ///
    /// # Errors
    ///
    /// If `bytes` are not exactly one value.
    fn decompress(&self, bytes: &[u8], tokens: &mut Tokens<'_>) -> Result<Data, CompressorError>;

    /// The file extension, without a dot, of its own [export format](crate::Format::Compressor).
    #[doc(alias = "default_export_format")]
    #[expect(clippy::unnecessary_literal_bound, reason = "an implementation may compute it")]
    fn extension(&self) -> &str {
        "json"
    }

    /// The contents of such a file. By default, JSON.
    ///
    /// # Errors
    ///
    /// If `data` has no such form.
    fn export(&self, data: &Data) -> Result<Vec<u8>, CompressorError> {
        Ok(data.print(Style::Indented).into())
    }

    /// The value in such a file.
    ///
    /// # Errors
    ///
    /// If it is malformed.
    fn import(&self, file: &[u8]) -> Result<Data, CompressorError> {
        Ok(data::parse(file).map_err(|error| format!("line {}: {error}", error.line))?)
    }
}
