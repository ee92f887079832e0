//! What a policy knows, in terms that hold in another cache, whatever its policy or its hashes.

/// What the eviction policy knew of a saved entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standing {
    /// Higher for an entry that is more worth keeping. Only ranks of one export can be compared.
    pub rank: u16,
    /// Its hits, as far as the policy counts them.
    pub uses: u32,
    /// The new keys that had reached the cache since its last use.
    pub age: u32,
    /// Whether it was a new key that had yet to earn a lasting place.
    pub is_on_probation: bool,
}

/// What [`Policy::Adaptive`](crate::Policy::Adaptive) had learnt about a saved cache's workload.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// The share of the cache, from 0 to 1, that it gave to entries on probation.
    pub probation_share: f32,
    /// The [age](Standing::age) below which it did not evict other entries.
    pub victim_age: u32,
}
