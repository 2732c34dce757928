//! `import redis://...`, which copies a running Redis or Valkey: the *source*.
//!
//! Hosted services allow neither replication nor `DUMP`, so the source is read as any application
//! would read it, with `SCAN` and the commands of each type. That has three consequences:
//!
//! - **The copy is not of one instant.** A key that stays as it is throughout is copied exactly. A
//!   write made meanwhile may or may not be in the copy.
//! - **Keys move under the reader.** One that vanishes is left out, and one that changes its type
//!   is read again from the start.
//! - **Sizes are not known in advance.** Requests grow and shrink with the replies, and a reply that
//!   is too large all the same is abandoned, so memory does not depend on the source.
//!
//! [`survey`] finds the databases, and [`walk`] turns them into a series of pieces of keys. [`copy`]
//! stores those pieces, and [`verify`] compares them with what is stored.

mod connection;
mod copy;
mod dialer;
mod field_deadlines;
mod fingerprint;
mod pace;
mod reading;
mod reply;
mod report;
mod stored;
mod stream;
mod survey;
mod url;
mod verify;
mod walk;

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use humantime::format_duration;
use serde::Serialize;
use tokio::runtime::Runtime;

use self::connection::Connection;
use self::dialer::Dialer;
use self::report::Tally;
use self::survey::Survey;
use self::url::Url;
pub use self::url::is_url;
use crate::cli::commands::failure::Code;
use crate::cli::commands::output::{count_of_keys, note, print, print_json};
use crate::cli::commands::{Context, Failure, Outcome};
use crate::cli::flags;
use crate::client::{Database, Index};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_TOLERANCE: Duration = Duration::from_secs(2);

#[derive(Args, Default, PartialEq)]
#[group(id = "live")]
#[command(next_help_heading = "Options for a Redis")]
pub struct Options {
    /// Afterwards, compare every key on both sides; with --dry-run, only compare
    #[arg(long)]
    verify: bool,

    /// How far apart --verify lets a key's two deadlines be [default: 2s]
    #[arg(long, requires = "verify", value_name = "DURATION", value_parser = flags::timeout)]
    deadline_tolerance: Option<Duration>,

    /// With rediss://, trust the certificate authorities in this file in place of the system's
    #[arg(long, value_name = "FILE")]
    source_ca_file: Option<PathBuf>,

    /// With rediss://, show this certificate to a Redis that asks for one
    #[arg(long, requires = "source_key_file", value_name = "FILE")]
    source_cert_file: Option<PathBuf>,

    /// The private key of that certificate
    #[arg(long, requires = "source_cert_file", value_name = "FILE")]
    source_key_file: Option<PathBuf>,

    /// For how long the Redis may stay silent [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = flags::timeout)]
    source_timeout: Option<Duration>,
}

/// What `--json` prints.
#[derive(Default, Serialize)]
struct Summary {
    #[serde(flatten)]
    copied: Option<Tally>,
    /// At which the copy is durable.
    index: Option<Index>,
    #[serde(skip_serializing_if = "Option::is_none")]
    verified: Option<Tally>,
}

impl Options {
    pub fn are_given(&self) -> bool {
        *self != Self::default()
    }

    pub(super) fn run(
        &self,
        url: &Path,
        is_dry_run: bool,
        context: &Context,
        runtime: &Runtime,
    ) -> Outcome {
        let url = Url::from_argument(url).map_err(Failure::input)?;
        let scope = scope(url.database, context.database)?;
        let dialer = Dialer::new(&url, self, runtime)?;
        let source = &mut Connection::open(&dialer)?;
        let say = |line: String| if context.json { Ok(()) } else { print(line + "\n") };
        let mut summary = Summary::default();

        if !(is_dry_run && self.verify) {
            let survey = Survey::take(source, scope)?;
            survey::mention_functions(source)?;
            let client = (!is_dry_run).then_some(&context.client);
            let (tally, index) = copy::run(source, &survey, client, runtime)?;
            let into = context.database.map(|it| format!(" into database {it}"));
            let what =
                format!("{} from {url}{}", count_of_keys(tally.keys), into.unwrap_or_default());
            if let Some(index) = index {
                let remedy = match self.verify {
                    true => "",
                    false => "; for an exact one, stop the writers and import with --verify",
                };
                note(format_args!(
                    "note: the copy is not of one instant, and may lack writes that the source \
                     took meanwhile{remedy}"
                ));
                say(format!("imported {what}, durable at {index}"))?;
            } else {
                say(format!("would import {what}"))?;
            }
            (summary.copied, summary.index) = (Some(tally), index);
        }
        if self.verify {
            let tolerance = self.deadline_tolerance.unwrap_or(DEFAULT_TOLERANCE);
            let survey = Survey::take(source, scope)?;
            let tally = verify::run(source, &survey, tolerance, &context.client, runtime)?;
            let only = if tally.problem_keys > 0 { "only " } else { "" };
            say(format!(
                "verified {only}{} as equal, with deadlines within {}",
                count_of_keys(tally.keys),
                format_duration(tolerance)
            ))?;
            summary.verified = Some(tally);
        }
        if context.json {
            print_json(&summary)?;
        }
        summary.verdict()
    }
}

/// The one database of the source to copy, and where to. `None` stands for all of them.
fn scope(in_url: Option<u32>, in_option: Option<Database>) -> Outcome<Option<(u32, Database)>> {
    match (in_url, in_option.or(in_url.and_then(survey::namesake))) {
        (None, None) => Ok(None),
        (Some(from), Some(to)) => Ok(Some((from, to))),
        (Some(from), None) => Err(Failure::input(format!(
            "Ratchet has no database {from}; choose one from 0 to 15 for its keys with --db"
        ))),
        (None, Some(_)) => Err(Failure::input(
            "with --db or RATCHET_DB, the URL must name the database to copy there, as in \
             redis://HOST:PORT/0",
        )),
    }
}

impl Summary {
    fn verdict(&self) -> Outcome {
        let complaint = |tally: &Option<Tally>, what: &str| {
            let count = tally.as_ref().map(|it| it.problem_keys).filter(|&count| count > 0)?;
            Some(format!("{} {what}", count_of_keys(count)))
        };
        let complaints = [
            complaint(&self.copied, "could not be copied whole"),
            complaint(&self.verified, "failed the verification"),
        ];
        match complaints.into_iter().flatten().collect::<Vec<_>>().join(", and ") {
            text if text.is_empty() => Ok(()),
            text => Err(Failure::Explained(Code::Unequal, text)),
        }
    }
}
