//! Checking in one place that a function's key and value are serde types.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::recipe::{Key, Keys};
use super::shape::Values;

/// Proof that a key and a value can be kept in a store.
pub trait Storable: Send + Sync {
    type Key: Key + Serialize;
    type Value: Clone + Send + Sync + Serialize + DeserializeOwned + 'static;
}

pub trait SerdeKeys: Send + Sync {
    type Key: Key + Serialize;
}

pub trait SerdeValues: Send + Sync {
    type Value: Clone + Send + Sync + Serialize + DeserializeOwned + 'static;
}

struct Proof<X>(PhantomData<X>);

impl<P: Keys<Key: Serialize>> SerdeKeys for Proof<P> {
    type Key = P::Key;
}

impl<W: Values<Value: Serialize + DeserializeOwned>> SerdeValues for Proof<W> {
    type Value = W::Value;
}

impl<P: SerdeKeys, W: SerdeValues> Storable for (P, W) {
    type Key = P::Key;
    type Value = W::Value;
}

/// Gathers the bounds that a store adds to a key.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a key in a store",
    label = "each argument needs `serde::Serialize`",
    note = "add `#[derive(serde::Serialize)]` to the argument's type, or leave it out with `skip(name)`"
)]
pub trait StorableKey {
    fn proof<P: Keys<Key = Self>>() -> impl SerdeKeys<Key = Self>;
}

#[diagnostic::do_not_recommend]
impl<K: Serialize> StorableKey for K {
    fn proof<P: Keys<Key = K>>() -> impl SerdeKeys<Key = K> {
        Proof::<P>(PhantomData)
    }
}

/// Gathers the bounds that a store adds to a value.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be kept in a store",
    label = "needs `serde::Serialize + serde::Deserialize`",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]` to the type, or return one that has them"
)]
pub trait StorableValue {
    fn proof<W: Values<Value = Self>>() -> impl SerdeValues<Value = Self>;
}

#[diagnostic::do_not_recommend]
impl<V: Serialize + DeserializeOwned> StorableValue for V {
    fn proof<W: Values<Value = V>>() -> impl SerdeValues<Value = V> {
        Proof::<W>(PhantomData)
    }
}

/// Adds serde's bounds to the proofs that a memory cache needs.
#[inline]
pub fn storable<K: StorableKey, V: StorableValue, P: Keys<Key = K>, W: Values<Value = V>>(
    (keys, _values): (P, W),
) -> (P, impl Storable<Key = K, Value = V>) {
    (keys, (K::proof::<P>(), V::proof::<W>()))
}
