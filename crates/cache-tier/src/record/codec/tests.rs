//! A value is read only as a type of the shape that wrote it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Codec, CodecError};

const SELF_DESCRIBING: &[Codec] = &[
    Codec::MessagePack,
    #[cfg(feature = "json")]
    Codec::Json,
];

fn codecs() -> impl Iterator<Item = Codec> {
    SELF_DESCRIBING.iter().copied().chain([
        #[cfg(feature = "bincode")]
        Codec::Bincode,
    ])
}

trait Value: Serialize + DeserializeOwned + Debug + PartialEq {}

impl<T: Serialize + DeserializeOwned + Debug + PartialEq> Value for T {}

fn read_as<New: Value>(codec: Codec, old: &impl Value) -> Result<New, CodecError> {
    let (bytes, shape) = codec.encode_with_shape(old).unwrap();
    Codec::decode_with_shape(&bytes, shape)
}

#[track_caller]
fn assert_not_read_as<New: Value, Old: Value>(codecs: impl IntoIterator<Item = Codec>, old: &Old) {
    for codec in codecs {
        assert_eq!(read_as::<Old>(codec, old).as_ref(), Ok(old), "{codec:?}");
        let new = read_as::<New>(codec, old);
        assert!(matches!(new, Err(CodecError::Decode { .. })), "{codec:?}: {new:?}");
    }
}

macro_rules! values {
    ($($item:item)*) => {$(
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        $item
    )*};
}

