//! Logs of requests, as people save them.

mod access_log;
mod amounts;
mod collector;
mod columns;
mod doubts;
mod json_lines;
mod lines;
mod monitor;
mod optimum;
mod read;
mod requests;
mod rows;
mod splitter;
mod syntax;
mod times;

pub use amounts::Amounts;
pub use lines::Lines;
pub use optimum::Future;
pub use requests::Trace;
pub use syntax::{AmountColumns, LogFormat, Syntax};
