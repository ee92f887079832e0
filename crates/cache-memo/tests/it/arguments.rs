//! What makes a key.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::path::Path;

use cache_memo::memoize;

use crate::{run, runs};

#[test]
fn borrowed_and_pattern_arguments_hit_on_equal_values() {
    #[memoize]
    fn describe(
        text: &str,
        list: &[u8],
        maybe: Option<&String>,
        mut n: u32,
        (a, b): (u32, u32),
    ) -> String {
        run();
        n += a * b;
        format!("{text} {list:?} {maybe:?} {n}")
    }
    let call = |text: &str, list: &[u8], maybe: Option<&str>, n, pair| {
        let (text, list, maybe) = (text.to_owned(), list.to_vec(), maybe.map(String::from));
        describe(&text, &list, maybe.as_ref(), n, pair)
    };
    let all = || {
        assert_eq!(call("a", &[1], Some("x"), 1, (2, 3)), "a [1] Some(\"x\") 7");
        call("b", &[1], Some("x"), 1, (2, 3));
        call("a", &[2], Some("x"), 1, (2, 3));
        call("a", &[1], None, 1, (2, 3));
        call("a", &[1], Some("x"), 2, (2, 3));
        call("a", &[1], Some("x"), 1, (3, 2));
    };
    assert_eq!((runs(all), runs(all)), (6, 0));
}

#[test]
fn nested_borrows_are_stored_owned_and_found_again() {
    #[memoize]
    #[allow(
        clippy::needless_pass_by_value,
        clippy::ref_option_ref,
        clippy::trivially_copy_pass_by_ref
    )]
    fn nested<'a>(
        words: &[&'a str],
        pairs: Vec<(&'a str, u8)>,
        array: [&Path; 1],
        cow: Cow<'_, str>,
        twice: &&Option<&[u8]>,
    ) -> usize {
        run();
        words.len() + pairs.len() + array.len() + cow.len() + twice.iter().len()
    }
    let call = |words, cow| nested(words, vec![("k", 1)], [Path::new("p")], cow, &&Some(&[1]));
    assert_eq!(
        runs(|| [call(&["a", "b"], "c".into()), call(&["a", "b"], String::from("c").into())]),
        1
    );
    assert_eq!(runs(|| [call(&["ab"], "c".into()), call(&["a"], "c".into())]), 2);

    let key: (Vec<String>, _, _, String, Option<Vec<u8>>) =
        nested::cache_key(&["a"], vec![("k", 1)], [Path::new("p")], "c".into(), &&Some(&[1]));
    assert!(nested::cache().contains_key(&key));
}

#[test]
fn a_hit_copies_no_argument() {
    #[derive(Hash, PartialEq, Eq)]
    struct Dear(u8);
    impl Clone for Dear {
        fn clone(&self) -> Self {
            run();
            Self(self.0)
        }
    }
    #[memoize]
    fn sum(one: &Dear, owned: Dear, maybe: Option<&Dear>, list: &[&Dear]) -> u8 {
        let Dear(owned) = { owned };
        one.0 + owned + maybe.map_or(0, |dear| dear.0) + list[0].0
    }
    let call = || assert_eq!(sum(&Dear(1), Dear(2), Some(&Dear(3)), &[&Dear(4)]), 10);
    assert_ne!(runs(call), 0);
    assert_eq!(runs(call), 0);
}

#[test]
fn arguments_that_hash_alike_stay_apart() {
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Colliding(i8);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    #[memoize]
    fn identity(n: Colliding) -> i8 {
        n.0
    }
    assert_eq!([-1, -2, -1].map(|n| identity(Colliding(n))), [-1, -2, -1]);
}

#[test]
fn no_argument_and_no_result_work() {
    #[memoize]
    fn once() {
        run();
    }
    assert_eq!(runs(|| [once(), once()]), 1);
}

#[test]
fn patterns_work_without_helpers_too() {
    struct Point(u8, u8);
    #[memoize(helpers = false, key: u8 = n)]
    fn sum(Point(x, y): Point, &z: &u8, _: f32, mut n: u8) -> u8 {
        n += x + y;
        n + z
    }
    assert_eq!((sum(Point(1, 2), &3, 0.0, 4), sum(Point(0, 0), &0, 0.0, 4)), (10, 10));
}

#[test]
fn skipped_arguments_need_no_bounds_and_do_not_count() {
    #[memoize(skip(log, scale))]
    fn scaled(log: &mut Vec<u8>, n: u8, scale: impl Fn(u8) -> u8) -> u8 {
        log.push(n);
        scale(n)
    }
    let mut log = Vec::new();
    assert_eq!((scaled(&mut log, 1, |n| n * 2), scaled(&mut log, 1, |n| n * 3)), (2, 2));
    assert_eq!((log, scaled::invalidate(1)), (vec![1], true));
}

#[test]
fn a_custom_key_replaces_the_arguments() {
    #[memoize(key: (String, u64) = (name.to_lowercase(), ratio.to_bits()))]
    fn owned(name: &str, ratio: f64) -> String {
        format!("{name}{ratio}")
    }
    #[memoize(key: &str = name.trim())]
    fn borrowed(name: &str) -> usize {
        name.len()
    }
    assert_eq!([owned("A", 0.5), owned("a", 0.5), owned("a", 1.5)], ["A0.5", "A0.5", "a1.5"]);
    assert_eq!((borrowed(" a "), borrowed("a"), borrowed::cache_key(" b")), (3, 3, "b".into()));
}
