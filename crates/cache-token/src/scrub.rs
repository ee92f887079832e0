//! Taking the text of removed entries out of the files, as the cache is closed.
//!
//! SQLite overwrites a deleted row with zeros. What is left is the WAL, the dictionaries and tokens that were made of
//! the text, and the stray copies that SQLite leaves when it moves rows between pages.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::TokenError;
use crate::cache::Inner;
use crate::compact::{read_batch, replace};
use crate::database::Session;
use crate::dictionary::{Dictionary, DictionaryId, Effort};
use crate::error::Result;
use crate::expiry::Search;
use crate::layout::native::training::{Schedule, Survey};
use crate::sources;

/// A file with more than this in use is not read whole for its tokens, nor written anew.
const LARGE_FILE: u64 = 32 << 20;
/// The text that one close recompresses. The next goes on from there.
const MOST_RECOMPRESSED: usize = 128 << 20;
/// Another dictionary may take more room, and the evictions for that are removals too.
const MOST_ROUNDS: usize = 3;

impl Inner {
    /// What closing does before it ends the connections. It waits up to `timeout` at each step.
    pub(crate) fn tidy(&self, timeout: Duration) -> Result<()> {
        if self.database.path.is_none() || self.settings.read_only {
            return Ok(());
        }
        let scrubbed = self.scrub(timeout);
        self.database.sync();
        match scrubbed {
            Err(TokenError::Deleted { .. } | TokenError::Forked { .. }) => Ok(()),
            scrubbed => scrubbed,
        }
    }

    fn scrub(&self, timeout: Duration) -> Result<()> {
        let has_removed = || self.database.has_removed.load(Relaxed);
        let dead = self.database.outside_transaction_within(timeout, |session| {
            self.dead_rows(&session.sql, Search::Likely)
        });
        if dead.is_ok_and(|dead| !dead.is_empty()) {
            match self.write_within(timeout, |session| self.expire(session, Search::Likely)) {
                // The writer that is in the way will remove them.
                Err(TokenError::Busy { .. }) if !has_removed() => {}
                expired => _ = expired?,
            }
        }
        if !has_removed() {
            self.shrink_if_small();
            return Ok(());
        }
        let (is_native, is_small, has_user_tables) = self.write_within(timeout, |session| {
            session.drop_abandoned_tokens(self.now())?;
            let is_native = self.is_native(&session.sql)?;
            let is_small = session.used_bytes()? <= LARGE_FILE;
            if is_native && is_small {
                self.drop_unused_tokens(session)?;
            }
            Ok((is_native, is_small, session.has_user_tables()?))
        })?;
        if !is_native && is_small && !has_user_tables {
            // A Python process that has the file open keeps the tokens in memory, and would go on using them.
            self.database.write_alone(|session| self.drop_unused_tokens(session))?;
        }
        let mut is_rewritten = self.shrink_if_small();
        let mut budget = MOST_RECOMPRESSED;
        for _ in 0..MOST_ROUNDS {
            if !is_native
                || budget == 0
                || !self.replace_outdated_dictionaries(&mut budget, timeout)?
            {
                break;
            }
            is_rewritten = false;
        }
        if is_small && !has_user_tables && !is_rewritten {
            self.database.rewrite(&self.settings, timeout)?;
        }
        self.database.drain_wal(timeout)?;
        self.database.has_removed.store(false, Relaxed);
        Ok(())
    }

    /// Says whether there were any. Their entries get a dictionary that is made of live text.
    fn replace_outdated_dictionaries(&self, budget: &mut usize, timeout: Duration) -> Result<bool> {
        let outdated = self.read(outdated_dictionaries)?;
        if outdated.is_empty() {
            return Ok(false);
        }
        let (dictionary, stored) =
            match self.read(|session| current_dictionary(session, &outdated))? {
                Some(current) => current,
                None => self
                    .read(Survey::of_settled)?
                    .into_dictionary(self.settings.max_bytes, Effort::Quick),
            };
        let ids: Vec<_> =
            outdated.iter().filter(|id| **id != dictionary.id()).map(i64::to_string).collect();
        let ids = ids.join(", ");
        let condition = format!("dictionary IN ({ids})");
        let mut zstd = dictionary.packer(Effort::Quick);
        let mut after = 0;
        while *budget > 0 {
            let batch = self.read(|session| read_batch(session, after, i64::MAX, &condition))?;
            let bodies = batch.iter().map(|(.., row)| row.as_ref().map(|row| row.body()));
            let mut pack = |body: &[u8]| {
                *budget = budget.saturating_sub(body.len());
                zstd.pack(body)
            };
            let packed: Vec<_> = bodies.map(|body| body.map(|body| pack(&body))).collect();
            self.write_within(timeout, |session| {
                replace(&session.sql, &dictionary, &stored, &batch, &packed)?;
                self.drop_damaged(session, &batch)
            })?;
            let Some(last) = batch.last() else { break };
            after = last.0;
        }
        self.write_within(timeout, |session| {
            session.sql.execute_batch(&format!(
                "DELETE FROM dictionaries WHERE id IN ({ids})
                    AND id NOT IN (SELECT dictionary FROM entries WHERE {condition})"
            ))?;
            self.keep_limits(session).map(|()| true)
        })
    }
}

/// Those that may hold text of an entry that is gone.
fn outdated_dictionaries(session: &Session) -> Result<Vec<DictionaryId>> {
    let mut select = session.sql.prepare("SELECT id, data FROM dictionaries")?;
    let mut rows = select.query([])?;
    let mut outdated = Vec::new();
    while let Some(row) = rows.next()? {
        if !sources::are_all_there(&session.sql, row.get_ref(1)?.as_bytes().unwrap_or_default())? {
            outdated.push(row.get(0)?);
        }
    }
    Ok(outdated)
}

/// The one for new entries, with its stored form, unless there is none or it is `outdated`.
fn current_dictionary(
    session: &Session,
    outdated: &[DictionaryId],
) -> Result<Option<(Dictionary, Vec<u8>)>> {
    let _snapshot = session.sql.unchecked_transaction()?;
    let id = Schedule::load(&session.sql)?.dictionary;
    let Some(dictionary) =
        Dictionary::load(&session.sql, id)?.filter(|_| id != 0 && !outdated.contains(&id))
    else {
        return Ok(None);
    };
    let stored =
        session
            .sql
            .query_row("SELECT data FROM dictionaries WHERE id = ?", [id], |row| row.get(0))?;
    Ok(Some((dictionary, stored)))
}
