//! The `ratchet` command.

mod certs;
pub(crate) mod commands;
mod dev;
pub(crate) mod flags;
mod logging;
mod restore;
mod security;
mod serve;
mod signals;
mod sockets;
mod users;

use std::ffi::OsStr;
use std::io::Write;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;

use crate::support::exit::{abort_on_panic, exit};

type Error = Box<dyn std::error::Error>;

/// The subcommands that are no clients.
const LOCAL: [&str; 6] = ["dev", "serve", "restore", "certs", "users", "completions"];

const INSTALLING_COMPLETIONS: &str = "\
To install them:
  ratchet completions bash > ~/.local/share/bash-completion/completions/ratchet
  ratchet completions zsh  > \"${fpath[1]}/_ratchet\"
  ratchet completions fish > ~/.config/fish/completions/ratchet.fish";

/// A replicated key-value store whose reads never go backward.
#[derive(Parser)]
#[command(name = "ratchet", max_term_width = 100, after_help = commands::EXIT_CODES)]
#[command(version = concat!(env!("CARGO_PKG_VERSION"), " (", env!("RATCHET_BUILT_FROM"), ")"))]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    options: commands::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine, one process per node
    Dev(dev::Flags),
    /// Run one node
    Serve(Box<serve::Flags>),
    #[command(flatten)]
    Client(commands::Command),
    /// Found a new cluster on a backup, or on what a surviving node has
    Restore(restore::Flags),
    /// Make a certificate authority, and a certificate for each node
    Certs(certs::Flags),
    /// Add, list and remove the users in a file, and give them new secrets
    Users(users::Flags),
    /// Print a script that completes these commands in a shell
    #[command(after_help = INSTALLING_COMPLETIONS)]
    Completions {
        #[arg(ignore_case = true)]
        shell: Shell,
    },
}

pub fn main() -> ! {
    abort_on_panic();
    let matches = without_empty_variables(interface()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let (name, own_matches) = matches.subcommand().expect("clap requires a subcommand");
    if LOCAL.contains(&name) {
        refuse_client_options(name, own_matches);
    }
    conclude(match cli.command {
        Command::Dev(flags) => dev::run(flags, own_matches),
        Command::Serve(flags) => serve::run(*flags),
        Command::Restore(flags) => restore::run(flags),
        Command::Certs(flags) => certs::run(flags),
        Command::Users(flags) => users::run(flags),
        Command::Client(command) => exit(commands::run(command, &cli.options)),
        Command::Completions { shell } => completions(shell),
    })
}

/// Client options are global, so that they can stand before the subcommand too. A hidden twin keeps
/// each out of the help of the subcommands that have no use for it.
fn interface() -> clap::Command {
    fn hide(command: clap::Command) -> clap::Command {
        let twins = client_options().into_iter().map(|it| it.hide(true).global(false));
        command.args(twins).mut_subcommands(hide)
    }
    LOCAL.into_iter().fold(Cli::command(), |cli, name| cli.mut_subcommand(name, hide))
}

/// An empty variable counts as unset, since Compose and other templates turn an unset one into
/// that. The environment itself stays as it is, for the command that `lock` runs.
fn without_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |name: &OsStr| std::env::var_os(name).is_some_and(|value| value.is_empty());
    command
        .mut_args(|flag| if flag.get_env().is_some_and(is_empty) { flag.env(None) } else { flag })
        .mut_subcommands(without_empty_variables)
}

/// The variables that look like Ratchet's own, and that no subcommand reads.
fn unknown_variables() -> Vec<String> {
    fn reads(command: &clap::Command, name: &OsStr) -> bool {
        command.get_arguments().any(|flag| flag.get_env() == Some(name))
            || command.get_subcommands().any(|subcommand| reads(subcommand, name))
    }
    let cli = Cli::command();
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    names.filter(|name| name.starts_with("RATCHET_") && !reads(&cli, name.as_ref())).collect()
}

fn client_options() -> Vec<clap::Arg> {
    commands::Options::augment_args(clap::Command::new("")).get_arguments().cloned().collect()
}

fn refuse_client_options(name: &str, matches: &ArgMatches) {
    let given = |id| matches.value_source(id) == Some(ValueSource::CommandLine);
    for option in client_options().iter().map(|it| it.get_id().as_str()) {
        if given(option) {
            let option = option.replace('_', "-");
            let cause = format!("--{option} is for the client commands, not for `{name}`");
            Cli::command().error(ErrorKind::UnknownArgument, cause).exit();
        }
    }
}

fn completions(shell: Shell) -> Result<(), Error> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut interface(), "ratchet", &mut script);
    let mut stdout = std::io::stdout();
    match stdout.write_all(&script).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn conclude(outcome: Result<(), Error>) -> ! {
    if let Err(error) = &outcome {
        let _ = writeln!(std::io::stderr(), "error: {error}");
    }
    exit(outcome.map_or(1, |()| 0))
}
