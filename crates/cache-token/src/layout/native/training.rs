//! Building dictionaries: cheaply as entries arrive, and thoroughly for compaction.

use rusqlite::Connection;

use crate::database::Session;
use crate::dictionary::{Dictionary, DictionaryId, Effort};
use crate::error::Result;
use crate::layout::bytes_of;
use crate::sources::Sources;

/// Only this much of a value is used; the rest of a long one compresses well by itself.
const SAMPLE_BYTES: usize = 64 << 10;
/// A review reads at most this many bytes and rows, which bounds what it adds to a write.
const REVIEW_BYTES: usize = 1 << 20;
const REVIEW_ROWS: i64 = 4_096;
/// With less data than this, a dictionary cannot pay for itself.
const TOO_LITTLE: usize = 8 << 10;
const QUICK_SIZE: usize = 64 << 10;
/// A review trains on about this much. More takes longer, and gains under 1% of the file.
const QUICK_SAMPLE: usize = 512 << 10;
const TRIAL_SAMPLE: usize = 1 << 20;
const THOROUGH_SIZE: usize = 1 << 20;
const THOROUGH_SAMPLE: usize = 24 << 20;

/// The dictionary for new entries, and the ids at which it was and will be reviewed. It is stored,
/// so that processes that write one entry each still train together.
pub(crate) struct Schedule {
    pub(crate) dictionary: DictionaryId,
    reviewed: i64,
    due: i64,
}

impl Schedule {
    pub(crate) fn load(sql: &Connection) -> Result<Self> {
        let mut select = sql.prepare_cached("SELECT dictionary, reviewed, due FROM training")?;
        let (dictionary, reviewed, due) =
            select.query_row([], |row| Ok(row.try_into().unwrap_or_default()))?;
        Ok(Self { dictionary, reviewed, due })
    }

    /// Tries a dictionary made from the latest entries against the current one, on entries that
    /// neither has seen. It wins at first because it is larger, and later if the data has drifted.
    pub(super) fn review_if_due(self, session: &Session, id: i64, max_bytes: u64) -> Result<()> {
        // Ids start over after the newest rows are deleted.
        if (self.reviewed..self.due).contains(&id) {
            return Ok(());
        }
        let since = if id > self.reviewed { self.reviewed } else { 0 };
        let newest = "SELECT dictionary, data, id, checksum FROM entries WHERE id > ?1 AND id > ?2 ORDER BY id DESC";
        let (samples, sources) = sample(session, newest, [since, id - REVIEW_ROWS], REVIEW_BYTES)?;
        let bytes = total(&samples);
        let current = Dictionary::load(&session.sql, self.dictionary)?.unwrap_or_default();
        let (mut dictionary, count) = (current.id(), samples.len());
        if bytes >= TOO_LITTLE && count >= 4 {
            if let Some((better, stored)) =
                improve_on(&current, samples, capped(QUICK_SIZE, max_bytes))
            {
                better.save(&session.sql, &sources.behind(&stored))?;
                session.zstd.reload();
                dictionary = better.id();
            }
        }
        // Reviews start early, and thin out to one for every eight megabytes.
        let count = i64::from(count.max(2) as u32);
        let rows = (id / 2).clamp(2 * count, 8 * count);
        session.sql.execute(
            "UPDATE training SET dictionary = ?, reviewed = ?, due = ?",
            [dictionary, id, id.saturating_add(rows)],
        )?;
        Ok(())
    }
}

/// A dictionary, with its stored form, that pays for itself over eight times the data in `samples`.
fn improve_on(
    current: &Dictionary,
    samples: Vec<Vec<u8>>,
    size: usize,
) -> Option<(Dictionary, Vec<u8>)> {
    let mut positions = 0..;
    let (unseen, samples): (Vec<_>, Vec<_>) =
        samples.into_iter().partition(|_| positions.next().is_some_and(|at| at % 8 == 0));
    let projected =
        |dictionary: &Dictionary| dictionary.packer(Effort::Quick).total(&unseen) * 8 * 8;
    let costed = |dictionary: Dictionary| {
        let stored = dictionary.stored(Effort::Quick);
        (projected(&dictionary) + stored.len(), dictionary, stored)
    };
    let (now, joined) = (projected(current), costed(concatenated(&samples, size)));
    // Training takes far longer than sampling, so it waits for a sign that there is a gain.
    let is_promising = joined.0 - joined.2.len() < now / 50 * 49;
    let stride = total(&samples).div_ceil(QUICK_SAMPLE).max(1);
    let few: Vec<_> = samples.into_iter().step_by(stride).collect();
    let trained = is_promising.then(|| trained(&few, size)).flatten().map(costed);
    let (cost, dictionary, stored) =
        trained.filter(|trained| trained.0 < joined.0).unwrap_or(joined);
    (cost < now / 50 * 49).then_some((dictionary, stored))
}

fn trained(samples: &[Vec<u8>], size: usize) -> Option<Dictionary> {
    let size = size.min(total(samples) / 4);
    (size >= TOO_LITTLE).then(|| zstd::dict::from_samples(samples, size).ok().map(Dictionary))?
}

