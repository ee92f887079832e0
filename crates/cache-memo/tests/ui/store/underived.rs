use cache_memo::memoize;
use cache_tier::{Record, Store, StoreError, Ttl};

#[derive(Clone, PartialEq, Eq, Hash)]
struct Report;

#[memoize(store = Empty)]
fn report(_day: u32) -> Report {
    Report
}

#[memoize(store = Empty)]
fn length(_report: &Report) -> u32 {
    0
}

struct Empty;

impl Store for Empty {
    fn name(&self) -> &str {
        "empty"
    }
    fn get(&self, _: &str) -> Result<Option<Record>, StoreError> {
        Ok(None)
    }
    fn insert(&self, _: &str, _: &[u8], _: Ttl) -> Result<(), StoreError> {
        Ok(())
    }
    fn remove(&self, _: &str) -> Result<bool, StoreError> {
        Ok(false)
    }
    fn keys(&self, _: &str) -> Result<Vec<String>, StoreError> {
        Ok(Vec::new())
    }
}

fn main() {}
