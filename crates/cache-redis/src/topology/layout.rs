//! Who has the keys at one moment, and what a change of that means.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::server::Server;

pub(super) enum Layout {
    Unknown,
    Single(Arc<Server>),
    /// By the first slot of each range.
    Cluster(BTreeMap<u16, Arc<Server>>),
}

impl Layout {
    pub(super) fn owner(&self, slot: u16) -> Option<&Arc<Server>> {
        match self {
            Self::Unknown => None,
            Self::Single(server) => Some(server),
            Self::Cluster(owners) => {
                owners.range(..=slot).next_back().or(owners.first_key_value()).map(|it| it.1)
            }
        }
    }

    /// The servers that have keys, by their addresses.
    pub(super) fn owners(&self) -> BTreeMap<&str, &Arc<Server>> {
        match self {
            Self::Unknown => BTreeMap::new(),
            Self::Single(server) => [(&*server.address, server)].into(),
            Self::Cluster(owners) => owners.values().map(|it| (&*it.address, it)).collect(),
        }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Single(own), Self::Single(other)) => Arc::ptr_eq(own, other),
            (Self::Cluster(own), Self::Cluster(other)) => {
                own.len() == other.len()
                    && own.iter().zip(other).all(|(a, b)| a.0 == b.0 && Arc::ptr_eq(a.1, b.1))
            }
            _ => false,
        }
    }

    /// Whether a server that had no keys has slots of one that now has none, as after a failover. The cluster's
    /// list of replicas cannot tell, since it leaves out those that are new or were down.
    pub(super) fn takes_over_from(&self, earlier: &Self) -> bool {
        let before = earlier.owners();
        let now = self.owners();
        let is_taken_over = |slot| {
            earlier.owner(slot).zip(self.owner(slot)).is_some_and(|(old, new)| {
                !now.contains_key(&*old.address) && !before.contains_key(&*new.address)
            })
        };
        self.first_slots().chain(earlier.first_slots()).any(is_taken_over)
    }

    fn first_slots(&self) -> impl Iterator<Item = u16> {
        let ranges = if let Self::Cluster(owners) = self { Some(owners.keys()) } else { None };
        ranges.into_iter().flatten().copied().chain([0])
    }
}
