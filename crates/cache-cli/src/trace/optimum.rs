//! Belady's rule: evict the entry that is needed again last.

use std::collections::BinaryHeap;

use super::requests::Trace;

const NEVER: u32 = u32::MAX;

/// For each request, the position of the next one for the same key.
#[derive(Debug)]
pub struct Future(Vec<u32>);

impl Trace {
    /// What only the optimum may know.
    pub fn future(&self) -> Future {
        let (mut next, mut seen) = (vec![NEVER; self.requests.len()], vec![NEVER; self.distinct]);
        for (position, &key) in self.requests.iter().enumerate().rev() {
            next[position] = std::mem::replace(&mut seen[key as usize], position as u32);
        }
        Future(next)
    }
}

impl Future {
    /// The most hits of any cache of `size` entries that stores every key it misses.
    pub fn best_hits(&self, size: usize) -> usize {
        // An entry is known by the position of its next request. Past ones stay in the heap until
        // a clean-up, and never reach its top.
        let (mut entries, mut will_hit) = (BinaryHeap::new(), vec![false; self.0.len()]);
        let (mut hits, mut held) = (0, 0);
        for (now, &next) in self.0.iter().enumerate() {
            if will_hit[now] {
                hits += 1;
            } else if held < size {
                held += 1;
            } else if let Some(victim) =
                entries.pop().and_then(|victim: u32| will_hit.get_mut(victim as usize))
            {
                *victim = false;
            }
            entries.push(next);
            if let Some(request) = will_hit.get_mut(next as usize) {
                *request = true;
            }
            if entries.len() > 2 * held + 64 {
                entries.retain(|&position| position as usize > now);
            }
        }
        hits
    }
}
