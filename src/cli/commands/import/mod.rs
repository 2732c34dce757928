//! `import`. It reads a file twice: to check all of it, and then to store it. A running Redis is
//! read by [`live`].

mod array;
mod batch;
mod collections;
mod db_field;
mod formats;
mod live;
mod source;

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Seek};
use std::mem;
use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use tokio::runtime::Runtime;

use self::batch::{Batches, Expiry, Put};
pub use self::formats::read;
use self::formats::{Entry, Stop};
use super::output::{count_of_keys, note, print, print_json, progress};
use super::{Context, Failure, Outcome, is_dash};
use crate::client::Index;
use crate::wire::Ttl;

#[derive(Args)]
pub struct Import {
    /// A file from `ratchet export`, `etcdctl get --prefix -w json` or `consul kv export`; or a
    /// running Redis or Valkey, as redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], with rediss://
    /// for TLS. The password can also be in RATCHET_SOURCE_PASSWORD [default: standard input]
    #[arg(value_name = "FILE|URL")]
    file: Option<PathBuf>,

    /// The time to live of keys that have a lease in etcd, whose export does not say how much of
    /// the lease is left [default: for ever]
    #[arg(long, value_name = "DURATION")]
    leased_ttl: Option<Ttl>,

    /// Check the file or the Redis, and store nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    live: live::Options,
}

impl Import {
    pub(super) fn run(self, context: &Context, runtime: &Runtime) -> Outcome {
        match self.file.as_deref().filter(|it| live::is_url(it)) {
            Some(_) if self.leased_ttl.is_some() => {
                Err(Failure::input("--leased-ttl is for etcd's exports; Redis tells its deadlines"))
            }
            Some(url) => self.live.run(url, self.dry_run, context, runtime),
            None if self.live.are_given() => Err(Failure::input(
                "--verify and the --source options need a URL, such as redis://127.0.0.1:6379",
            )),
            None => self.run_on_file(context, runtime),
        }
    }

    fn run_on_file(&self, context: &Context, runtime: &Runtime) -> Outcome {
        let file = self.open().map_err(|error| self.blame(error))?;
        let (mut keys, mut empty, mut leased, mut flagged) = (0, 0, 0, 0);
        let (mut elsewhere, mut first_of_version_2) = (0, None);
        let checked = self.pass(&file, "checking", |entry| {
            keys += u64::from(entry.collection.as_ref().is_none_or(|part| part.offset == 0));
            empty += u64::from(entry.value.is_empty() && entry.collection.is_none());
            leased += u64::from(entry.leased && self.leased_ttl.is_none());
            flagged += u64::from(entry.flagged);
            let named = entry.database.zip(context.database);
            elsewhere += u64::from(named.is_some_and(|(own, default)| own != default));
            let put = self.put_of(entry, context);
            if put.needs_version_2() {
                first_of_version_2.get_or_insert(put);
            }
            Ok(())
        });
        checked.map_err(|failure| failure.and("nothing was imported"))?;
        if keys == 0 {
            note("warning: there are no keys in it; check that the export worked");
        } else if empty == keys {
            note("warning: every value is empty, as in an export made with --keys-only");
        }
        if leased > 0 {
            let keys = count_of_keys(leased);
            note(format_args!(
                "warning: {keys} had a lease, and will not expire; see --leased-ttl"
            ));
        }
        if flagged > 0 {
            note(format_args!("warning: the flags of {} are left out", count_of_keys(flagged)));
        }
        if elsewhere > 0 {
            note(format_args!(
                "warning: --db does not apply to {} whose `db` field names another database",
                count_of_keys(elsewhere)
            ));
        }

        let index = match self.dry_run {
            true => None,
            false => Some(self.store(&file, first_of_version_2, context, runtime)?),
        };
        match (context.json, index) {
            (true, _) => print_json(json!({ "keys": keys, "index": index })),
            (_, Some(index)) => {
                print(format!("imported {}, durable at {index}\n", count_of_keys(keys)))
            }
            (_, None) => print(format!("would import {}\n", count_of_keys(keys))),
        }
    }

    fn put_of(&self, entry: Entry, context: &Context) -> Put {
        let Entry { key, value, collection, ttl, database, leased, .. } = entry;
        let database = database.unwrap_or(context.client.database());
        let expiry = if leased { self.leased_ttl } else { ttl }.map(Expiry::After);
        Put { database, key, value, collection, expiry }
    }

    /// The first collection or key outside database 0 is stored ahead of all others. A cluster that has not been
    /// upgraded then refuses the import before anything has changed.
    fn store(
        &self,
        file: &File,
        first_of_version_2: Option<Put>,
        context: &Context,
        runtime: &Runtime,
    ) -> Outcome<Index> {
        let mut batches = Batches::new(&context.client);
        let store_all = || {
            let mut must_skip_first = first_of_version_2.is_some();
            if let Some(put) = first_of_version_2 {
                batches.add(put, runtime)?;
                runtime.block_on(batches.flush())?;
            }
            self.pass(file, "importing", |entry| {
                let put = self.put_of(entry, context);
                if put.needs_version_2() && mem::take(&mut must_skip_first) {
                    return Ok(());
                }
                batches.add(put, runtime)
            })?;
            runtime.block_on(batches.flush())?;
            Ok(runtime.block_on(context.client.sync())?)
        };
        store_all().map_err(|failure: Failure| match batches.sent {
            true => failure.and("some keys may be stored, and it is safe to import the file again"),
            false => failure.and("nothing was imported"),
        })
    }

    /// What can be read only once is first copied to a temporary file.
    fn open(&self) -> io::Result<File> {
        let mut copy = match self.file.as_ref().filter(|path| !is_dash(path)) {
            Some(path) => match File::open(path)? {
                file if file.metadata()?.is_file() => return Ok(file),
                stream => Box::new(stream) as Box<dyn io::Read>,
            },
            None if io::stdin().is_terminal() => {
                return Err(io::Error::other("name a file, or pipe one in"));
            }
            None => Box::new(io::stdin()),
        };
        let (mut file, bar) = (tempfile::tempfile()?, progress("reading {spinner} {bytes}", None));
        io::copy(&mut copy, &mut bar.wrap_write(&mut file))?;
        Ok(file)
    }

    fn pass(&self, mut file: &File, verb: &str, mut take: impl FnMut(Entry) -> Outcome) -> Outcome {
        let length = file.rewind().and(file.metadata()).map_err(|error| self.blame(error))?.len();
        let template = format!("{verb} [{{wide_bar}}] {{bytes}} of {{total_bytes}}, {{eta}} left");
        let (bar, mut failure) = (progress(&template, Some(length)), None);
        let input = BufReader::with_capacity(64 << 10, bar.wrap_read(file));
        let outcome = read(input, &mut |entry| {
            failure = take(entry).err();
            if failure.is_some() { Err(Stop) } else { Ok(()) }
        });
        outcome.map_err(|cause| failure.unwrap_or_else(|| self.blame(cause)))
    }

    fn blame(&self, cause: impl std::fmt::Display) -> Failure {
        match self.file.as_ref().filter(|path| !is_dash(path)) {
            Some(path) => Failure::input(format!("{}: {cause}", path.display())),
            None => Failure::input(format!("standard input: {cause}")),
        }
    }
}
