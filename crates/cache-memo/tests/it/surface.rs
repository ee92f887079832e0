//! The expansion is quiet and hygienic, and keeps what the user wrote.

#![deny(missing_docs, warnings)]

use cache_memo::memoize;

/// Doubles `n`.
#[memoize]
#[must_use]
#[inline]
pub fn documented(n: u8) -> u8 {
    n * 2
}

/// Parses `text`.
///
/// # Errors
///
/// If it is no number.
#[memoize]
pub fn fallible(text: &str) -> Result<u8, std::num::ParseIntError> {
    text.parse()
}

/// The lint levels apply to the body, wherever it ends up.
#[memoize]
#[expect(unused_variables, non_snake_case)]
#[must_use]
pub fn Sloppy(Unused: u8) -> u8 {
    #![allow(unused_mut)]
    let mut never_changed = 1;
    never_changed * 2 - 1
}

#[memoize]
#[allow(unsafe_code)]
unsafe fn r#unsafe(r#in: u8) -> u8 {
    r#in
}

/// Names that a careless expansion would use or capture.
#[allow(dead_code, non_upper_case_globals)]
mod hostile {
    const SITE: usize = 3;
    const cache: () = ();
    const key: () = ();
    struct Ok;
    struct Option;
    struct Box;
    mod std {}
    mod core {}

    #[cache_memo::memoize(max_entries = SITE, crate = ::cache_memo)]
    pub(super) fn clash(shape: u8, miss: u8, (hit, _): (u8, u8), argument2: u8) -> u8 {
        shape + miss + hit + argument2
    }
}

#[test]
#[allow(unsafe_code)]
fn they_all_work() {
    assert_eq!((documented(2), fallible("3"), Sloppy(0)), (4, Ok(3), 1));
    assert_eq!(
        (hostile::clash(1, 2, (3, 0), 4), hostile::clash::cache().max_entries()),
        (10, Some(3))
    );
    // SAFETY: it has no conditions.
    assert_eq!(unsafe { (r#unsafe(1), r#unsafe::refresh(2)) }, (1, 2));
}

#[test]
fn a_body_may_define_a_type_with_its_own_self() {
    #[memoize]
    fn local() -> u8 {
        struct Local(u8);
        impl Local {
            const ONE: Self = Self(1);
        }
        Local::ONE.0
    }
    assert_eq!((local(), local::cache().len()), (1, 1));
}

#[test]
fn fragments_of_an_enclosing_macro_keep_their_meaning() {
    macro_rules! define {
        ($factor:expr, $text:ty) => {
            #[memoize(max_entries = 2 * $factor)]
            fn scaled(n: usize, text: $text, cow: std::borrow::Cow<str>) -> String {
                format!("{text}{}{}", cow.into_owned(), n * $factor)
            }
        };
    }
    define!(1 + 2, &str);
    assert_eq!(
        (scaled(10, "a", "b".into()), scaled::cache().max_entries()),
        ("ab30".into(), Some(6))
    );
}