values! {
    struct Lines(usize);
    struct Words(usize);
    struct One { a: u8 }
    struct Two { a: u8, b: Option<u8> }
    struct Sparse { a: u8, #[serde(default, skip_serializing_if = "Option::is_none")] b: Option<u8> }
    struct Point { x: u8, y: u8 }
    struct Swapped { y: u8, x: u8 }
    enum Light { Red, Green }
    enum Reordered { Green, Red }
    #[serde(untagged)]
    enum Number { Float(f64), Integer(u64) }
}

#[test]
fn a_changed_type_is_not_read() {
    assert_not_read_as::<Option<usize>, _>(codecs(), &0_usize);
    assert_not_read_as::<usize, _>(codecs(), &Some(7_usize));
    assert_not_read_as::<f64, _>(codecs(), &7_u64);
    assert_not_read_as::<u32, _>(codecs(), &7_u64);
    assert_not_read_as::<f32, _>(codecs(), &0.1_f64);
    assert_not_read_as::<Lines, _>(codecs(), &7_usize);
    assert_not_read_as::<Lines, _>(codecs(), &Words(7));
    assert_not_read_as::<Duration, _>(codecs(), &(7_u64, 0_u32));
    assert_not_read_as::<Two, _>(codecs(), &One { a: 1 });
    assert_not_read_as::<Sparse, _>(codecs(), &One { a: 1 });
    assert_not_read_as::<One, _>(codecs(), &Two { a: 1, b: None });
    assert_not_read_as::<Vec<u16>, _>(codecs(), &vec![7_u8; 2_000]);
    assert_not_read_as::<HashSet<u8>, _>(codecs(), &vec![7_u8, 7]);
    assert_not_read_as::<HashMap<u8, Vec<Two>>, _>(
        codecs(),
        &HashMap::from([(1_u8, vec![One { a: 1 }])]),
    );
}

#[test]
fn a_renamed_field_beside_a_flattened_one_is_not_read() {
    values! {
        struct Old { cents: u8, #[serde(flatten)] rest: One }
        struct New { #[serde(default)] dollars: u8, #[serde(flatten)] rest: One }
    }
    assert_not_read_as::<New, _>(SELF_DESCRIBING.to_vec(), &Old { cents: 7, rest: One { a: 1 } });
}

#[test]
fn a_new_name_or_order_is_read_where_it_changes_no_value() {
    for &codec in SELF_DESCRIBING {
        assert_eq!(read_as(codec, &Point { x: 1, y: 2 }), Ok(Swapped { x: 1, y: 2 }));
        assert_eq!(read_as(codec, &Light::Red), Ok(Reordered::Red));
    }
    #[cfg(feature = "bincode")]
    {
        assert_not_read_as::<Swapped, _>([Codec::Bincode], &Point { x: 1, y: 2 });
        assert_not_read_as::<Reordered, _>([Codec::Bincode], &Light::Red);
    }
}

#[test]
fn the_order_of_a_map_or_a_set_does_not_count() {
    let item = |number: u8| (number % 3 == 0).then_some(number);
    let map: HashMap<_, _> = (0..200).map(|number| (number, item(number))).collect();
    let set: HashSet<_> = map.clone().into_iter().collect();
    for codec in codecs() {
        assert_eq!(read_as(codec, &map), Ok(map.clone().into_iter().collect::<BTreeMap<_, _>>()));
        assert_eq!(read_as(codec, &set), Ok(set.clone()));
    }
}

#[test]
fn a_list_of_bytes_has_the_shape_that_walking_it_would_give() {
    struct Walked(Vec<u8>);
    impl Serialize for Walked {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            to.collect_seq(self.0.iter().copied())
        }
    }
    let walked = Walked([7; 2_000].into());
    assert_eq!(super::shape::of(&walked, false), super::shape::of(&walked.0, false));
}

#[test]
fn shapes_stay_as_they_were_stored() {
    let scalars = (true, 1_i8, 1_i16, 1_i32, 1_i64, 1_i128, 1_u8, 1_u16, 1_u32, 1_usize, 1_u128);
    let more =
        (1_f32, 1_f64, 'c', String::new(), (), Some(Lines(1)), Light::Red, Ok::<_, ()>(1_u8));
    let nested = BTreeMap::from([(1_u8, vec![Sparse { a: 1, b: None }])]);
    let value = (scalars, more, nested, Point { x: 1, y: 2 });
    assert_eq!(
        [false, true].map(|it| super::shape::of(&value, it)),
        [Some(14_269_138_823_436_239_548), Some(13_342_618_505_940_951_784)]
    );
}

#[test]
fn a_value_that_would_come_back_as_another_variant_is_refused() {
    values! {
        #[serde(untagged)]
        enum Reply { Short { a: u8 }, Long { a: u8, b: u8 } }
        struct Defaulted { #[serde(default)] number: Option<Number>, #[serde(skip_deserializing)] seen: Vec<u8> }
    }
    for codec in SELF_DESCRIBING {
        let errors = [
            codec.encode_with_shape(&Number::Integer(7)),
            codec.encode_with_shape(&Reply::Long { a: 1, b: 2 }),
            codec.encode_with_shape(&Defaulted { number: Some(Number::Integer(0)), seen: vec![1] }),
        ];
        for error in errors.map(Result::unwrap_err) {
            assert!(error.to_string().contains("read back as another value"), "{error}");
        }
        assert_eq!(read_as(*codec, &Number::Float(7.5)), Ok(Number::Float(7.5)));
    }
}

#[cfg(feature = "bincode")]
#[test]
fn a_value_that_its_codec_cannot_read_is_refused() {
    let error = Codec::Bincode.encode_with_shape(&Number::Float(7.5)).unwrap_err();
    assert!(error.to_string().contains("could not be read back"), "{error}");
}

#[test]
fn fields_that_are_not_read_come_back_as_their_defaults() {
    values! {
        #[derive(Default)]
        struct Page {
            #[serde(skip_deserializing)] a: Option<One>,
            #[serde(skip_deserializing)] links: Vec<u8>,
            #[serde(skip)] handle: Option<u8>,
            kept: Option<One>,
        }
        #[serde(tag = "kind")]
        enum Tagged { Page(Page), Own { #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")] b: Option<u8> } }
        struct Flat { #[serde(flatten)] page: Page }
    }
    let all = |page: &dyn Fn() -> Page, b| {
        (page(), vec![Tagged::Page(page()), Tagged::Own { b }], Flat { page: page() })
    };
    let read = || Page { kept: Some(One { a: 1 }), ..Page::default() };
    let written = || Page { a: Some(One { a: 2 }), links: vec![3], handle: Some(4), ..read() };
    for &codec in SELF_DESCRIBING {
        assert_eq!(read_as(codec, &all(&written, Some(5))), Ok(all(&read, None)));
    }
}