fn total(samples: &[Vec<u8>]) -> usize {
    samples.iter().map(Vec::len).sum()
}

fn capped(size: usize, max_bytes: u64) -> usize {
    (size as u64).min(max_bytes / 8) as usize
}

fn sample(
    session: &Session,
    query: &str,
    parameters: [i64; 2],
    budget: usize,
) -> Result<(Vec<Vec<u8>>, Sources)> {
    let mut sources = Sources::default();
    let (mut select, mut samples, mut spent) = (session.sql.prepare(query)?, Vec::new(), 0);
    let mut rows = select.query(parameters)?;
    while spent < budget {
        let Some(row) = rows.next()? else { break };
        let (Ok(dictionary), Some(data)) = (row.get(0), bytes_of(row.get_ref(1)?)) else {
            continue;
        };
        let mut body = session.zstd.unpack(&session.sql, dictionary, data)?.unwrap_or_default();
        spent += body.len();
        body.truncate(SAMPLE_BYTES);
        body.shrink_to_fit();
        samples.push(body);
        sources.0.push((row.get(2)?, row.get(3).unwrap_or_default()));
    }
    Ok((samples, sources))
}

/// Whole samples, spread evenly. zstd finds matches in them as in earlier text.
fn concatenated(samples: &[Vec<u8>], size: usize) -> Dictionary {
    let total = total(samples);
    // The first byte keeps it from looking like a trained dictionary.
    let (mut content, mut passed) = (vec![0], 0);
    for sample in samples {
        passed += sample.len();
        if (content.len() + sample.len()) as u64 * total as u64 <= passed as u64 * size as u64 {
            content.extend(sample);
        }
    }
    Dictionary(content)
}

/// Some of the entries, to make a dictionary of.
pub(crate) struct Survey {
    samples: Vec<Vec<u8>>,
    sources: Sources,
    /// How many entries each sample stands for.
    pub(crate) scale: f64,
}

impl Survey {
    /// Spread over the whole cache.
    pub(crate) fn of_all(session: &Session) -> Result<Self> {
        // Multiplying by the golden ratio orders the ids so that any first few are evenly spread.
        let shuffled = "SELECT dictionary, data, id, checksum FROM
            (SELECT id AS pick FROM entries ORDER BY id * ?1 % 4294967296 LIMIT ?2) CROSS JOIN entries ON id = pick";
        Self::of(session, shuffled, |_| [2_654_435_761, 100_000], THOROUGH_SAMPLE)
    }

    /// Of those that are likely to stay: the newest are the next to be overwritten, and the oldest to be evicted.
    pub(crate) fn of_settled(session: &Session) -> Result<Self> {
        let middle = "SELECT dictionary, data, id, checksum FROM entries ORDER BY id DESC LIMIT ?1 OFFSET ?2";
        Self::of(
            session,
            middle,
            |entries| [REVIEW_ROWS.min(entries / 2), entries / 4],
            TRIAL_SAMPLE,
        )
    }

    fn of(
        session: &Session,
        query: &str,
        parameters: fn(i64) -> [i64; 2],
        budget: usize,
    ) -> Result<Self> {
        let entries =
            session.sql.query_row("SELECT count(*) FROM entries", [], |row| row.get(0))?;
        let (samples, sources) = sample(session, query, parameters(entries), budget)?;
        let scale = entries as f64 / samples.len().max(1) as f64;
        Ok(Self { samples, sources, scale })
    }

    /// With its stored form.
    pub(crate) fn into_dictionary(self, max_bytes: u64, effort: Effort) -> (Dictionary, Vec<u8>) {
        let dictionary = best(&self.samples, self.scale, max_bytes, effort);
        let stored = self.sources.behind(&dictionary.stored(effort));
        (dictionary, stored)
    }
}

/// The dictionary, or none, that makes the file smallest. Neither kind always wins. With less than
/// [thorough](Effort::Thorough) effort it is trained and judged on some of the samples.
fn best(samples: &[Vec<u8>], scale: f64, max_bytes: u64, effort: Effort) -> Dictionary {
    let size = capped(THOROUGH_SIZE, max_bytes).min(total(samples) / 2);
    let mut taken = 0;
    let first = samples.iter().take_while(|sample| {
        taken += sample.len();
        taken < size
    });
    let joined = concatenated(&samples[..first.count()], 2 * size);
    let few: Vec<_>;
    let is_thorough = effort == Effort::Thorough;
    let some = if is_thorough {
        samples
    } else {
        few =
            samples.iter().step_by(total(samples).div_ceil(TRIAL_SAMPLE).max(1)).cloned().collect();
        &few
    };
    let candidates = [Some(Dictionary::default()), Some(joined), trained(some, size)];
    let scale = scale * total(samples) as f64 / total(some).max(1) as f64;
    let cost = |dictionary: &Dictionary| {
        dictionary.stored(Effort::Quick).len() as f64
            + dictionary.packer(Effort::Quick).total(some) as f64 * scale
    };
    let costed = candidates.into_iter().flatten().map(|dictionary| (cost(&dictionary), dictionary));
    costed.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, dictionary)| dictionary).unwrap_or_default()
}
