//! The commands that work on a cache.

mod change;
mod look;
mod maintain;
mod transfer;
mod value;

use std::io::Write;

use anyhow::Result;
use clap::CommandFactory;

use crate::arguments::{Arguments, Command};
use crate::exit::Exit;
use crate::output::Output;
use crate::simulate;

pub(crate) fn run(command: Command, out: &mut Output) -> Result<Exit> {
    match command {
        Command::Get(get) => return value::get(&get, out),
        Command::Remove(remove) => return change::remove(&remove, out),
        Command::Verify { target } => return maintain::verify(&target, out),
        Command::Stats { target } => look::stats(&target, out)?,
        Command::List(list) => look::list(list, out)?,
        Command::Set(set) => value::set(&set, out)?,
        Command::Clear { target } => change::clear(&target, out)?,
        Command::Prune(prune) => change::prune(&prune, out)?,
        Command::Compact { target } => maintain::compact(&target, out)?,
        Command::Upgrade { target } => maintain::upgrade(&target, out)?,
        Command::Export { target, dir, format } => transfer::export(&target, &dir, format, out)?,
        Command::Import { target, dir, version } => {
            transfer::import(&target, &dir, version.data_version, out)?;
        }
        Command::Simulate(options) => simulate::run(&options, out)?,
        Command::Completions { shell } => {
            // The generator panics if its writer fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "cachectl", &mut script);
            out.write_all(&script)?;
        }
    }
    Ok(Exit::Done)
}
