//! The suite passes a sound store, and catches each kind of unsound one.

use cache_tier::store_kit::{Answer, Answers, Call};
use cache_tier::{Cache, ManualClock, Record, Store, StoreError, Ttl, conformance};

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    KeepsFirstWrite,
    StopsAtNul,
    IgnoresCase,
    IgnoresTtl,
    ZeroIsForever,
    ReversesAsyncReads,
    HasNoAsyncCalls,
}

struct Memory(Cache<String, Vec<u8>>, Flaw);

impl Memory {
    fn key(&self, key: &str) -> String {
        if self.1 == Flaw::IgnoresCase { key.to_lowercase() } else { key.into() }
    }
}

impl Store for Memory {
    fn name(&self) -> &'static str {
        "memory"
    }

    fn get(&self, key: &str) -> Result<Option<Record>, StoreError> {
        let key = self.key(key);
        Ok(self.0.get(&key).zip(self.0.ttl_of(&key)).map(|(bytes, ttl)| Record::new(bytes, ttl)))
    }

    fn insert(&self, key: &str, bytes: &[u8], ttl: Ttl) -> Result<(), StoreError> {
        let (bytes, ttl) = match self.1 {
            Flaw::KeepsFirstWrite if self.0.contains_key(key) => return Ok(()),
            Flaw::StopsAtNul => (bytes.split(|&byte| byte == 0).next().unwrap(), ttl),
            Flaw::IgnoresTtl => (bytes, Ttl::Never),
            Flaw::ZeroIsForever if ttl == std::time::Duration::ZERO.into() => (bytes, Ttl::Never),
            _ => (bytes, ttl),
        };
        self.0.insert_with_ttl(self.key(key), bytes.into(), ttl);
        Ok(())
    }

    fn remove(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.0.remove(&self.key(key)).is_some())
    }

    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        Ok(self.0.keys().into_iter().filter(|key| key.starts_with(prefix)).collect())
    }

    fn execute_async<'a>(&'a self, calls: &'a [Call]) -> Option<Answers<'a>> {
        let answers = async move {
            let mut answers = self.execute(calls)?;
            if let (Flaw::ReversesAsyncReads, [Answer::Records(records)]) =
                (self.1, &mut answers[..])
            {
                records.reverse();
            }
            Ok(answers)
        };
        (self.1 != Flaw::HasNoAsyncCalls).then(|| Box::pin(answers) as Answers<'a>)
    }
}

#[test]
fn each_flaw_breaks_its_own_rule() {
    let cases = [
        (Flaw::None, None),
        (Flaw::KeepsFirstWrite, Some("a read gives the last write")),
        (Flaw::StopsAtNul, Some("any bytes survive")),
        (Flaw::IgnoresCase, Some("keys are plain text")),
        (Flaw::IgnoresTtl, Some("entries end at their deadline")),
        (Flaw::ZeroIsForever, Some("extreme lifetimes work")),
    ];
    for (flaw, rule) in cases {
        let clock = ManualClock::new();
        let store = Memory(Cache::builder().clock(clock.clone()).build(), flaw);
        let verdict = conformance::check(&store, |time| clock.advance(time));
        assert_eq!(verdict.err().map(|violation| violation.rule), rule);
    }
}

#[test]
fn the_async_check_catches_flaws_of_the_async_calls_alone() {
    let cases = [
        (Flaw::None, None),
        (Flaw::IgnoresTtl, Some("entries end at their deadline")),
        (Flaw::ReversesAsyncReads, Some("batches act as single calls do")),
        (Flaw::HasNoAsyncCalls, Some("it has async calls")),
    ];
    for (flaw, rule) in cases {
        let clock = ManualClock::new();
        let store = Memory(Cache::builder().clock(clock.clone()).build(), flaw);
        let wait = |time| clock.advance(time);
        let verdict =
            conformance::check_async(store, wait, |it| futures_lite::future::block_on(it));
        assert_eq!(verdict.err().map(|violation| violation.rule), rule);
    }
}
