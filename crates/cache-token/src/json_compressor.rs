//! Python's token format. `docs/formats.md` describes it.

use unicode_general_category::{GeneralCategory as Category, get_general_category};

use crate::data::DEEPEST;
use crate::{Compressor, CompressorError, Data, LARGEST_VALUE, TokenError, Tokens};

const TOKEN: u8 = 0;
const INTEGER: u8 = 1;
const FLOAT: u8 = 2;
/// Stands for a double quote inside a string.
const ESCAPED_QUOTE: &str = "\\\"";

type Result<T> = std::result::Result<T, CompressorError>;

/// The compressor of Python's `TokenCache`, byte for byte, and the default for its files.
///
/// It makes JSON larger, holds no integer beyond `i64`, and fails once 65,535 different words have
/// been seen. Use it only to share a file with Python.
#[derive(Clone, Copy, Debug, Default)]
pub struct JsonCompressor;

impl Compressor for JsonCompressor {
    fn name(&self) -> &'static str {
        "tokens"
    }

    fn compress(&self, data: &Data, tokens: &mut Tokens<'_>) -> Result<Vec<u8>> {
        let mut writer = Writer { bytes: Vec::new(), tokens };
        writer.value(data)?;
        Ok(writer.bytes)
    }

    fn decompress(&self, bytes: &[u8], tokens: &mut Tokens<'_>) -> Result<Data> {
        let mut reader = Reader { rest: bytes, tokens, budget: LARGEST_VALUE };
        let data = reader.value(0)?;
        if reader.rest.is_empty() { Ok(data) } else { Err("bytes are left after the value".into()) }
    }
}

/// The tokens that `bytes` refer to, without looking any up. `None` if they are no run of items.
pub(crate) fn token_ids(mut bytes: &[u8]) -> Option<Vec<u16>> {
    let mut ids = Vec::new();
    loop {
        bytes = match bytes {
            [] => return Some(ids),
            [TOKEN, low, high, rest @ ..] => {
                ids.push(u16::from_le_bytes([*low, *high]));
                rest
            }
            [INTEGER | FLOAT, rest @ ..] => rest.get(8..)?,
            _ => return None,
        };
    }
}

#[derive(PartialEq, Eq)]
enum Class {
    Word,
    Space,
    Other,
}

fn class(character: char) -> Class {
    if character.is_whitespace() || ('\u{1c}'..='\u{1f}').contains(&character) {
        return Class::Space;
    }
    match get_general_category(character) {
        Category::UppercaseLetter
        | Category::LowercaseLetter
        | Category::TitlecaseLetter
        | Category::ModifierLetter
        | Category::OtherLetter
        | Category::DecimalNumber
        | Category::LetterNumber
        | Category::OtherNumber => Class::Word,
        _ if character == '_' => Class::Word,
        _ => Class::Other,
    }
}

/// Runs of word characters, runs of spaces, and every other character alone.
fn pieces(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let first = text.chars().next()?;
        let length = match class(first) {
            Class::Other => first.len_utf8(),
            run => text.find(|next| class(next) != run).unwrap_or(text.len()),
        };
        let piece;
        (piece, text) = text.split_at(length);
        Some(piece)
    })
}

struct Writer<'a, 'b> {
    bytes: Vec<u8>,
    tokens: &'a mut Tokens<'b>,
}

impl Writer<'_, '_> {
    fn item(&mut self, tag: u8, payload: &[u8]) {
        self.bytes.push(tag);
        self.bytes.extend(payload);
    }

    fn token(&mut self, token: &str) -> Result<()> {
        let id = self.tokens.get_or_create(token)?;
        self.item(TOKEN, &id.to_le_bytes());
        Ok(())
    }

    fn string(&mut self, text: &str) -> Result<()> {
        self.token("\"")?;
        pieces(text)
            .try_for_each(|piece| self.token(if piece == "\"" { ESCAPED_QUOTE } else { piece }))?;
        self.token("\"")
    }

