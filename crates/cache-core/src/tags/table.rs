//! The tags of one cache: those in use, and those that were invalidated lately.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak};

use hashbrown::{HashMap, HashTable};

use crate::hasher::DefaultHashBuilder;
use crate::sync::{AtomicBool, AtomicU64, Mutex, MutexGuard, lock};

const STRIPES: usize = 16;
/// Each stripe remembers between one and two times this many invalidations. It fills a table of 2,048.
const REMEMBERED: usize = 1_792;

/// The number of invalidations so far. A load notes it when it begins, since its tags are not known yet.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TagTime(u64);

/// One tag, from its first use until it is invalidated or its last entry leaves.
struct Tag {
    name: Arc<str>,
    hash: u64,
    is_invalidated: AtomicBool,
    stripes: Arc<Stripes>,
}

impl Drop for Tag {
    fn drop(&mut self) {
        let in_use = &mut self.stripes.lock(self.hash).in_use;
        let own = in_use.find_entry(self.hash, |it| std::ptr::eq(it.tag.as_ptr(), self));
        _ = own.map(hashbrown::hash_table::OccupiedEntry::remove);
        if in_use.len() < in_use.capacity() / 8 {
            in_use.shrink_to(in_use.len() * 2, |it| it.hash);
        }
    }
}

/// The tags of one entry. There is at least one.
#[derive(Clone)]
pub(crate) struct Tags(Arc<Vec<Arc<Tag>>>);

impl Tags {
    pub(crate) fn is_invalidated(&self) -> bool {
        self.0.iter().any(|tag| tag.is_invalidated.load(SeqCst))
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.0.iter().map(|tag| tag.name.to_string()).collect()
    }
}

/// It has the name too, because a `Tag` must not be upgraded to and dropped under its stripe's lock.
struct InUse {
    hash: u64,
    name: Arc<str>,
    tag: Weak<Tag>,
}

#[derive(Default)]
struct Stripe {
    in_use: HashTable<InUse>,
    /// When each tag's hash was last invalidated: the newer records, then the older.
    invalidated: [HashMap<u64, TagTime, DefaultHashBuilder>; 2],
    /// The time of the latest invalidation in the older records.
    older_until: TagTime,
    /// Any tag may have been invalidated up to this time.
    forgotten_until: TagTime,
}

impl Stripe {
    fn invalidated_at(&self, hash: u64) -> TagTime {
        let known = self.invalidated.iter().find_map(|records| records.get(&hash));
        known.copied().unwrap_or(self.forgotten_until)
    }

    fn record(&mut self, hash: u64, time: TagTime) {
        self.invalidated[0].insert(hash, time);
        if self.invalidated[0].len() >= REMEMBERED {
            self.forgotten_until = std::mem::replace(&mut self.older_until, time);
            self.invalidated.swap(0, 1);
            self.invalidated[0].clear();
        }
    }

    fn take(&mut self, hash: u64, name: &str) -> Option<Arc<Tag>> {
        self.in_use.find_entry(hash, |it| &*it.name == name).ok()?.remove().0.tag.upgrade()
    }
}

#[derive(Default)]
struct Stripes {
    hasher: DefaultHashBuilder,
    all: [Mutex<Stripe>; STRIPES],
}

impl Stripes {
    fn lock(&self, hash: u64) -> MutexGuard<'_, Stripe> {
        lock(&self.all[(hash >> 32) as usize % STRIPES])
    }
}

/// A stripe may be locked while a shard is, and never the other way round.
#[derive(Default)]
pub(crate) struct TagTable {
    stripes: OnceLock<Arc<Stripes>>,
    clock: AtomicU64,
    /// The invalidations that met a tag in use, and how many of them a sweep has cleared up after.
    effective: AtomicU64,
    swept: AtomicU64,
}

impl TagTable {
    fn stripes(&self) -> &Arc<Stripes> {
        self.stripes.get_or_init(Arc::default)
    }

    pub(crate) fn now(&self) -> TagTime {
        TagTime(self.clock.load(SeqCst))
    }

    pub(crate) fn invalidate(&self, name: &str) {
        let hash = self.stripes().hasher.hash_one(name);
        let mut stripe = self.stripes().lock(hash);
        stripe.record(hash, TagTime(self.clock.fetch_add(1, SeqCst) + 1));
        let tag = stripe.take(hash, name);
        if let Some(tag) = &tag {
            tag.is_invalidated.store(true, SeqCst);
            self.effective.fetch_add(1, SeqCst);
        }
        drop(stripe);
    }

    /// Whether any of `names` was invalidated after `time`, or may have been.
    pub(crate) fn any_invalidated_since(&self, names: &[String], time: TagTime) -> bool {
        let is_invalidated = |name: &String| {
            let hash = self.stripes().hasher.hash_one(name.as_str());
            self.stripes().lock(hash).invalidated_at(hash) > time
        };
        // The clock moves under the stripe's lock, so it shows every invalidation that `resolve` came after.
        !names.is_empty() && self.now() > time && names.iter().any(is_invalidated)
    }

    /// The tags of a new entry, unless there are none. A caller whose value is older than this call must
    /// then ask [`Self::any_invalidated_since`]; in that order, no invalidation can fall between the two.
    pub(crate) fn resolve(&self, names: &[String]) -> Option<Tags> {
        let tag = |name: &String| self.resolve_one(name);
        (!names.is_empty()).then(|| Tags(Arc::new(names.iter().map(tag).collect())))
    }

    fn resolve_one(&self, name: &str) -> Arc<Tag> {
        let (stripes, hash) = (self.stripes(), self.stripes().hasher.hash_one(name));
        let in_use = &mut stripes.lock(hash).in_use;
        let new = || InUse { hash, name: name.into(), tag: Weak::new() };
        let entry = in_use.entry(hash, |it| &*it.name == name, |it| it.hash).or_insert_with(new);
        let InUse { name, tag: known, .. } = entry.into_mut();
        known.upgrade().unwrap_or_else(|| {
            let (is_invalidated, stripes) = (AtomicBool::new(false), stripes.clone());
            let tag = Arc::new(Tag { name: name.clone(), hash, is_invalidated, stripes });
            *known = Arc::downgrade(&tag);
            tag
        })
    }

    /// Runs `sweep`, which removes all invalidated entries, if there may be any.
    pub(crate) fn sweep_if_needed(&self, sweep: impl FnOnce()) {
        let effective = self.effective.load(SeqCst);
        if self.swept.load(SeqCst) < effective {
            sweep();
            self.swept.fetch_max(effective, SeqCst);
        }
    }
}
