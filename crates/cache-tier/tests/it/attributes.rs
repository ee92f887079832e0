//! What a codec accepts comes back equal, under each of serde's attributes.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use cache_tier::Codec;
use fastrand::Rng;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename = "renamed", rename_all = "camelCase")]
struct Tagged {
    first_name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    child: Option<Box<Tagged>>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Internal {
    Unit,
    Fields { number: i64 },
    Wrapped(Tagged),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "t", content = "c")]
enum Adjacent {
    Pair(u8, char),
    Fields { tagged: Tagged },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(u64),
    Text(String),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flattened {
    untagged: Untagged,
    #[serde(flatten)]
    rest: BTreeMap<String, i32>,
}

fn round_trip<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: &T) {
    for codec in [
        Codec::MessagePack,
        #[cfg(feature = "json")]
        Codec::Json,
    ] {
        assert_eq!(
            Codec::decode::<T>(&codec.encode(value).unwrap()).as_ref(),
            Ok(value),
            "{codec:?}"
        );
    }
}

fn text(rng: &mut Rng) -> String {
    (0..rng.usize(..6)).map(|_| rng.char(..)).collect()
}

fn tagged(rng: &mut Rng) -> Tagged {
    Tagged { first_name: text(rng), child: rng.bool().then(|| tagged(rng).into()) }
}

#[test]
fn values_with_attributes_and_those_of_std_come_back_equal() {
    let rng = &mut Rng::with_seed(1);
    for _ in 0..200 {
        round_trip(&vec![tagged(rng)]);
        round_trip(&[
            Internal::Unit,
            Internal::Fields { number: rng.i64(..) },
            Internal::Wrapped(tagged(rng)),
        ]);
        round_trip(&(
            Adjacent::Pair(rng.u8(..), rng.char(..)),
            Adjacent::Fields { tagged: tagged(rng) },
        ));
        let untagged =
            if rng.bool() { Untagged::Number(rng.u64(..)) } else { Untagged::Text(text(rng)) };
        round_trip(&Flattened { untagged, rest: [(text(rng), rng.i32(..))].into() });
        let (time, address) =
            (Duration::from_nanos(rng.u64(..)), IpAddr::from(rng.u128(..).to_le_bytes()));
        round_trip(&(
            time,
            address,
            PathBuf::from(text(rng)),
            rng.u8(..)..rng.u8(..),
            rng.i128(..),
            rng.f64(),
        ));
        round_trip(&BTreeMap::from([(rng.u32(..), Ok::<_, ()>(tagged(rng)))]));
    }
}

#[test]
fn a_field_that_is_only_written_is_told_from_one_that_was_removed() {
    #[derive(Serialize)]
    struct Before {
        kept: u8,
        derived: u8,
        removed: BTreeMap<(u8, u8), &'static str>,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Now {
        kept: u8,
        #[serde(skip_deserializing)]
        derived: u8,
    }
    let now = Codec::default().encode(&Now { kept: 1, derived: 2 }).unwrap();
    assert_eq!(Codec::decode_own(&now), Ok(Now { kept: 1, derived: 0 }));
    assert_eq!(Codec::decode(&now), Ok(Now { kept: 1, derived: 0 }));
    let before = Before { kept: 1, derived: 2, removed: [((1, 2), "Now")].into() };
    let before = Codec::default().encode(&before).unwrap();
    let error = Codec::decode_own::<Now>(&before).unwrap_err().to_string();
    assert!(error.contains("unknown field in `Now`"), "{error}");
}

#[test]
fn a_written_field_that_fits_in_padding_is_read_by_those_who_can_encode() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Padded {
        wide: u64,
        narrow: u8,
        #[serde(skip_deserializing)]
        derived: u8,
    }
    let value = || Padded { wide: 1, narrow: 2, derived: 0 };
    let bytes = Codec::default().encode(&value()).unwrap();
    assert_eq!(Codec::decode_own(&bytes), Ok(value()));
    assert_eq!(Codec::decode_ignoring_unknown_fields(&bytes), Ok(value()));
}

#[test]
fn padding_does_not_excuse_an_unknown_field() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[repr(C)]
    struct Roomy {
        first: u8,
        wide: u64,
        last: u8,
    }
    #[derive(Default, Serialize)]
    struct Before {
        first: u8,
        wide: u64,
        removed: u8,
        last: u8,
    }
    let stored = Codec::default().encode(&Before::default()).unwrap();
    for read in [Codec::decode::<Roomy>, Codec::decode_own] {
        let error = read(&stored).unwrap_err().to_string();
        assert!(error.contains("unknown field in `Roomy`"), "{error}");
    }
}

#[test]
fn a_some_around_nothing_comes_back_wherever_it_is() {
    use serde_json::{Value, json};

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Wrapper(Option<u128>);
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Patch {
        #[expect(clippy::option_option, reason = "it is what is tested")]
        name: Option<Option<String>>,
        body: Option<Value>,
        #[serde(flatten)]
        rest: BTreeMap<String, Option<()>>,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Change {
        Patch(Patch),
    }
    fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
        assert_eq!(Codec::decode(&Codec::default().encode_own(&value).unwrap()), Ok(value));
    }
    check(Some(Value::Null));
    check(Some(()));
    check(vec![None, Some(None), Some(Some(None)), Some(Some(Some(())))]);
    check((Some(Wrapper(None)), Some(Wrapper(Some(u128::MAX))), Some(Ok::<_, ()>((1, 2)))));
    check((Some(()), Some(vec![200_u8; 2_000]), Some(Blob(vec![1; 2_000])), Some(Duration::MAX)));
    check(BTreeMap::from([(None, 1), (Some(None), 2), (Some(Some(3)), 3)]));
    for name in [None, Some(None), Some(Some("a".to_owned()))] {
        for body in [None, Some(Value::Null), Some(json!({ "a": [null] }))] {
            let rest = [("some".into(), Some(())), ("none".into(), None)].into();
            check(Change::Patch(Patch { name: name.clone(), body, rest }));
        }
    }
}