    fn list<T>(
        &mut self,
        [open, close]: [&str; 2],
        items: &[T],
        item: impl Fn(&mut Self, &T) -> Result<()>,
    ) -> Result<()> {
        self.token(open)?;
        for (index, each) in items.iter().enumerate() {
            if index > 0 {
                self.token(",")?;
            }
            item(self, each)?;
        }
        self.token(close)
    }

    fn value(&mut self, data: &Data) -> Result<()> {
        let too_wide = || TokenError::NeedsUpgrade { what: "integers beyond i64" };
        match data {
            Data::Null => self.token("null")?,
            Data::Bool(value) => self.token(if *value { "true" } else { "false" })?,
            Data::Integer(value) => {
                self.item(INTEGER, &i64::try_from(*value).map_err(|_| too_wide())?.to_le_bytes());
            }
            Data::BigInteger(_) => return Err(too_wide().into()),
            Data::Float(value) => self.item(FLOAT, &value.to_le_bytes()),
            Data::String(text) => self.string(text)?,
            Data::Array(items) => self.list(["[", "]"], items, Self::value)?,
            Data::Object(members) => self.list(["{", "}"], members, |writer, (name, value)| {
                writer.string(name)?;
                writer.token(":")?;
                writer.value(value)
            })?,
        }
        Ok(())
    }
}

struct Reader<'a, 'b> {
    rest: &'a [u8],
    tokens: &'a mut Tokens<'b>,
    /// The text it may still produce: three bytes can stand for a very long word.
    budget: usize,
}

impl Reader<'_, '_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (taken, rest) = self.rest.split_first_chunk().ok_or("the value is cut short")?;
        self.rest = rest;
        Ok(*taken)
    }

    fn token(&mut self) -> Result<&str> {
        let [TOKEN, low, high] = self.take()? else { return Err("expected a token".into()) };
        let id = u16::from_le_bytes([low, high]);
        let token = self.tokens.get(id)?.ok_or_else(|| format!("there is no token {id}"))?;
        self.budget =
            self.budget.checked_sub(token.len()).ok_or("the value expands past 256 MiB")?;
        Ok(token)
    }

    fn eat(&mut self, token: &str) -> Result<bool> {
        let before = (self.rest, self.budget);
        let is_next = self.rest.first() == Some(&TOKEN) && self.token()? == token;
        if !is_next {
            (self.rest, self.budget) = before;
        }
        Ok(is_next)
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        if self.token()? == token {
            Ok(())
        } else {
            Err(format!("expected the token `{token}`").into())
        }
    }

    /// After the opening quote.
    fn string(&mut self) -> Result<String> {
        let mut text = String::new();
        loop {
            match self.token()? {
                "\"" => return Ok(text),
                ESCAPED_QUOTE => text.push('"'),
                piece => text.push_str(piece),
            }
        }
    }

    fn list<T>(&mut self, close: &str, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close)? {
            if !items.is_empty() {
                self.expect(",")?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn value(&mut self, depth: usize) -> Result<Data> {
        if let Some(tag @ (INTEGER | FLOAT)) = self.rest.first().copied() {
            let [_, bytes @ ..] = self.take::<9>()?;
            let float = Data::Float(f64::from_le_bytes(bytes));
            return Ok(if tag == FLOAT {
                float
            } else {
                Data::Integer(i64::from_le_bytes(bytes).into())
            });
        }
        let member = |reader: &mut Self| {
            let name = reader.expect("\"").and_then(|()| reader.string())?;
            reader.expect(":")?;
            Ok((name, reader.value(depth + 1)?))
        };
        Ok(match self.token()? {
            "null" => Data::Null,
            "true" => Data::Bool(true),
            "false" => Data::Bool(false),
            "\"" => Data::String(self.string()?),
            "[" | "{" if depth == DEEPEST => {
                return Err(format!("it is nested more than {DEEPEST} deep").into());
            }
            "[" => Data::Array(self.list("]", |reader| reader.value(depth + 1))?),
            "{" => Data::object(self.list("}", member)?),
            _ => return Err("a token that starts no value stands where one should".into()),
        })
    }
}
