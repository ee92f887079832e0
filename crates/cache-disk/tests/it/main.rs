//! The disk cache on a real file system, with real processes.

#[cfg(feature = "tokio")]
mod asynchronous;
mod basics;
mod damage;
mod harness;
mod loading;
mod processes;
mod pruning;
#[cfg(unix)]
mod trouble;
mod unix;