/// As `serde_bytes` has it, but it reads nothing else.
#[derive(Debug, PartialEq)]
struct Blob(Vec<u8>);

impl Serialize for Blob {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Bytes;
        impl serde::de::Visitor<'_> for Bytes {
            type Value = Blob;
            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("bytes")
            }
            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Blob, E> {
                Ok(Blob(bytes.into()))
            }
        }
        from.deserialize_bytes(Bytes)
    }
}

#[test]
fn long_lists_of_bytes_take_their_own_size_and_stay_lists() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Body {
        Blob(Blob),
        List(Vec<u8>),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Reply {
        Found { list: Body, blob: Body, queue: std::collections::VecDeque<u8> },
    }
    let rng = &mut Rng::with_seed(2);
    for length in [0, 1, 1_023, 1_024, 1_025, 70_000] {
        let mut bytes = || (0..length).map(|_| rng.u8(..)).collect::<Vec<_>>();
        let (list, blob) = (Body::List(bytes()), Body::Blob(Blob(bytes())));
        let value = (
            Reply::Found { list, blob, queue: bytes().into() },
            Some(vec![200_u8; 2_000]),
            u128::MAX,
        );
        let encoded = Codec::default().encode(&value).unwrap();
        assert_eq!(Codec::decode(&encoded), Ok(value));
        assert!(length < 1_024 || encoded.len() < 3 * length + 2_100, "{}", encoded.len());
    }
    assert_eq!(Codec::default().encode(&vec![200_u8; 1_023]).unwrap()[1], 1);
}

#[test]
fn the_collections_and_wrappers_of_std_come_back_equal() {
    use std::collections::{BTreeSet, HashMap, LinkedList};
    use std::num::{NonZeroI128, Wrapping};
    use std::ops::Bound;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Unit;
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind", deny_unknown_fields)]
    enum Buffered {
        All {
            unit: Unit,
            nothing: (),
            address: std::net::SocketAddr,
            bound: Bound<char>,
            single: f32,
        },
        Wrapped(Unit),
        #[serde(untagged)]
        Other(Vec<Unit>),
    }
    let rng = &mut Rng::with_seed(3);
    for _ in 0..200 {
        let (address, bound) =
            ((rng.u32(..).to_le_bytes(), rng.u16(..)).into(), Bound::Excluded(rng.char(..)));
        round_trip(&Buffered::All { unit: Unit, nothing: (), address, bound, single: rng.f32() });
        round_trip(&(Buffered::Wrapped(Unit), Buffered::Other(vec![Unit]), Unit));
        round_trip(&(
            BTreeSet::from([text(rng)]),
            LinkedList::from([rng.i8(..)]),
            [rng.u8(..); 32],
        ));
        round_trip(&HashMap::from([(rng.i128(..), NonZeroI128::new(rng.i128(..)))]));
        round_trip(&(
            Wrapping(rng.u16(..)),
            std::cmp::Reverse(rng.bool()),
            rng.u8(..)..=rng.u8(..),
        ));
        let time = std::time::UNIX_EPOCH + Duration::from_nanos(rng.u64(..));
        round_trip(&(
            time,
            std::ffi::OsString::from(text(rng)),
            std::ffi::CString::new(text(rng)).ok(),
        ));
    }
}

#[test]
fn raw_json_comes_back_as_it_was() {
    use serde_json::value::RawValue;
    let raw = RawValue::from_string("[1.50, {}]".into()).unwrap();
    let decoded: Box<RawValue> = Codec::decode(&Codec::default().encode(&raw).unwrap()).unwrap();
    assert_eq!(decoded.get(), raw.get());
}

#[test]
fn a_long_list_of_bytes_is_not_taken_for_another_shape() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct Point {
        x: u32,
    }
    #[derive(Debug, Deserialize, PartialEq)]
    enum Outcome {
        Ok(u32, u32),
        Err { x: u32 },
    }
    let (list, codec) = (vec![7_u8; 2_000], Codec::default());
    let bytes = codec.encode(&list).unwrap();
    assert!(
        Codec::decode::<(u32, u32)>(&bytes).is_err() && Codec::decode::<Point>(&bytes).is_err()
    );
    assert!(Codec::decode::<Vec<u8>>(&[&bytes[..], &[0xc0]].concat()).is_err());
    assert_eq!(Codec::decode(&bytes), Ok(vec![7_u16; 2_000]));
    for variant in [Ok(&list), Err(&list)] {
        assert!(Codec::decode::<Outcome>(&codec.encode(&variant).unwrap()).is_err());
    }
    let mixed =
        codec.encode(&(&list, Blob(list.clone()), Blob(vec![1]), Ok::<_, ()>((1, 2)))).unwrap();
    assert_eq!(Codec::decode(&mixed), Ok((list.clone(), list, vec![1_u8], Outcome::Ok(1, 2))));
}
