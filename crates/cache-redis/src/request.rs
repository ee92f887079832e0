//! Commands on one key.

use redis::Cmd;

const SLOTS: u16 = 16_384;

/// One or two commands, which go to the server that has their key and may be repeated.
pub(crate) struct Request {
    pub(crate) slot: u16,
    /// It is sent only once the requests before it have been, whichever servers have them.
    pub(crate) is_ordered: bool,
    first: Cmd,
    second: Option<Cmd>,
}

/// A command that allocates once.
pub(crate) fn command(words: &[&[u8]]) -> Cmd {
    let mut command = Cmd::with_capacity(words.len(), words.iter().map(|it| it.len()).sum());
    command.arg(words);
    command
}

fn keyed(verb: &str, key: &str, arguments: &[&[u8]]) -> Cmd {
    let bytes = verb.len() + key.len() + arguments.iter().map(|it| it.len()).sum::<usize>();
    let mut command = Cmd::with_capacity(2 + arguments.len(), bytes);
    command.arg(verb).arg(key).arg(arguments);
    command
}

pub(crate) fn slot_of(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes()) % SLOTS
}

impl Request {
    pub(crate) fn new(verb: &str, key: &str, arguments: &[&[u8]]) -> Self {
        Self::of(key, keyed(verb, key, arguments))
    }

    /// For a command whose key is not its first argument.
    pub(crate) fn of(key: &str, first: Cmd) -> Self {
        Self { slot: slot_of(key), is_ordered: false, first, second: None }
    }

    /// For a server that is no part of a cluster.
    pub(crate) fn anywhere(first: Cmd) -> Self {
        Self { slot: 0, is_ordered: false, first, second: None }
    }

    pub(crate) fn script(source: &str, key: &str, arguments: &[&[u8]]) -> Self {
        let start: [&[u8]; 4] = [b"EVAL", source.as_bytes(), b"1", key.as_bytes()];
        Self::of(key, command(&[&start, arguments].concat()))
    }

    pub(crate) fn then(self, verb: &str, key: &str, arguments: &[&[u8]]) -> Self {
        Self { second: Some(keyed(verb, key, arguments)), ..self }
    }

    pub(crate) fn commands(&self) -> impl Iterator<Item = &Cmd> {
        std::iter::once(&self.first).chain(&self.second)
    }
}
