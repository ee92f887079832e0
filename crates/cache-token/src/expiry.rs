//! Finding the dead entries, and removing them.
//!
//! An index finds those past their deadline. Rows are in the order of their writes, so those that have outlived
//! this cache's `ttl` are the first, and those from before the clock was set back are the last.

use std::sync::atomic::Ordering::Relaxed;

use cache_core::{Counter, RemovalCause};
use rusqlite::{Connection, params};

use crate::Ttl;
use crate::cache::Inner;
use crate::database::Session;
use crate::error::Result;
use crate::layout::native::end;
use crate::time::{Micros, SMALL_STEP, span};

/// How far to look for dead entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    /// For as many as a write should remove on its way.
    Brief,
    /// Wherever they are expected.
    Likely,
    /// At every row, since an import or a step of the clock can break their order.
    Everywhere,
}

const BRIEF: usize = 16;

impl Inner {
    /// The first three parameters of a [query](crate::layout::Queries), which say what this cache sees.
    pub(crate) fn view(&self) -> (Micros, Option<u32>, Micros) {
        (self.now(), self.settings.visible(), span(self.settings.ttl))
    }

    pub(crate) fn expire(&self, session: &Session, search: Search) -> Result<usize> {
        let dead = self.dead_rows(&session.sql, search)?;
        if dead.is_empty() {
            return Ok(0);
        }
        // Or they would go to the next entry in a dead one's place.
        self.save_hits(&session.sql)?;
        let delete = "DELETE FROM entries WHERE id = ? RETURNING hash";
        let remove = |id| session.remove_entries(delete, [id], RemovalCause::Expired);
        let count = dead.into_iter().map(remove).sum::<Result<usize>>()?;
        (0..count).for_each(|_| self.counters.count(Counter::Expirations));
        Ok(count)
    }

    /// Their ids, some perhaps twice.
    pub(crate) fn dead_rows(&self, sql: &Connection, search: Search) -> Result<Vec<i64>> {
        if !self.is_native(sql)? {
            return Ok(Vec::new());
        }
        let view = self.view();
        if search == Search::Everywhere {
            let query = concat!("SELECT id FROM entries WHERE ", end!(removal), " <= ?1");
            return Ok(sql
                .prepare(query)?
                .query_map(view, |row| row.get(0))?
                .collect::<Result<_, _>>()?);
        }
        let most = if search == Search::Brief { BRIEF } else { usize::MAX };
        let mut select = sql.prepare_cached("SELECT id FROM entries WHERE expires <= ?")?;
        let mut dead: Vec<_> =
            select.query_map([view.0], |row| row.get(0))?.take(most).collect::<Result<_, _>>()?;
        if self.settings.ttl != Ttl::Never {
            self.add_outlived(sql, search, &mut dead)?;
        }
        self.add_misdated(sql, &mut dead)?;
        Ok(dead)
    }

    /// A brief search goes on where the last ended, so that old rows with their own lifetimes are passed once.
    fn add_outlived(&self, sql: &Connection, search: Search, dead: &mut Vec<i64>) -> Result<()> {
        let (now, version, ttl) = self.view();
        let mut select = sql.prepare_cached(concat!(
            "SELECT id, created, ",
            end!(removal),
            " <= ?1 FROM entries WHERE id > ?4 ORDER BY id"
        ))?;
        let mut passed = if search == Search::Brief { self.expiry_cursor.load(Relaxed) } else { 0 };
        let mut rows = select.query(params![now, version, ttl, passed])?;
        for _ in 0..if search == Search::Brief { BRIEF } else { usize::MAX } {
            // Ids start over after the newest rows are deleted.
            let Some(row) = rows.next()? else {
                passed = 0;
                break;
            };
            if (now - ttl + 1..=now + SMALL_STEP).contains(&row.get(1).unwrap_or(0)) {
                break;
            }
            passed = row.get(0)?;
            dead.extend(row.get::<_, bool>(2)?.then_some(passed));
        }
        self.expiry_cursor.store(passed, Relaxed);
        Ok(())
    }

    fn add_misdated(&self, sql: &Connection, dead: &mut Vec<i64>) -> Result<()> {
        let mut select = sql.prepare_cached(concat!(
            "SELECT id, created, ",
            end!(removal),
            " <= ?1 FROM entries ORDER BY id DESC"
        ))?;
        let view = self.view();
        let mut rows = select.query(view)?;
        // The newest may be the first write since the clock was set back.
        let mut is_newest = true;
        while let Some(row) = rows.next()? {
            if row.get(1).unwrap_or(0) > view.0 + SMALL_STEP {
                dead.extend(row.get::<_, bool>(2)?.then_some(row.get::<_, i64>(0)?));
            } else if !is_newest {
                break;
            }
            is_newest = false;
        }
        Ok(())
    }
}
