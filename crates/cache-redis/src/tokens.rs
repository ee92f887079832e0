//! Load tokens and leases, as scripts.
//!
//! A key's tokens are kept at the start of its own value: `C4`, their number, 16 bytes for each, and then the
//! [entry](crate::envelope); or `C6` and no entry. So any `SET` or `UNLINK` cancels them, whoever sends it,
//! and they cannot outlive a removal by pattern, an eviction or a move to another node.

use cache_tier::store_kit::LoadToken;

use crate::request::Request;

/// Reads the value into `others`, which are the tokens but `ARGV[1]`, and `entry`. Tokens without an entry
/// expire after a day, in case their processes have died.
macro_rules! script {
    ($rest:literal) => {
        concat!(
            "local key, entry, others, live = KEYS[1], redis.pcall('GET', KEYS[1]), '', false
if type(entry) ~= 'string' then entry = '' end
if entry:byte(1) == 196 or entry:byte(1) == 198 then
  local last = 2 + 16 * (entry:byte(2) or 0)
  for at = 3, math.min(last, #entry - 15), 16 do
    local token = entry:sub(at, at + 15)
    if token == ARGV[1] then live = true else others = others .. token end
  end
  entry = entry:sub(last + 1)
end
local function save(tokens, entry, ms)
  if entry == '' then
    if tokens == '' then return redis.call('UNLINK', key) end
    ms = 86400000
  end
  ms = ms or redis.call('PTTL', key)
  if tokens ~= '' then entry = string.char(entry == '' and 198 or 196, #tokens / 16) .. tokens .. entry end
  if ms == 0 then redis.call('UNLINK', key)
  elseif ms < 0 then redis.call('SET', key, entry)
  else redis.call('SET', key, entry, 'PX', string.format('%.0f', ms)) end
end
",
            $rest
        )
    };
}

/// Of 128 tokens the newest gives way, so that in a stampede the first loads still finish.
const BEGIN: &str =
    script!("save((ARGV[2] == '1' and '' or others:sub(1, 127 * 16)) .. ARGV[1], entry) return 1");
const FINISH: &str = script!(
    "if live then save(ARGV[2] == '1' and others or '', ARGV[3], tonumber(ARGV[4])) end return live and 1 or 0"
);
const ABANDON: &str = script!("if live then save(others, entry) end return 1");
const END_LEASE: &str =
    "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end";

fn flag(is_set: bool) -> &'static [u8] {
    if is_set { b"1" } else { b"0" }
}

pub(crate) fn begin(name: &str, token: LoadToken, supersedes: bool) -> Request {
    Request::script(BEGIN, name, &[&token.to_bytes(), flag(supersedes)])
}

/// An empty `sealed` removes the entry.
pub(crate) fn finish(
    name: &str,
    token: LoadToken,
    is_copy: bool,
    sealed: &[u8],
    millis: Option<u64>,
) -> Request {
    let millis = millis.map_or("-1".into(), |it| it.to_string());
    Request::script(FINISH, name, &[&token.to_bytes(), flag(is_copy), sealed, millis.as_bytes()])
}

pub(crate) fn abandon(name: &str, token: LoadToken) -> Request {
    Request::script(ABANDON, name, &[&token.to_bytes()])
}

/// A `SET` whose reply was lost is repeated, so it is the second reply that says who has the lease.
pub(crate) fn lease(name: &str, token: LoadToken, millis: u128) -> Request {
    let arguments: [&[u8]; 4] = [&token.to_bytes(), b"NX", b"PX", &millis.to_string().into_bytes()];
    Request::new("SET", name, &arguments).then("GET", name, &[])
}

pub(crate) fn end_lease(name: &str, token: LoadToken) -> Request {
    Request::script(END_LEASE, name, &[&token.to_bytes()])
}
