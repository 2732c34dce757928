//! The `ratchet` command.

mod dev;
pub(crate) mod flags;
mod logging;
mod serve;
mod signals;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::exit::exit;

type Error = Box<dyn std::error::Error>;

/// A replicated key-value store whose reads never go backward.
#[derive(Parser)]
#[command(name = "ratchet", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine, one process per node
    Dev(dev::Flags),
    /// Run one node
    Serve(serve::Flags),
}

pub fn main() -> ! {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = match (cli.command, matches.subcommand()) {
        (Command::Dev(flags), Some((_, matches))) => dev::run(flags, matches),
        (Command::Serve(flags), _) => serve::run(flags),
        (_, None) => unreachable!("clap requires a subcommand"),
    };
    conclude(outcome)
}

fn conclude(outcome: Result<(), Error>) -> ! {
    use std::io::Write;
    if let Err(error) = &outcome {
        let _ = writeln!(std::io::stderr(), "error: {error}");
    }
    exit(outcome.map_or(1, |()| 0))
}
