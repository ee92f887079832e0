//! What is stored with a value, and the codecs that turn values into bytes.

pub(crate) mod codec;
