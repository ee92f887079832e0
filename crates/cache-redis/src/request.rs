//! Commands on one key.

use std::borrow::Cow;

use cache_tier::store_kit::unique;
use redis::{Arg, Cmd, Script, Value};

const SLOTS: u16 = 16_384;

/// One or two steps, which go to the server that has their key and may be repeated.
pub(crate) struct Request {
    pub(crate) slot: u16,
    /// It is sent only once the requests before it have been, whichever servers have them.
    pub(crate) is_ordered: bool,
    /// If a request before it is redirected, it is sent again after that one, even if it has been answered.
    pub(crate) must_follow: bool,
    is_marked: bool,
    main: Cmd,
    other: Other,
}

/// The step beside a request's main command.
enum Other {
    None,
    After(Cmd),
    /// `PTTL` for each argument of the main command. The step's reply is an array of theirs.
    TimesLeftBefore,
}

/// The replies to a request's steps. The second is `Nil` if there is one step.
pub(crate) type Replies = [Value; 2];

/// A command on its way to a server.
#[derive(Clone, Copy)]
pub(crate) enum Command<'a> {
    Built(&'a Cmd),
    /// If it is repeated while its first copy may have run or may yet run, it gets 8 random bytes as a last argument.
    Marked(&'a Cmd),
    /// `PTTL` of this key. A batch has hundreds, so each is built only by the connection that sends it.
    TimeLeft(&'a [u8]),
}

impl<'a> Command<'a> {
    pub(crate) fn build(self, is_repeat: bool) -> Cow<'a, Cmd> {
        match self {
            Self::Marked(command) if is_repeat => {
                Cow::Owned(command.clone().arg(&unique().to_le_bytes()[..8]).take())
            }
            Self::Built(command) | Self::Marked(command) => Cow::Borrowed(command),
            Self::TimeLeft(key) => Cow::Owned(command(&[b"PTTL", key])),
        }
    }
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
    pub(crate) fn of(key: &str, main: Cmd) -> Self {
        Self {
            slot: slot_of(key),
            is_ordered: false,
            must_follow: false,
            is_marked: false,
            main,
            other: Other::None,
        }
    }

    /// The time that each key of `mget` has left, and then `mget`. For a server that is no part of a cluster.
    pub(crate) fn with_times_left(mget: Cmd) -> Self {
        Self { other: Other::TimesLeftBefore, ..Self::of("", mget) }
    }

    pub(crate) fn script(source: &str, key: &str, arguments: &[&[u8]]) -> Self {
        let start: [&[u8]; 4] = [b"EVAL", source.as_bytes(), b"1", key.as_bytes()];
        Self::of(key, command(&[&start, arguments].concat()))
    }

    /// As [`script`](Self::script), for one that the server has just been sent. It need not hash the source again.
    pub(crate) fn known_script(script: &Script, key: &str, arguments: &[&[u8]]) -> Self {
        let start: [&[u8]; 4] = [b"EVALSHA", script.get_hash().as_bytes(), b"1", key.as_bytes()];
        Self::of(key, command(&[&start, arguments].concat()))
    }

    /// For a request of one command.
    pub(crate) fn then(self, verb: &str, key: &str, arguments: &[&[u8]]) -> Self {
        Self { other: Other::After(keyed(verb, key, arguments)), ..self }
    }

    /// Makes its main command a [`Command::Marked`].
    pub(crate) fn marked(self) -> Self {
        Self { is_marked: true, ..self }
    }

    pub(crate) fn key_count(&self) -> usize {
        if let Other::TimesLeftBefore = self.other { self.main.args_iter().len() - 1 } else { 1 }
    }

    pub(crate) fn for_each_command<'a>(&'a self, mut send: impl FnMut(Command<'a>)) {
        if let Other::TimesLeftBefore = self.other {
            for key in self.main.args_iter().skip(1) {
                send(Command::TimeLeft(if let Arg::Simple(key) = key { key } else { &[] }));
            }
        }
        send(if self.is_marked { Command::Marked(&self.main) } else { Command::Built(&self.main) });
        if let Other::After(command) = &self.other {
            send(Command::Built(command));
        }
    }

    /// Calls `next` once for the reply to each of the request's commands.
    pub(crate) fn replies(&self, mut next: impl FnMut() -> Value) -> Replies {
        match self.other {
            Other::None => [next(), Value::Nil],
            Other::After(_) => [next(), next()],
            Other::TimesLeftBefore => {
                [Value::Array((0..self.key_count()).map(|_| next()).collect()), next()]
            }
        }
    }
}
