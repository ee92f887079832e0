//! Methods, associated functions and traits.

use std::sync::Arc;

use cache_memo::{SharedCache, memoize};
use futures_lite::future::{block_on, yield_now};

use crate::{run, runs};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Left(u8);

struct Right(u8);

impl Left {
    #[memoize(self_key, helpers)]
    fn plus(&self, n: u8) -> u8 {
        run();
        self.0 + n
    }

    #[memoize(associated, helpers)]
    fn constant(n: u8) -> u8 {
        run();
        n
    }

    #[memoize]
    fn doubled(n: u8) -> Self {
        run();
        Self(n * 2)
    }

    #[memoize(self_key, helpers)]
    fn consumed(mut self) -> u8 {
        self.0 += 1;
        self.0
    }

    #[memoize(self_key, helpers)]
    async fn shared(self: Arc<Self>) -> u8 {
        yield_now().await;
        self.0
    }
}

impl Right {
    #[memoize(self_key: u8 = self.0)]
    fn plus(&self, n: u8) -> u8 {
        run();
        100 + self.0 + n
    }

    #[memoize(skip(self))]
    fn first_seen(&self) -> u8 {
        self.0
    }

    #[memoize(key: u8 = self.0 + n)]
    fn by_sum(&self, n: u8) -> u8 {
        n
    }
}

#[test]
fn instances_and_types_stay_separate() {
    let all = || {
        assert_eq!(
            [Left(1).plus(1), Left(2).plus(1), Right(1).plus(1), Right(2).plus(1)],
            [2, 3, 102, 103]
        );
        assert_eq!((Left::constant(1), Left::doubled(1).0), (1, 2));
    };
    assert_eq!((runs(all), runs(all)), (6, 0));
    assert!(Left(1).plus_invalidate(1) && Left::constant_invalidate(1));
    assert_eq!((Left::plus_cache().keys(), runs(all)), (vec![Left(2).plus_cache_key(1)], 2));
    assert_eq!(runs(|| [Left(1).plus_refresh(1), Left(1).plus_uncached(1), Left(1).plus(1)]), 2);
}

#[test]
fn instances_share_results_when_asked_to() {
    assert_eq!([Right(1).first_seen(), Right(2).first_seen()], [1, 1]);
    assert_eq!([Right(1).by_sum(2), Right(2).by_sum(1), Right(3).by_sum(1)], [2, 2, 1]);
}

#[test]
fn any_receiver_works() {
    assert_eq!([Left(1).consumed(), Left(2).consumed()], [2, 3]);
    assert_eq!([1, 2].map(|n| block_on(Arc::new(Left(n)).shared())), [1, 2]);
}

#[test]
fn a_field_gives_each_instance_its_own_cache() {
    struct Counter {
        cache: SharedCache,
        count: u8,
    }
    impl Counter {
        #[memoize(cache = self.cache, helpers)]
        fn next(&mut self, _key: u8) -> u8 {
            self.count += 1;
            self.count
        }

        #[memoize(cache = self.cache)]
        async fn other(&mut self, _key: u8) -> u8 {
            yield_now().await;
            self.count += 10;
            self.count
        }
    }
    let [mut a, mut b] = [0, 100].map(|count| Counter { cache: SharedCache::new(9), count });
    assert_eq!([a.next(0), a.next(0), b.next(0), block_on(a.other(0))], [1, 1, 101, 11]);
    a.next_invalidate_all();
    assert_eq!([a.next(0), b.next(0), block_on(a.other(0))], [12, 101, 11]);
    assert!(a.next_cache().contains_key(&a.next_cache_key(0)));
}

#[test]
fn traits_work_in_impls_and_in_default_methods() {
    trait Source {
        type Error;
        fn base() -> u8;
        fn read(&self, n: u8) -> Result<u8, Self::Error>;

        #[memoize]
        fn derived(n: u8) -> u8 {
            run();
            Self::base() + n
        }
    }
    macro_rules! source {
        ($type:ty, $base:literal) => {
            impl Source for $type {
                type Error = std::io::Error;

                #[memoize(associated)]
                fn base() -> u8 {
                    $base
                }

                #[memoize(skip(self))]
                fn read(&self, n: u8) -> Result<u8, Self::Error> {
                    run();
                    Ok(n * $base)
                }
            }
        };
    }
    source!(u8, 1);
    source!(i8, 2);
    let all = || {
        assert_eq!(
            [u8::derived(1), i8::derived(1), 0_u8.read(3).unwrap(), 0_i8.read(3).unwrap()],
            [2, 3, 3, 6]
        );
    };
    assert_eq!((runs(all), runs(all)), (4, 0));
}

#[tokio::test]
async fn async_trait_methods_work_in_every_spelling() {
    #[async_trait::async_trait]
    trait Boxed: Send + Sync {
        async fn boxed(&self, text: &str) -> Result<u8, std::num::ParseIntError>;
    }
    trait Native {
        async fn native(&self, text: &str) -> usize;
        fn opaque(&self, text: &str) -> impl Future<Output = usize> + Send;
    }
    #[async_trait::async_trait]
    impl Boxed for Right {
        #[memoize(self_key: u8 = self.0)]
        async fn boxed(&self, text: &str) -> Result<u8, std::num::ParseIntError> {
            run();
            Ok(self.0 + text.parse::<u8>()?)
        }
    }
    impl Native for Right {
        #[memoize(skip(self))]
        async fn native(&self, text: &str) -> usize {
            run();
            text.len()
        }

        #[memoize(skip(self))]
        fn opaque(&self, text: &str) -> impl Future<Output = usize> + Send {
            run();
            std::future::ready(text.len())
        }
    }
    for _ in 0..2 {
        let task = tokio::spawn(async {
            let right = Right(1);
            (right.boxed("2").await, right.native("ab").await, right.opaque("abc").await)
        });
        assert_eq!(task.await.unwrap(), (Ok(3), 2, 3));
    }
    assert_eq!(run(), 4);
}
