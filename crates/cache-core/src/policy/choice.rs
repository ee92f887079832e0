//! The policies that a user can choose from.

/// Which entry leaves when a full cache needs room.
///
/// A *write* is anything that stores a value, and a *use* is a read that hits. Under every policy
/// the victim is chosen before the new entry arrives, and an overwrite of the same weight evicts
/// nothing. Dead entries go before live ones, unless they are kept to be served stale.
///
/// All but `Adaptive` and `Worth` keep one exact order for the whole cache, unless
/// [`Builder::shards`](crate::Builder::shards) splits it. Under them an overwrite makes a wholly
/// new entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// Balances recency against frequency as the workload changes, and withstands scans and
    /// loops. Hits do not block each other. The default, and usually the best hit ratio. It has
    /// no fixed order, so [`Cache::keys`](crate::Cache::keys) does not predict its victims.
    #[default]
    Adaptive,
    /// The entry whose last write or use is oldest.
    Lru,
    /// The entry written longest ago.
    Fifo,
    /// The entry written last.
    Lifo,
    /// The entry whose last write or use is newest.
    Mru,
    /// The entry used least since its write; ties go to the oldest write. An overwrite forgets
    /// the count, so it can make a popular key the next victim.
    Lfu,
    /// Any entry, all equally likely.
    #[doc(alias = "RRCache")]
    Random,
    /// An entry that saves little for the room that it takes: one with a low
    /// [cost](crate::Builder::cost), a high [weight](crate::Builder::max_weight), and few or old
    /// uses. Hits do not block each other, and there is no fixed order.
    ///
    /// Choose it when entries differ much in size or in cost. It favours small entries, so more
    /// requests hit but fewer bytes do; to save bytes, make each entry's cost its weight. A cheap
    /// new entry may leave soon after its write, so keep `Adaptive` for values that are written once
    /// and must be found later. However costly an entry is, it leaves if it goes unused while the
    /// cache turns over about a hundred times.
    Worth,
}

impl Policy {
    /// Every policy. Later releases may add more.
    pub const ALL: &[Self] = &[
        Self::Adaptive,
        Self::Lru,
        Self::Fifo,
        Self::Lifo,
        Self::Mru,
        Self::Lfu,
        Self::Random,
        Self::Worth,
    ];

    /// Whether it keeps no order that splitting the cache into shards would spoil.
    pub(crate) fn suits_shards(self) -> bool {
        matches!(self, Self::Adaptive | Self::Worth)
    }

    /// Whether it keeps all entries in one exact order of eviction.
    pub(crate) fn has_order(self) -> bool {
        !matches!(self, Self::Adaptive | Self::Random | Self::Worth)
    }

    /// Whether a hit changes the order, and so needs the shard to itself.
    pub(crate) fn reorders_on_use(self) -> bool {
        matches!(self, Self::Lru | Self::Mru | Self::Lfu)
    }
}
