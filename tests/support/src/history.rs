//! Holds what some caches have done against the promise that none keeps a stale value.
//!
//! Every value has a number of its own. All times are on one clock, which only the checker uses.

use std::collections::HashMap;
use std::fmt;

/// What a change applies to. `clear` is the empty prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs)]
pub enum Scope {
    Key(String),
    Prefix(String),
    Tag(String),
}

/// One thing that a cache has done. Keys and tags have no spaces, so that it can be a line of text.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Event {
    /// A change that begins after `as_of` outdates this value. That is when its loader began, or when its
    /// write returned, with an error or without. A write that has not is recorded with `u64::MAX`.
    Value { value: u64, as_of: u64, key: String, tags: Vec<String> },
    /// A write, removal or invalidation has returned `Ok`.
    Change { node: u64, began: u64, returned: u64, scope: Scope },
    /// A read or load has given `value`. A reader of the shared store alone is no node.
    Read { node: Option<u64>, began: u64, key: String, value: u64 },
    /// The shared store has gone back to its state at `began`, and by `noticed` every node has read its log again. Reads from
    /// `began` until the bound has passed once more are not checked.
    Rollback { began: u64, noticed: u64 },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value { value, as_of, key, tags } => {
                write!(f, "value {value} {as_of} {key} {}", tags.join(" "))
            }
            Self::Change { node, began, returned, scope } => match scope {
                Scope::Key(key) => write!(f, "key {node} {began} {returned} {key}"),
                Scope::Prefix(prefix) => write!(f, "prefix {node} {began} {returned} {prefix}"),
                Scope::Tag(tag) => write!(f, "tag {node} {began} {returned} {tag}"),
            },
            Self::Read { node: Some(node), began, key, value } => {
                write!(f, "read {node} {began} {key} {value}")
            }
            Self::Rollback { began, noticed } => write!(f, "rollback {began} {noticed}"),
            Self::Read { node: None, began, key, value } => {
                write!(f, "read store {began} {key} {value}")
            }
        }
    }
}

impl Event {
    /// Reads what `Display` writes of a node's events.
    pub fn parse(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split(' ').collect();
        let [kind, first, second, third, ref rest @ ..] = words[..] else { return None };
        let (second, last) = (second.parse().ok()?, (*rest.first()?).to_owned());
        let change = |scope| {
            Some(Self::Change {
                node: first.parse().ok()?,
                began: second,
                returned: third.parse().ok()?,
                scope,
            })
        };
        match kind {
            "key" => change(Scope::Key(last)),
            "prefix" => change(Scope::Prefix(last)),
            "tag" => change(Scope::Tag(last)),
            "read" => Some(Self::Read {
                node: first.parse().ok(),
                began: second,
                key: third.into(),
                value: last.parse().ok()?,
            }),
            "value" => {
                let tags =
                    rest.iter().filter(|tag| !tag.is_empty()).map(|&tag| tag.into()).collect();
                Some(Self::Value {
                    value: first.parse().ok()?,
                    as_of: second,
                    key: third.into(),
                    tags,
                })
            }
            _ => None,
        }
    }
}

/// The number of reads that were checked.
///
/// # Errors
///
/// The first read of a value that is not its key's, or that a change had outdated: at once in the shared
/// store and on the change's own node, and elsewhere `bound` after the change returned.
pub fn check(history: &[Event], bound: u64) -> Result<usize, String> {
    let mut values = HashMap::new();
    // For each scope, of one node or of all: when each change began, and the first return of any from it on.
    let mut changes = HashMap::<_, Vec<(u64, u64)>>::new();
    let mut unchecked = Vec::new();
    for event in history {
        match event {
            Event::Value { value, as_of, key, tags } => {
                let known = values.entry(*value).or_insert((*as_of, key, tags));
                known.0 = known.0.min(*as_of);
            }
            Event::Change { node, began, returned, scope } => {
                for maker in [None, Some(*node)] {
                    changes.entry((scope.clone(), maker)).or_default().push((*began, *returned));
                }
            }
            Event::Rollback { began, noticed } => {
                unchecked.push(*began..=noticed.saturating_add(bound));
            }
            Event::Read { .. } => {}
        }
    }
    for times in changes.values_mut() {
        times.sort_unstable();
        (1..times.len()).rev().for_each(|at| times[at - 1].1 = times[at - 1].1.min(times[at].1));
    }

    let mut reads = 0;
    for event in history {
        let Event::Read { node, began, key, value } = event else { continue };
        let Some(&(as_of, _, tags)) = values.get(value).filter(|it| it.1 == key) else {
            return Err(format!("`{event}` gave a value that its key never had"));
        };
        if unchecked.iter().any(|times| times.contains(began)) {
            continue;
        }
        let prefixes =
            (0..=key.len()).filter_map(|end| key.get(..end)).map(|it| Scope::Prefix(it.into()));
        for scope in
            prefixes.chain([Scope::Key(key.clone())]).chain(tags.iter().cloned().map(Scope::Tag))
        {
            for (maker, grace) in [(*node, 0), (None, bound)] {
                let times = changes.get(&(scope.clone(), maker)).map_or(&[][..], Vec::as_slice);
                let first = times.get(times.partition_point(|it| it.0 <= as_of));
                if let Some((_, returned)) = first.filter(|it| it.1 + grace < *began) {
                    return Err(format!(
                        "`{event}` gave a value as of {as_of}, though a change of {scope:?} had returned at {returned}"
                    ));
                }
            }
        }
        reads += 1;
    }
    Ok(reads)
}

#[test]
fn only_other_nodes_may_serve_an_outdated_value_and_only_within_the_bound() {
    let verdict = |change: &str, read: &str| {
        let history = ["value 7 10 ab t", change, read].map(|line| Event::parse(line).unwrap());
        assert_eq!(history.each_ref().map(ToString::to_string), ["value 7 10 ab t", change, read]);
        check(&history, 100).is_ok()
    };
    for change in ["key 1 11 20 ab", "prefix 1 11 20 a", "prefix 1 11 20 ", "tag 1 11 20 t"] {
        let reads = [
            "read 1 20 ab 7",
            "read 1 21 ab 7",
            "read store 21 ab 7",
            "read 2 120 ab 7",
            "read 2 121 ab 7",
        ];
        assert_eq!(reads.map(|read| verdict(change, read)), [true, false, false, true, false]);
    }
    for change in ["key 1 10 20 ab", "key 1 11 20 a", "prefix 1 11 20 b", "tag 1 11 20 u"] {
        assert!(verdict(change, "read 1 999 ab 7") && !verdict(change, "read 1 0 ac 7"));
    }
}
