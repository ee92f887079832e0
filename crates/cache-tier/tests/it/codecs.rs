//! A value comes back the same, or is refused.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;

use cache_tier::Codec;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

const CODECS: &[Codec] = &[
    Codec::MessagePack,
    #[cfg(feature = "json")]
    Codec::Json,
    #[cfg(feature = "bincode")]
    Codec::Bincode,
];

/// Compares debug text, in which NaN equals itself.
fn is_faithful<T: Serialize + DeserializeOwned + Debug>(codec: Codec, value: &T) -> bool {
    let Ok(bytes) = codec.encode(value) else { return false };
    assert_eq!(
        format!("{:?}", Codec::decode::<T>(&bytes).unwrap()),
        format!("{value:?}"),
        "{codec:?}"
    );
    true
}

#[derive(Serialize, Deserialize, Debug)]
enum Tree {
    Leaf,
    Node(Box<Tree>),
}

#[test]
fn the_default_keeps_what_json_and_bincode_cannot() {
    #[derive(Serialize, Deserialize, Debug)]
    #[serde(tag = "kind")]
    enum Tagged {
        Host {
            #[serde(flatten)]
            addresses: BTreeMap<String, IpAddr>,
        },
    }
    let addresses = [("home".into(), [127, 0, 0, 1].into())].into();
    let value =
        (f64::NAN, -0.0, u128::MAX, BTreeMap::from([((1, 2), 'é')]), Tagged::Host { addresses });
    assert!(is_faithful(Codec::default(), &value));
}

#[test]
fn no_codec_changes_a_value() {
    for &codec in CODECS {
        assert!(is_faithful(
            codec,
            &("x".repeat(10_000), 0.1 + 0.2, Some(vec![None, Some(1)]), ())
        ));
        is_faithful(codec, &Some(None::<u8>));
        is_faithful(codec, &vec![Some(())]);
        is_faithful(codec, &Some(f32::INFINITY));
    }
}

#[test]
fn what_is_too_deep_to_read_is_not_written() {
    let tree = |depth| (0..depth).fold(Tree::Leaf, |tree, _| Tree::Node(tree.into()));
    let mut lists = vec![0xc1, 1];
    lists.resize(100_000, 0x91);
    for &codec in CODECS {
        assert!(is_faithful(codec, &tree(100)));
        assert!(codec.encode(&tree(101)).unwrap_err().to_string().contains("more than 100 deep"));
    }
    let variants = [&[0xc1, 1][..], &b"\x81\xa4Node".repeat(100_000)].concat();
    let options = (0..5_000).fold(vec![0xc0], |inner, _| {
        [&[0xc9][..], &(inner.len() as u32).to_be_bytes(), &[1], &inner].concat()
    });
    let errors = [
        Codec::decode::<IgnoredAny>(&lists).unwrap_err(),
        Codec::decode::<Tree>(&variants).unwrap_err(),
        Codec::decode::<serde_json::Value>(&[&[0xc1, 5][..], &options].concat()).unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().contains("depth limit exceeded"), "{error}");
    }
}

#[test]
fn marked_options_have_their_own_number_and_read_without_their_type() {
    const STORED: &[u8] = b"\xc1\x05\x93\xd4\x01\xc0\xd5\x01\xa1a\xc0";
    let value = (Some(()), Some("a".to_owned()), None::<u8>);
    assert_eq!(Codec::default().encode(&value).unwrap(), STORED);
    assert_eq!(Codec::decode(STORED), Ok(value));
    assert_eq!(Codec::decode(STORED), Ok(serde_json::json!([null, "a", null])));
    assert_eq!(Codec::default().encode(&Some(vec![None::<u8>])).unwrap()[1], 1);
}

