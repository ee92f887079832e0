//! Cutting a cache down once, to limits that it need not keep.

use cache_core::Counter;
use cache_tier::store_kit::Timestamp;
use rusqlite::Connection;

use crate::cache::Inner;
use crate::error::Result;
use crate::time::timestamp;
use crate::{PruneReason, Pruned, RemovalCause, TokenCache, Ttl};

/// The limits of one [`TokenCache::prune`]. By default there are none, and only dead entries go.
#[derive(Clone, Copy, Debug)]
#[must_use]
#[expect(clippy::struct_field_names, reason = "they are the options' names")]
pub struct PruneLimits {
    max_entries: usize,
    max_bytes: u64,
    max_age: Ttl,
}

impl Default for PruneLimits {
    fn default() -> Self {
        Self { max_entries: usize::MAX, max_bytes: u64::MAX, max_age: Ttl::Never }
    }
}

impl PruneLimits {
    /// The most entries to keep.
    pub fn max_entries(self, max_entries: usize) -> Self {
        Self { max_entries, ..self }
    }

    /// The most stored bytes to keep: keys, compressed values, and 64 bytes for each entry.
    pub fn max_bytes(self, max_bytes: u64) -> Self {
        Self { max_bytes, ..self }
    }

    /// The age, since its write, at which an entry goes.
    pub fn max_age(self, age: impl Into<Ttl>) -> Self {
        Self { max_age: age.into(), ..self }
    }
}

impl TokenCache {
    /// Removes the entries that are dead or too old, and then the least recently used until the
    /// limits hold, in one transaction. Every version counts, and it works in Python's layout too.
    /// A large file shrinks only with [`compact`](Self::compact).
    ///
    /// ```
    /// use cache_token::{PruneLimits, TokenCache};
    ///
    /// let cache = TokenCache::in_memory()?;
    /// cache.insert("old", b"1")?;
    /// cache.insert("new", b"2")?;
    /// let pruned = cache.prune(PruneLimits::default().max_entries(1))?;
    /// assert_eq!(pruned[0].key.as_deref(), Some("old"));
    /// # Ok::<(), cache_token::TokenError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the database is busy or full.
    pub fn prune(&self, limits: PruneLimits) -> Result<Vec<Pruned>> {
        let inner = &self.0;
        let pruned: Vec<Pruned> = inner.write(|session| {
            inner.save_hits(&session.sql)?;
            let [_, delete] = inner.layout(&session.sql)?.pruning();
            let mut delete = session.sql.prepare(delete)?;
            let victims = inner.victims(&session.sql, limits)?.into_iter();
            let remove = |(id, victim): (i64, Pruned)| {
                delete.execute([id])?;
                let cause = if victim.reason == PruneReason::TooOld {
                    RemovalCause::Expired
                } else {
                    RemovalCause::Evicted
                };
                session.note_removal(victim.key.as_deref().unwrap_or_default(), cause);
                Ok(victim)
            };
            victims.map(remove).collect()
        })?;
        for victim in &pruned {
            let is_dead = victim.reason == PruneReason::TooOld;
            inner.counters.count(if is_dead { Counter::Expirations } else { Counter::Evictions });
        }
        Ok(pruned)
    }

    /// What [`prune`](Self::prune) would remove, by the hits that are [saved](Self::flush). It
    /// changes nothing.
    ///
    /// # Errors
    ///
    /// If the database cannot be read.
    pub fn plan_prune(&self, limits: PruneLimits) -> Result<Vec<Pruned>> {
        let victims = self.0.read(|session| self.0.victims(&session.sql, limits))?;
        Ok(victims.into_iter().map(|(_, victim)| victim).collect())
    }
}

impl Inner {
    fn victims(&self, sql: &Connection, limits: PruneLimits) -> Result<Vec<(i64, Pruned)>> {
        let [select, _] = self.layout(sql)?.pruning();
        let view = self.view();
        let now = timestamp(view.0);
        let (mut victims, mut living, mut total) = (Vec::new(), Vec::new(), 0);
        let mut select = sql.prepare(select)?;
        let mut rows = select.query(view)?;
        while let Some(row) = rows.next()? {
            let [created, expires] =
                [3, 4].map(|at| row.get(at).map_or(Timestamp::NEVER, timestamp));
            let bytes = row.get::<_, u32>(2).unwrap_or_default().into();
            let victim = (row.get(0)?, Pruned::new(row.get(1).ok(), bytes, PruneReason::TooOld));
            if expires.min(created.after(limits.max_age)) <= now {
                victims.push(victim);
            } else {
                living.push(victim);
                total += bytes;
            }
        }
        let surplus = living.len().saturating_sub(limits.max_entries);
        for (position, (id, mut victim)) in living.into_iter().enumerate() {
            victim.reason = match position < surplus {
                true => PruneReason::TooMany,
                false if total > limits.max_bytes => PruneReason::TooLarge,
                false => break,
            };
            total -= victim.bytes;
            victims.push((id, victim));
        }
        Ok(victims)
    }
}
