//! The subcommands that talk to a cluster, all through the [`Client`].

mod backup;
mod causal;
mod database;
mod delete;
mod destination;
mod elements;
mod export;
mod failure;
pub(crate) mod import;
mod keys;
mod list;
mod lock;
mod members;
mod output;
mod pages;
mod status;
mod txn;
mod watch;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use tokio::runtime::Runtime;

use self::database::{DatabaseOption, DatabaseParser};
pub use self::failure::EXIT_CODES;
use self::failure::{Failure, Outcome};
pub use self::output::table;
use super::dev::{DEFAULT_NODES, DEFAULT_PORT};
use super::flags;
use crate::client::{Bytes, Client, Consistency, Database, Durability};
use crate::support::{tls, token_file};
use crate::wire;

#[derive(Args)]
#[command(next_help_heading = "Client options")]
pub struct Options {
    /// The nodes to use [default: those of `ratchet dev`]
    #[arg(short, long, global = true, env = "RATCHET_ENDPOINTS", value_delimiter = ',')]
    #[arg(value_name = "HOST:PORT,...")]
    endpoints: Vec<String>,

    /// The database to use, from 0 to 15 [default: 0, but `export` takes them all]
    #[arg(long, global = true, env = "RATCHET_DB", value_name = "NUMBER")]
    #[arg(value_parser = DatabaseParser, allow_negative_numbers = true)]
    db: Option<DatabaseOption>,

    /// For how long a request is tried again [default: 5s]
    #[arg(long, global = true, env = "RATCHET_TIMEOUT", value_name = "DURATION")]
    #[arg(value_parser = flags::timeout)]
    timeout: Option<Duration>,

    /// Send the first line of this file, which is a token or a user's secret
    #[arg(long, global = true, env = "RATCHET_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Use TLS, and trust the certificate authorities in this file
    #[arg(long, global = true, env = "RATCHET_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,

    /// Print JSON, one object on each line
    #[arg(long, global = true)]
    json: bool,

    /// The files may be pipes, which can be read only once.
    #[arg(skip)]
    tokens: OnceLock<Result<Vec<String>, String>>,
    #[arg(skip)]
    authorities: OnceLock<Result<String, String>>,
}

impl Options {
    /// Without endpoints, a client of a `ratchet dev` with this many nodes.
    fn client(&self, dev_nodes: u16) -> Outcome<Client> {
        let dev = (0..dev_nodes).map(|at| format!("127.0.0.1:{}", DEFAULT_PORT + at));
        let mut client = match self.endpoints.is_empty() {
            true => Client::new(dev)?,
            false => Client::new(&self.endpoints).map_err(|error| {
                Failure::from(error).and("check --endpoints and RATCHET_ENDPOINTS")
            })?,
        };
        if let Some(path) = &self.token_file {
            let tokens = self.tokens.get_or_init(|| token_file::read(path));
            client = client.with_token(&tokens.as_ref().map_err(Failure::input)?[0])?;
        }
        if let Some(path) = &self.ca_file {
            let pem = self.authorities.get_or_init(|| tls::read_pem(path));
            let trusting = client.with_ca(pem.as_ref().map_err(Failure::input)?);
            client = trusting
                .map_err(|error| Failure::input(format!("cannot use {path:?}: {error}")))?;
        }
        client = self.database().into_iter().fold(client, Client::with_database);
        Ok(self.timeout.into_iter().fold(client, Client::with_timeout))
    }