#[test]
fn no_error_quotes_data() {
    #[derive(Debug)]
    struct Quoting(String);
    impl Serialize for Quoting {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom(&self.0))
        }
    }
    impl<'de> Deserialize<'de> for Quoting {
        fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            let text = String::deserialize(from)?;
            Err(serde::de::Error::invalid_value(serde::de::Unexpected::Str(&text), &&*text))
        }
    }
    #[derive(Debug, Deserialize)]
    struct Open {}
    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Closed {}

    for &codec in CODECS {
        let text = codec.encode("secret, expected secret").unwrap();
        let map = codec.encode(&BTreeMap::from([("secret", 1)])).unwrap();
        let errors = [
            codec.encode(&Quoting("secret".into())).unwrap_err(),
            Codec::decode::<Quoting>(&text).unwrap_err(),
            Codec::decode::<u8>(&text).unwrap_err(),
            Codec::decode::<Tree>(&text).unwrap_err(),
            Codec::decode::<u8>(&codec.encode(&424_242).unwrap()).unwrap_err(),
            Codec::decode::<Open>(&map).unwrap_err(),
            Codec::decode::<Closed>(&map).unwrap_err(),
        ];
        for text in errors.map(|error| format!("{error} {error:?}")) {
            assert!(!text.contains("secret") && !text.contains("4242"), "{text}");
        }
    }
    let error = Codec::decode::<String>(&Codec::default().encode(&7).unwrap()).unwrap_err();
    assert!(error.to_string().ends_with("invalid type: integer, expected a string"), "{error}");
}

#[test]
fn a_changed_type_is_an_error_that_names_the_change() {
    #[derive(Serialize, Deserialize, Debug)]
    struct Both<A> {
        a: A,
        b: u8,
    }
    #[derive(Serialize, Deserialize, Debug)]
    struct One {
        a: u8,
    }
    let both = Codec::default().encode(&Both { a: 1, b: 2 }).unwrap();
    let one = Codec::default().encode(&One { a: 1 }).unwrap();
    let errors = [
        (Codec::decode::<One>(&both).unwrap_err(), "unknown field in `One`"),
        (Codec::decode::<Both<u8>>(&one).unwrap_err(), "missing field `b`"),
        (Codec::decode::<Both<String>>(&both).unwrap_err(), "Both<alloc::string::String>"),
        (Codec::decode::<One>(&[&one[..], &[0]].concat()).unwrap_err(), "1 bytes are left over"),
        (Codec::decode::<u8>(b"7").unwrap_err(), "raw bytes"),
        (Codec::decode::<u8>(&[0xc1, 9]).unwrap_err(), "codec 9"),
    ];
    for (error, expected) in errors {
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn a_length_that_lies_is_an_error() {
    let huge =
        [&[0xc1, 1, 0xdb, 0xff, 0xff, 0xff, 0xff][..], &[0xc1, 3, 0xfd, 0, 0, 0, 0, 0, 0, 0, 0x7f]];
    for bytes in huge {
        assert!(
            Codec::decode::<String>(bytes).is_err() && Codec::decode::<Vec<u64>>(bytes).is_err()
        );
    }
}

#[test]
fn a_field_that_is_parsed_from_borrowed_text_reads_back() {
    fn uppercase<'de, D: serde::Deserializer<'de>>(from: D) -> Result<String, D::Error> {
        <&str>::deserialize(from).map(str::to_uppercase)
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Country(#[serde(deserialize_with = "uppercase")] String);

    let stored = Codec::default().encode(&Country("NZ".into())).unwrap();
    assert_eq!(Codec::decode::<Country>(&stored).unwrap(), Country("NZ".into()));
}

#[test]
fn an_untagged_variant_that_wants_borrowed_text_does_not_capture_a_stored_string() {
    fn length<'de, D: serde::Deserializer<'de>>(from: D) -> Result<usize, D::Error> {
        <&str>::deserialize(from).map(str::len)
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Field {
        Length(#[serde(deserialize_with = "length")] usize),
        Name(String),
    }
    let stored = Codec::default().encode(&Field::Name("ab".into())).unwrap();
    assert_eq!(Codec::decode::<Field>(&stored).unwrap(), Field::Name("ab".into()));
    let beside_a_list = (Field::Name("ab".into()), vec![7_u8; 1_024]);
    assert_eq!(Codec::decode(&Codec::default().encode(&beside_a_list).unwrap()), Ok(beside_a_list));
}
