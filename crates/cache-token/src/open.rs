//! Making a cache from its settings and its file.

use std::path::Path;
use std::sync::Arc;

use cache_core::Cache;
use cache_core::loading::Housekeeper;
use rusqlite::Connection;

use crate::cache::Inner;
use crate::database::Database;
use crate::error::Result;
use crate::layout::{self, Kind, native};
use crate::settings::Settings;
use crate::{Compressor, PruneLimits, TokenCache, TokenError, Ttl, tokens};

impl TokenCache {
    pub(crate) fn assemble(
        path: Option<&Path>,
        settings: Settings,
        compressor: Option<Arc<dyn Compressor>>,
    ) -> Result<Self> {
        let database = Database::open(path, &settings)?;
        let detect = |sql: &Connection| layout::detect(sql, database.name());
        let (kind, bytes_at_open) =
            database.inspect(|session| Ok((detect(&session.sql)?, session.file_bytes()?)))?;
        if kind == Kind::Python
            && (settings.has_limits() || settings.ttl != Ttl::Never || settings.version != 0)
        {
            return Err(TokenError::NeedsUpgrade { what: "lifetimes, limits or versions" });
        }
        if !settings.read_only {
            database.configure(&settings)?;
            _ = database.path.as_deref().map(crate::lease::sweep);
        } else if kind == Kind::Empty {
            return Err(TokenError::file(database.name(), None, "it is empty, not a token cache"));
        }
        let (saw_damage, has_written, counters, housekeeper) = Default::default();
        let is_native = (kind != Kind::Python).into();
        let compressors = Vec::from_iter(compressor).into();
        let inner = Inner {
            database,
            settings,
            saw_damage,
            has_written,
            bytes_at_open,
            expiry_cursor: 0.into(),
            counters,
            compressors,
            loads: Cache::new(0),
            is_native,
            housekeeper,
        };
        if kind == Kind::Empty || inner.settings.has_limits() {
            inner.write(|session| {
                if layout::detect(&session.sql, inner.database.name())? == Kind::Empty {
                    session.sql.execute_batch(tokens::TABLE)?;
                    native::create(&session.sql)?;
                }
                if inner.settings.has_limits() {
                    native::limits::prepare(&session.sql)?;
                }
                // Partly filled pages cost no entry until something is written.
                inner.keep_within(session, u64::MAX)
            })?;
        }
        let cache = Self(Arc::new(inner));
        if !cache.0.settings.counts {
            cache.stats_control().disable();
        }
        if cache.path().is_some() && !cache.0.settings.read_only {
            crate::exit::save_at_exit(&cache.0);
        }
        cache.start_housekeeping();
        Ok(cache)
    }

    fn start_housekeeping(&self) {
        let Settings { housekeeping: Some(interval), read_only: false, .. } = self.0.settings
        else {
            return;
        };
        let inner = Arc::downgrade(&self.0);
        let prune = move || {
            let Some(cache) = inner.upgrade().map(Self).filter(Self::is_open) else { return };
            if let Err(error) = cache.flush().and_then(|()| cache.prune(PruneLimits::default())) {
                tracing::warn!(%error, "housekeeping cannot prune the token cache");
            }
        };
        self.0.housekeeper.get_or_init(|| Housekeeper::every(interval, prune));
    }
}
