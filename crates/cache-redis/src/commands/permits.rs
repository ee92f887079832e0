//! Permits: the right of a load or a write to store its value, until a later change cancels it.
//!
//! A key's permits are kept at the start of its own value, the oldest first: `C4`, their number, 16 bytes for each,
//! and then the [entry](super::envelope); or `C6` and no entry. So any `SET` or `UNLINK` cancels them, whoever sends
//! it, and they cannot outlive a removal by pattern, an eviction or a move to another node.
//!
//! A request for a permit that has timed out may still arrive, and would bring back a permit that has been cancelled
//! since. So its repetition is granted another one, which differs in the last 8 bytes.

use std::collections::HashMap;
use std::sync::LazyLock;

use cache_tier::store_kit::{LoadToken, unique};
use parking_lot::Mutex;
use redis::{Script, Value};

use crate::error::Result;
use crate::reply::refusal;
use crate::request::Request;

/// What write permits start with, and load permits never do.
const WRITE: &[u8; 4] = b"wrt:";

/// Reads the value into `permits` and `entry`. `own` is the position of the permit `ARGV[1]`.
///
/// Permits without an entry expire, in case their processes have died: after a day if one is a load's, or else
/// after ten minutes. `KEEPTTL` keeps an entry's deadline, and so its age, exact. Only Redis 5 lacks it.
macro_rules! script {
    ($rest:literal) => {
        concat!(
            "local key, entry, permits, own = KEYS[1], redis.pcall('GET', KEYS[1]), {}
if type(entry) ~= 'string' then entry = '' end
if entry:byte(1) == 196 or entry:byte(1) == 198 then
 local last = 2 + 16 * (entry:byte(2) or 0)
 for at = 3, math.min(last, #entry - 15), 16 do
  permits[#permits + 1] = entry:sub(at, at + 15)
  if permits[#permits] == ARGV[1] then own = #permits end
 end
 entry = entry:sub(last + 1)
end
local function is_write(it) return it:sub(1, 4) == 'wrt:' end
local function only(test)
 local kept = {}
 for at, it in ipairs(permits) do if test(it, at) then kept[#kept + 1] = it end end
 return kept
end
local function save(ms)
 if entry == '' then
  if #permits == 0 then return redis.call('UNLINK', key) end
  ms = #only(is_write) == #permits and '600000' or '86400000'
 end
 if #permits > 0 then entry = string.char(entry == '' and 198 or 196, #permits) .. table.concat(permits) .. entry end
 if not ms then
  if redis.pcall('SET', key, entry, 'KEEPTTL').ok then return end
  ms = string.format('%.0f', redis.call('PTTL', key))
 end
 if ms == '0' then redis.call('UNLINK', key)
 elseif ms == '-1' then redis.call('SET', key, entry)
 else redis.call('SET', key, entry, 'PX', ms) end
end
",
            $rest
        )
    };
}

/// Of 128 loads the newest gives way, so that in a stampede the first still finish. A load that supersedes spares
/// only its own repetition, since a write that has timed out would otherwise take its place.
const BEGIN_LOAD: &str = script!(
    "local half = ARGV[1]:sub(1, 8)
local loads = 0
permits = only(function(it, at)
 if is_write(it) then return ARGV[2] == '0' end
 loads = loads + 1
 return at ~= own and loads < 128 and (ARGV[2] == '0' or it:sub(1, 8) == half)
end)
local granted = ARGV[3] and half .. ARGV[3] or ARGV[1]
permits[#permits + 1] = granted
save()
return granted"
);

/// Of 127 writes the oldest gives way, since its writer may be dead. What it would have replaced goes with it.
const BEGIN_WRITE: &str = script!(
    "if own then table.remove(permits, own) end
if #only(is_write) >= 127 then
 permits, entry = only(is_write), ''
 table.remove(permits, 1)
end
local granted = ARGV[2] and ARGV[1]:sub(1, 8) .. ARGV[2] or ARGV[1]
permits[#permits + 1] = granted
save()
return granted"
);

/// Only writes that began later outlast a change. A removal starts with `UNLINK`, so that a full server allows it.
/// The replies are those of [`Finish`].
const FINISH: &str = script!(
    "if not own then return not ARGV[5] and 0 or (entry == '' or entry == ARGV[3]) and 2 or 3 end
permits = only(function(it, at) return at ~= own and (ARGV[2] == '1' or at > own and is_write(it)) end)
entry = ARGV[3]
if entry == '' then redis.call('UNLINK', key) end
save(ARGV[4])
return 1"
);

const ABANDON: &str = script!("if own then table.remove(permits, own) save() end return 1");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Permit([u8; 16]);

/// What came of finishing with a permit.
#[derive(PartialEq, Eq)]
pub(super) enum Finish {
    Stored,
    /// The permit was gone.
    Refused,
    /// The permit was gone when the request was repeated, and the key has this value or none.
    Settled,
    /// The permit was gone when the request was repeated, and the key has another value: an earlier or a later one.
    InDoubt,
}

impl Finish {
    pub(super) fn of(reply: &Value) -> Result<Self> {
        match reply {
            Value::Int(0) => Ok(Self::Refused),
            Value::Int(1) => Ok(Self::Stored),
            Value::Int(2) => Ok(Self::Settled),
            Value::Int(3) => Ok(Self::InDoubt),
            _ => Err(refusal(reply)),
        }
    }
}

fn flag(is_set: bool) -> &'static [u8] {
    if is_set { b"1" } else { b"0" }
}

pub(super) fn begin_load(name: &str, load: LoadToken, supersedes: bool) -> Request {
    Request::script(BEGIN_LOAD, name, &[&Permit::first_of(load).0, flag(supersedes)]).marked()
}

/// How a request names its script.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Source,
    Digest,
}

pub(super) fn begin_write(name: &str, by: By) -> Request {
    static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(BEGIN_WRITE));
    let mut permit = unique().to_le_bytes();
    permit[..WRITE.len()].copy_from_slice(WRITE);
    match by {
        By::Source => Request::script(BEGIN_WRITE, name, &[&permit]).marked(),
        By::Digest => Request::known_script(&SCRIPT, name, &[&permit]).marked(),
    }
}

impl Permit {
    fn first_of(load: LoadToken) -> Self {
        let mut bytes = load.to_bytes();
        bytes[0] ^= u8::from(bytes.starts_with(WRITE));
        Self(bytes)
    }

    /// From the reply to [`begin_load`] or [`begin_write`].
    pub(super) fn granted(reply: &Value) -> Result<Self> {
        let bytes = if let Value::BulkString(bytes) = reply { &bytes[..] } else { &[] };
        bytes.try_into().map(Self).map_err(|_| refusal(reply))
    }

    /// An empty `sealed` removes the entry.
    pub(super) fn finish(
        self,
        name: &str,
        is_copy: bool,
        sealed: &[u8],
        millis: Option<u64>,
        by: By,
    ) -> Request {
        static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(FINISH));
        let millis = millis.map_or("-1".into(), |it| it.to_string());
        let arguments = [&self.0, flag(is_copy), sealed, millis.as_bytes()];
        match by {
            By::Source => Request::script(FINISH, name, &arguments).marked(),
            By::Digest => Request::known_script(&SCRIPT, name, &arguments).marked(),
        }
    }

    pub(super) fn abandon(self, name: &str) -> Request {
        Request::script(ABANDON, name, &[&self.0])
    }
}

/// The running loads whose request for a permit had to be repeated, each with the one that it got.
#[derive(Default)]
pub(super) struct Reissued(Mutex<HashMap<LoadToken, Permit>>);

impl Reissued {
    pub(super) fn note(&self, load: LoadToken, granted: Permit) {
        if granted == Permit::first_of(load) {
            self.forget(load);
        } else {
            self.0.lock().insert(load, granted);
        }
    }

    pub(super) fn permit_of(&self, load: LoadToken) -> Permit {
        self.0.lock().get(&load).copied().unwrap_or(Permit::first_of(load))
    }

    pub(super) fn forget(&self, load: LoadToken) {
        self.0.lock().remove(&load);
    }
}
