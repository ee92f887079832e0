//! One cache per instantiation.

use std::any::type_name;
use std::fmt::Debug;
use std::hash::Hash;
use std::marker::PhantomData;
use std::str::FromStr;

use cache_memo::memoize;

use crate::{run, runs};

#[test]
fn arguments_of_different_types_never_share_an_entry() {
    #[memoize]
    fn describe<T>(value: &T) -> String
    where
        T: Debug + Hash + Eq + Clone + Send + Sync + 'static,
    {
        run();
        format!("{value:?}: {}", type_name::<T>())
    }
    let both = || assert_eq!([describe(&1_u8), describe(&1_i8)], ["1: u8", "1: i8"]);
    assert_eq!((runs(both), runs(both)), (2, 0));
    assert!(describe::invalidate(&1_u8));
    assert_eq!((describe::cache::<u8>().len(), describe::cache::<i8>().len()), (0, 1));
}

#[test]
fn parameters_that_are_in_neither_key_nor_value_still_count() {
    #[memoize]
    fn describe<T: ?Sized, const FLAG: bool>() -> String {
        format!("{} {FLAG}", type_name::<T>())
    }
    let results = [describe::<str, true>(), describe::<str, false>(), describe::<u8, true>()];
    assert_eq!(results, ["str true", "str false", "u8 true"]);
}

#[test]
fn the_result_may_be_generic() {
    #[memoize]
    fn parse<T: FromStr + Clone + Send + Sync + 'static>(text: &str) -> Result<T, T::Err> {
        text.parse()
    }
    assert_eq!((parse("300"), parse::<u8>("300").is_err()), (Ok(300_u16), true));
    assert_eq!((parse::cache::<u16>().get("300"), parse::cache::<u8>().len()), (Some(300), 0));
}

#[test]
fn the_parameters_of_the_impl_count() {
    struct Wrapper<'a, T>(PhantomData<&'a T>);
    impl<T> Wrapper<'_, T> {
        #[memoize(associated)]
        fn name() -> &'static str {
            type_name::<T>()
        }
    }
    assert_eq!([Wrapper::<u8>::name(), Wrapper::<i8>::name()], ["u8", "i8"]);
}
