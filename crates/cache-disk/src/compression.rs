//! zstd, or without that feature, types that cannot be made.

#[cfg(feature = "zstd")]
pub(crate) use with_zstd::{Decoder, Encoder, compress};
#[cfg(not(feature = "zstd"))]
pub(crate) use without::{Decoder, Encoder, compress};

#[cfg(feature = "zstd")]
mod with_zstd {
    use std::io::{self, BufReader, Read};

    const LEVEL: i32 = 3;

    /// `None` if it would gain nothing, once the value's length is stored too.
    pub(crate) fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
        zstd::bulk::compress(bytes, LEVEL).ok().filter(|frame| frame.len() + 8 < bytes.len())
    }

    /// Compresses a stream. Each call gives the output that is ready.
    pub(crate) struct Encoder(zstd::Encoder<'static, Vec<u8>>);

    impl Encoder {
        pub(crate) fn new() -> io::Result<Self> {
            zstd::Encoder::new(Vec::new(), LEVEL).map(Self)
        }

        pub(crate) fn push(&mut self, bytes: &[u8]) -> io::Result<Vec<u8>> {
            io::Write::write_all(&mut self.0, bytes)?;
            Ok(std::mem::take(self.0.get_mut()))
        }

        pub(crate) fn finish(self) -> io::Result<Vec<u8>> {
            self.0.finish()
        }
    }

    pub(crate) struct Decoder<R>(zstd::Decoder<'static, BufReader<R>>);

    impl<R: Read> Decoder<R> {
        pub(crate) fn new(source: R) -> io::Result<Self> {
            zstd::Decoder::with_buffer(BufReader::new(source)).map(Self)
        }
    }

    impl<R: Read> Read for Decoder<R> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(buffer)
        }
    }
}

#[cfg(not(feature = "zstd"))]
mod without {
    use std::convert::Infallible;
    use std::io::{self, Read};

    pub(crate) fn compress(_: &[u8]) -> Option<Vec<u8>> {
        None
    }

    pub(crate) struct Encoder(Infallible);

    impl Encoder {
        pub(crate) fn new() -> io::Result<Self> {
            Err(io::ErrorKind::Unsupported.into())
        }

        pub(crate) fn push(&mut self, _: &[u8]) -> io::Result<Vec<u8>> {
            match self.0 {}
        }

        pub(crate) fn finish(self) -> io::Result<Vec<u8>> {
            match self.0 {}
        }
    }

    pub(crate) struct Decoder<R>(R);

    impl<R> Decoder<R> {
        pub(crate) fn new(_: R) -> io::Result<Self> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    impl<R: Read> Read for Decoder<R> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(buffer)
        }
    }
}
