//! The inside of `cachectl`, which this workspace's benchmarks and fuzz targets share. It is not
//! public API: use the program.

#![allow(clippy::missing_errors_doc, reason = "not public API")]

mod arguments;
#[doc(hidden)]
pub mod chart;
mod commands;
mod exit;
mod output;
mod simulate;
mod target;
#[doc(hidden)]
pub mod trace;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use exit::Exit;

#[doc(hidden)]
pub fn run(command_line: impl IntoIterator<Item: Into<OsString> + Clone>) -> ExitCode {
    let arguments = arguments::Arguments::parse_from(command_line);
    let mut out = output::Output::new(arguments.json);
    let outcome = commands::run(arguments.command, &mut out);
    let exit = outcome.and_then(|exit| Ok(out.flush().map(|()| exit)?)).unwrap_or_else(|error| {
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return Exit::Done;
        }
        let message = format!("{error:#}").replace("`TokenCache::upgrade`", "`cachectl upgrade`");
        output::warn(format_args!("error: {message}"));
        Exit::Failed
    });
    (exit as u8).into()
}
