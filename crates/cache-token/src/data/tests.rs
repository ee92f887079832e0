//! What is accepted as JSON comes back equal.

use std::collections::BTreeMap;
use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Data, from_text, to_text};

#[track_caller]
fn assert_comes_back<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: &T) {
    for strict in [false, true] {
        assert_eq!(from_text(&to_text(value).unwrap(), strict).as_ref(), Ok(value));
    }
}

#[test]
fn ordinary_values_come_back_beside_an_infinity() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Unit;
    let keyed = BTreeMap::from([(1_u8, 'a')]);
    assert_comes_back(&(f64::INFINITY, Unit, 0.1_f32, Some(1), keyed, vec![200_u8; 2_000]));
}

#[test]
fn integers_beyond_64_bits_are_not_rounded() {
    let long = [i128::from(u64::MAX) + 1, i128::from(i64::MIN) - 1, i128::MAX];
    for padding in 0..20 {
        for integer in long {
            assert_comes_back(&(" ".repeat(padding), Data::Integer(integer), 1e300, integer));
        }
    }
    assert_comes_back(&Data::BigInteger(u128::MAX.to_string()));
}

#[test]
fn a_some_around_null_is_refused() {
    for error in [to_text(&Some(())), to_text(&(f64::NAN, Some(Data::Null)))] {
        let error = error.unwrap_err().to_string();
        assert!(error.contains("JSON would read back as `None`"), "{error}");
    }
}

#[test]
fn a_value_with_marked_options_can_be_shown() {
    let stored = cache_tier::Codec::default().encode(&(Some(()), Some(1))).unwrap();
    let shown = Data::Array(vec![Data::Null, Data::Integer(1)]);
    assert_eq!(cache_tier::Codec::decode(&stored), Ok(shown));
}

#[test]
fn no_error_quotes_data() {
    let errors = [
        from_text::<u8>(br#""secret""#, true).unwrap_err(),
        from_text::<(f64, u8)>(br#"[NaN, "secret"]"#, false).unwrap_err(),
        Data::from_json("[secret]").unwrap_err(),
    ];
    for text in errors.map(|error| format!("{error} {error:?}")) {
        assert!(!text.contains("secret"), "{text}");
    }
}