    fn database(&self) -> Option<Database> {
        self.db.map(|option| option.database)
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a key's value
    Get(keys::Get),
    /// Store a value
    #[command(alias = "set")]
    Put(keys::Put),
    /// Delete a key, whether or not it exists
    #[command(aliases = ["del", "rm"])]
    Delete(delete::Delete),
    /// List keys in order
    #[command(alias = "ls")]
    List(list::List),
    /// Add to a counter, which starts at zero
    Incr(keys::Incr),
    /// Test and change several keys at once
    Txn(txn::Txn),
    /// Print writes as they become durable
    Watch(watch::Watch),
    /// Make durable every write that has been acknowledged
    Sync(keys::Sync),
    /// Show the state of each node, and how far its wall clock is ahead of the leader's
    Status,
    /// Write the keys of every database, or only of --db, out as JSON Lines
    Export(export::Export),
    /// Store the keys of an export from Ratchet, etcd or Consul, or copy a running Redis
    Import(import::Import),
    /// Run a command while holding a lock
    Lock(lock::Lock),
    /// Read and write the keyspace that stays writable when the network splits
    Causal(causal::Causal),
    /// List, add, promote, remove or replace nodes, or move the leadership
    Members(members::Members),
    /// Save a checksummed copy of both keyspaces
    Backup(backup::Backup),
}

struct Context {
    client: Client,
    /// The database that the user named, if any. `client` already uses it.
    database: Option<Database>,
    json: bool,
}

/// Returns the exit code.
pub fn run(command: Command, options: &Options) -> i32 {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(Failure::input).and_then(|runtime| {
        let outcome = dispatch(command, options, &runtime);
        // A name that is still being looked up must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(Failure::report, |()| 0)
}

fn dispatch(command: Command, options: &Options, runtime: &Runtime) -> Outcome {
    if let Some(option) = options.db {
        option.check_suits(&command)?;
    }
    let client = options.client(DEFAULT_NODES)?;
    let context = &Context { client, database: options.database(), json: options.json };
    let outcome = match command {
        Command::Get(it) => runtime.block_on(it.run(context)),
        Command::Put(it) => runtime.block_on(it.run(context)),
        Command::Delete(it) => runtime.block_on(it.run(context)),
        Command::List(it) => runtime.block_on(it.run(context)),
        Command::Incr(it) => runtime.block_on(it.run(context)),
        Command::Txn(it) => runtime.block_on(it.run(context)),
        Command::Watch(it) => runtime.block_on(it.run(context)),
        Command::Sync(it) => runtime.block_on(it.run(context)),
        Command::Status => runtime.block_on(status::run(context, options)),
        Command::Export(it) => runtime.block_on(it.run(context)),
        Command::Import(it) => it.run(context, runtime),
        Command::Lock(it) => runtime.block_on(it.run(context)),
        Command::Causal(it) => runtime.block_on(it.run(context)),
        Command::Members(it) => runtime.block_on(it.run(context)),
        Command::Backup(it) => runtime.block_on(it.run(context)),
    };
    match options.endpoints.is_empty() && !context.client.has_reached_a_node() {
        true => outcome.map_err(Failure::with_advice_on_endpoints),
        false => outcome,
    }
}

#[derive(Args)]
struct ReadOptions {
    /// What the read must reflect; only the default sees the writes of earlier commands for sure
    #[arg(long, default_value = "linearizable", value_name = "LEVEL")]
    #[arg(value_parser = choice(wire::CONSISTENCY))]
    consistency: Consistency,
}

#[derive(Args)]
struct WriteOptions {
    /// When the write is acknowledged [default: disk for a transaction or with a condition, and
    /// otherwise memory]
    #[arg(long, value_name = "LEVEL", value_parser = choice(wire::DURABILITY))]
    durability: Option<Durability>,
}

fn choice<T: Copy + Send + Sync + 'static>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    let names = PossibleValuesParser::new(choices.iter().map(|&(name, _)| name));
    names.try_map(move |name| wire::choose(choices, &name))
}

/// An argument, byte for byte.
#[derive(Clone, Default)]
struct Raw(Bytes);

impl From<OsString> for Raw {
    fn from(argument: OsString) -> Self {
        Self(argument.into_vec().into())
    }
}

impl AsRef<[u8]> for Raw {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The usual name for standard input or output.
pub fn is_dash(path: impl AsRef<OsStr>) -> bool {
    path.as_ref() == "-"
}
