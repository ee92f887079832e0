//! What differs among the versions of SQLite that a program may link.

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::ValueRef;

use crate::TokenError;
use crate::error::Result;

/// The first with `RETURNING`.
const OLDEST: i32 = 3_035_000;
const FIRST_WITH_OCTET_LENGTH: i32 = 3_043_000;
const FIRST_WITH_SAFE_WAL_RESET: i32 = 3_051_003;

pub(crate) fn check() -> Result<()> {
    if rusqlite::version_number() < OLDEST {
        return Err(TokenError::OldSqlite { version: rusqlite::version() });
    }
    Ok(())
}

/// In older versions, a checkpoint that runs while another connection's commit starts the WAL over can
/// corrupt the file.
pub(crate) fn may_checkpoint_freely() -> bool {
    rusqlite::version_number() >= FIRST_WITH_SAFE_WAL_RESET
}

/// The triggers in a file with limits call `octet_length`.
pub(crate) fn add_missing_functions(sql: &Connection) -> Result<()> {
    if rusqlite::version_number() >= FIRST_WITH_OCTET_LENGTH {
        return Ok(());
    }
    let flags = FunctionFlags::SQLITE_UTF8
        | FunctionFlags::SQLITE_DETERMINISTIC
        | FunctionFlags::SQLITE_INNOCUOUS;
    Ok(sql.create_scalar_function("octet_length", 1, flags, |call| {
        Ok(match call.get_raw(0) {
            ValueRef::Null => None,
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(bytes.len() as i64),
            ValueRef::Integer(number) => Some(number.to_string().len() as i64),
            ValueRef::Real(number) => Some(format!("{number:?}").len() as i64),
        })
    })?)
}
