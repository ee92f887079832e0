//! The output of Redis's `MONITOR`: `1339518083.107412 [0 127.0.0.1:60866] "GET" "key"`.

use anyhow::{Result, ensure};

use super::collector::Collector;
use super::lines::{Lines, text, trimmed};

/// The commands that read the one key after their name.
const READS: &str = "GET GETEX GETDEL GETRANGE HGET HMGET HGETALL HVALS HKEYS LRANGE LINDEX SMEMBERS SISMEMBER \
    SMISMEMBER ZRANGE ZREVRANGE ZRANGEBYSCORE ZREVRANGEBYSCORE ZSCORE JSON.GET";

struct Command<'a> {
    time: &'a str,
    database: &'a str,
    is_in_script: bool,
    /// Its name and arguments.
    words: Vec<Vec<u8>>,
}

/// Takes one quoted word off the start of `rest`.
fn word(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let (mut word, mut left) = (Vec::new(), rest.trim_ascii_start().strip_prefix(b"\"")?);
    loop {
        let (byte, length) = match *left {
            [] => return None,
            [b'"', ..] => break,
            [b'\\', b'x', high, low, ..] => {
                (u8::from_str_radix(str::from_utf8(&[high, low]).ok()?, 16).ok()?, 4)
            }
            [b'\\', letter, ..] => (
                b"nrtab"
                    .iter()
                    .position(|&it| it == letter)
                    .map_or(letter, |at| b"\n\r\t\x07\x08"[at]),
                2,
            ),
            [byte, ..] => (byte, 1),
        };
        word.push(byte);
        left = &left[length..];
    }
    *rest = &left[1..];
    Some(word)
}

impl<'a> Command<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let quote = line.iter().position(|&byte| byte == b'"')?;
        let (time, client) =
            str::from_utf8(&line[..quote]).ok()?.trim_start_matches('+').split_once(" [")?;
        let (database, mut rest) = (client.split_once(' ')?.0, &line[quote..]);
        let words: Vec<_> = std::iter::from_fn(|| word(&mut rest)).collect();
        let is_whole = time.parse::<f64>().is_ok()
            && database.parse::<u32>().is_ok()
            && !words.is_empty()
            && rest.is_empty();
        is_whole.then_some(Self { time, database, is_in_script: client.contains(" lua]"), words })
    }
}

pub(super) fn fits(line: &[u8]) -> bool {
    Command::parse(line).is_some()
}

/// Each key that is read is a request, and a write shows its key's size. Returns what it took for the key.
pub(super) fn read(
    lines: &mut Lines<'_>,
    wants_sizes: bool,
    found: &mut Collector<'_>,
) -> Result<String> {
    let (mut others, mut in_scripts) = (0_u64, 0);
    while let Some((line, number)) = lines.next_line()? {
        let line = trimmed(line);
        let Some(Command { time, database, is_in_script, words }) = Command::parse(line) else {
            _ = (!matches!(line, b"" | b"OK" | b"+OK")).then(|| found.skip(number));
            continue;
        };
        let full = |key: &[u8]| {
            if database == "0" {
                key.to_vec()
            } else {
                [b"[", database.as_bytes(), b"] ", key].concat()
            }
        };
        let (mut read, mut written) = (&words[..0], Vec::new());
        match (&*text(&words[0]).to_uppercase(), &words[1..]) {
            ("MGET", keys) => read = keys,
            ("SET" | "SETNX" | "GETSET", [key, value, ..])
            | ("SETEX" | "PSETEX", [key, _, value]) => written.push((key, value)),
            ("MSET" | "MSETNX", pairs) => {
                written.extend(pairs.chunks_exact(2).map(|pair| (&pair[0], &pair[1])));
            }
            (name, [key, ..]) if READS.split(' ').any(|it| it == name) => {
                read = std::slice::from_ref(key);
            }
            _ => {}
        }
        for key in read {
            found.request(&full(key), number)?;
            found.amounts.offer_time(time);
        }
        for (key, value) in written.into_iter().filter(|_| wants_sizes) {
            found.note_size(&full(key), value.len() as u64);
        }
        in_scripts += if is_in_script { read.len() } else { 0 };
        others += u64::from(read.is_empty());
    }
    ensure!(
        others == 0 || !found.trace.requests.is_empty(),
        "none of its {others} commands reads a key"
    );
    if in_scripts > 0 {
        found.warn(format!(
            "reads by Lua scripts were counted too: {in_scripts}; `grep -v ' lua]'` leaves them out"
        ));
    }
    Ok("each key that a command reads, in Redis's MONITOR".into())
}
