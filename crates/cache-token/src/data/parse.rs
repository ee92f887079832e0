//! Reads JSON as Python does. `serde_json` would refuse `NaN` and `1e999`, and round large integers.

use std::fmt;

use super::{DEEPEST, Data};

#[derive(Debug)]
pub(crate) struct SyntaxError {
    pub(crate) line: u64,
    pub(crate) problem: String,
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.problem)
    }
}

pub(crate) fn parse(text: &[u8]) -> Result<Data, SyntaxError> {
    parse_within(text, DEEPEST)
}

pub(crate) fn parse_within(text: &[u8], deepest: usize) -> Result<Data, SyntaxError> {
    let mut parser = Parser { rest: text, deepest };
    let parsed = parser.value(0).and_then(|data| match parser.peek() {
        None => Ok(data),
        Some(_) => Err("there is more after the JSON value".into()),
    });
    parsed.map_err(|problem| SyntaxError {
        line: line_at(text, text.len() - parser.rest.len()),
        problem,
    })
}

/// Lines end in LF, CRLF or CR.
pub(crate) fn line_at(text: &[u8], offset: usize) -> u64 {
    let ends_line =
        |&at: &usize| text[at] == b'\n' || text[at] == b'\r' && text.get(at + 1) != Some(&b'\n');
    1 + (0..offset).filter(ends_line).count() as u64
}

struct Parser<'a> {
    rest: &'a [u8],
    deepest: usize,
}

impl Parser<'_> {
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.rest = &self.rest[usize::from(is_next)..];
        is_next
    }

    fn value(&mut self, depth: usize) -> Result<Data, String> {
        match self.peek() {
            None => Err("expected a JSON value, but the text ends".into()),
            Some(b'[' | b'{') if depth == self.deepest => {
                Err(format!("it is nested more than {DEEPEST} deep"))
            }
            Some(b'[') => self.list(b']', |parser| parser.value(depth + 1)).map(Data::Array),
            Some(b'{') => self.list(b'}', |parser| parser.member(depth + 1)).map(Data::object),
            Some(b'"') => self.string().map(Data::String),
            Some(_) => self.word(),
        }
    }

    fn list<T>(
        &mut self,
        close: u8,
        item: impl Fn(&mut Self) -> Result<T, String>,
    ) -> Result<Vec<T>, String> {
        self.rest = &self.rest[1..];
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() && !self.eat(b',') {
                return Err(format!("expected `,` or `{}`", char::from(close)));
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn member(&mut self, depth: usize) -> Result<(String, Data), String> {
        if self.peek() != Some(b'"') {
            return Err("expected a name in double quotes".into());
        }
        let name = self.string()?;
        if !self.eat(b':') {
            return Err("expected `:`".into());
        }
        Ok((name, self.value(depth)?))
    }

    fn string(&mut self) -> Result<String, String> {
        let mut strings = serde_json::Deserializer::from_slice(self.rest).into_iter::<String>();
        let string = strings.next().unwrap_or_else(|| Ok(String::new())).map_err(|error| {
            let message = error.to_string();
            format!("bad string: {}", message.split(" at line ").next().unwrap_or_default())
        })?;
        self.rest = &self.rest[strings.byte_offset()..];
        Ok(string)
    }

    fn word(&mut self) -> Result<Data, String> {
        let length = self
            .rest
            .iter()
            .take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
            .count();
        let (word, rest) = self.rest.split_at(length);
        let data = match std::str::from_utf8(word).unwrap_or_default() {
            "null" => Data::Null,
            "true" => Data::Bool(true),
            "false" => Data::Bool(false),
            "NaN" => Data::Float(f64::NAN),
            "-NaN" => Data::Float(-f64::NAN),
            "Infinity" => Data::Float(f64::INFINITY),
            "-Infinity" => Data::Float(f64::NEG_INFINITY),
            word => number(word).ok_or("expected a JSON value")?,
        };
        self.rest = rest;
        Ok(data)
    }
}

fn number(word: &str) -> Option<Data> {
    // This checks the grammar without computing a value.
    serde_json::from_str::<serde::de::IgnoredAny>(word).ok()?;
    if word.contains(['.', 'e', 'E']) {
        return word.parse().ok().map(Data::Float);
    }
    Some(word.parse().map_or_else(|_| Data::BigInteger(word.into()), Data::Integer))
}
