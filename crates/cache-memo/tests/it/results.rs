//! What is cached and what is not.

use std::error::Error;
use std::io;

use cache_memo::memoize;
use futures_lite::future::{block_on, yield_now};

use crate::{run, runs};

/// Neither `Clone` nor `Send`.
#[derive(Debug)]
struct Failure(#[expect(dead_code)] std::rc::Rc<()>);

type Outcome<T> = Result<T, Failure>;
type Disguised = Result<u8, String>;

fn check(ok: bool) -> Outcome<u8> {
    run();
    if ok { Ok(1) } else { Err(Failure(().into())) }
}

#[track_caller]
fn caches_only_ok<T, E>(function: impl Fn(bool) -> Result<T, E>) {
    assert_eq!(runs(|| assert!(function(false).is_err() && function(false).is_err())), 2);
    assert_eq!(runs(|| assert!(function(true).is_ok() && function(true).is_ok())), 1);
}

#[test]
fn errors_are_not_cached_under_any_name() {
    #[memoize]
    fn plain(ok: bool) -> Result<u8, Failure> {
        Ok(check(ok)? + 1)
    }
    #[memoize]
    fn standard(ok: bool) -> io::Result<u8> {
        check(ok).map_err(|_| io::Error::other("failed"))
    }
    #[memoize]
    fn aliased(ok: bool) -> Outcome<u8> {
        check(ok)
    }
    #[memoize]
    fn cloneable(ok: bool) -> Disguised {
        check(ok).map_err(|_| String::new())
    }
    #[memoize(result)]
    fn generic<T: From<u8> + Clone + Send + Sync + 'static>(ok: bool) -> Outcome<T> {
        check(ok).map(T::from)
    }
    struct Type;
    impl Type {
        #[memoize(skip(self))]
        fn method(&self, ok: bool) -> Disguised {
            _ = self;
            check(ok).map_err(|_| String::new())
        }
    }
    caches_only_ok(plain);
    caches_only_ok(standard);
    caches_only_ok(aliased);
    caches_only_ok(cloneable);
    caches_only_ok(generic::<u64>);
    caches_only_ok(|ok| Type.method(ok));
    assert_eq!(aliased::cache().get(&true), Some(1));
}

#[test]
fn early_returns_question_marks_and_coercions_work() {
    macro_rules! both {
        ($name:ident, $helpers:literal, $($async:ident)?) => {
            #[memoize(helpers = $helpers)]
            $($async)? fn $name(text: &str) -> Result<&'static [u8], Box<dyn Error>> {
                if text.is_empty() {
                    return Err(Box::new(std::fmt::Error));
                }
                if text.parse::<u8>()? == 0 {
                    return Ok(&[]);
                }
                Ok(&[1, 2])
            }
        };
    }
    both!(with_helpers, true,);
    both!(alone, false,);
    both!(async_with_helpers, true, async);
    both!(async_alone, false, async);
    for (text, expected) in [("", None), ("x", None), ("0", Some(0)), ("1", Some(2))] {
        let results = [
            with_helpers(text),
            alone(text),
            block_on(async_with_helpers(text)),
            block_on(async_alone(text)),
        ];
        assert_eq!(results.map(|result| result.ok().map(<[u8]>::len)), [expected; 4]);
    }
}

#[test]
fn an_error_may_borrow() {
    #[memoize]
    fn number(text: &str) -> Result<u8, &str> {
        text.parse().map_err(|_| text)
    }
    assert_eq!((number("1"), number(&String::from("x"))), (Ok(1), Err("x")));
}

#[test]
fn a_type_merely_named_result_is_a_value() {
    #[derive(Clone, Debug, PartialEq)]
    struct Result(u64);
    #[memoize]
    fn search() -> Result {
        Result(run())
    }
    assert_eq!([search(), search()], [Result(1), Result(1)]);
}

#[test]
fn errors_are_cached_on_request() {
    #[memoize(result = false)]
    fn failing() -> Result<(), u64> {
        Err(run())
    }
    assert_eq!([failing(), failing()], [Err(1), Err(1)]);
}

#[test]
fn none_is_cached_unless_a_condition_says_otherwise() {
    #[memoize]
    fn always(n: u8) -> Option<u8> {
        run();
        n.checked_sub(1)
    }
    #[memoize(cache_if = Option::is_some)]
    fn if_some(n: u8) -> Option<u8> {
        run();
        n.checked_sub(1)
    }
    #[memoize(cache_if = |text| !text.is_empty())]
    async fn if_not_empty(n: usize) -> io::Result<String> {
        run();
        yield_now().await;
        Ok("x".repeat(n))
    }
    assert_eq!(runs(|| [0, 0, 1, 1].map(always)), 2);
    assert_eq!(runs(|| [0, 0, 1, 1].map(if_some)), 3);
    assert_eq!(runs(|| [0, 0, 1, 1].map(|n| block_on(if_not_empty(n)))), 3);
}

#[test]
fn a_result_that_only_an_instantiation_reveals_is_never_cached() {
    trait Job {
        type Out: Clone + Send + Sync + 'static;
        fn go() -> Self::Out;
    }
    impl Job for () {
        type Out = Result<(), u64>;
        fn go() -> Self::Out {
            Err(run())
        }
    }
    #[memoize]
    fn job<J: Job>() -> J::Out {
        J::go()
    }
    assert_eq!([job::<()>(), job::<()>()], [Err(1), Err(2)]);
}
