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
    let before = Codec::default()
        .encode(&Before { kept: 1, derived: 2, removed: [((1, 2), "Now")].into() })
        .unwrap();
    assert!(
        Codec::decode_own::<Now>(&before)
            .unwrap_err()
            .to_string()
            .ends_with("`derived`, `removed`")
    );
}
