//! The token cache on real SQLite, with real processes and the real Python library.

mod basics;
mod compression;
mod damage;
mod harness;
mod limits;
mod loading;
mod processes;
mod python;
mod transactions;
mod transfer;
