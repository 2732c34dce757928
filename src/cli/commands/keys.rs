//! `get`, `put`, `incr` and `sync`.

use std::io::{self, IsTerminal, Read};

use clap::Args;

use super::failure::Code;
use super::output::{note, print, print_json, text, to_wire};
use super::{Context, Failure, Outcome, Raw, ReadOptions, WriteOptions, elements};
use crate::client::{self, Counter, Index};
use crate::types::MAX_VALUE_BYTES;
use crate::wire::{self, Ttl};

#[derive(Args)]
pub struct Get {
    /// 1 to 4,096 bytes
    key: Raw,

    /// Reflect this write, or fail if it was lost
    #[arg(long, value_name = "INDEX")]
    after: Option<Index>,

    /// What etcdctl's users will try
    #[arg(long, hide = true)]
    prefix: bool,

    #[command(flatten)]
    read: ReadOptions,
}

impl Get {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        if self.prefix {
            return Err(Failure::input("for the keys with a prefix, use `ratchet list PREFIX`"));
        }
        let get = context.client.get(&self.key).consistency(self.read.consistency);
        let missing = || {
            Failure::Explained(Code::NotFound, format!("there is no key `{}`", text(&self.key.0)))
        };
        let item = match self.after.into_iter().fold(get, client::Get::after).await {
            Err(client::Error::Rejected { code, .. }) if code == "wrong_type" => {
                return elements::show(context, &self.key.0, self.read.consistency)
                    .await?
                    .ok_or_else(missing);
            }
            outcome => outcome?.ok_or_else(missing)?,
        };
        if context.json {
            return print_json(to_wire(&item));
        }
        print(&item.value)?;
        // Only to keep the prompt on a line of its own.
        if io::stdout().is_terminal() && !item.value.ends_with(b"\n") {
            print("\n")?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Put {
    /// 1 to 4,096 bytes
    key: Raw,

    /// Without it, the value is all of standard input
    #[arg(allow_negative_numbers = true)]
    value: Option<Raw>,

    /// Have the key deleted after this long
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Ttl>,

    /// Only if the key was last written at this index
    #[arg(long, value_name = "INDEX")]
    if_index: Option<Index>,

    /// Only if there is no such key
    #[arg(long, conflicts_with = "if_index")]
    if_absent: bool,

    #[command(flatten)]
    write: WriteOptions,
}

impl Put {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let value = match self.value {
            Some(Raw(value)) => value,
            None => read_input("the value", MAX_VALUE_BYTES)?.into(),
        };
        let mut put = context.client.put(&self.key, value);
        put = self.ttl.into_iter().fold(put, |put, Ttl(ttl)| put.ttl(ttl));
        put = self.if_index.into_iter().fold(put, client::Put::if_index);
        put = self.write.durability.into_iter().fold(put, client::Put::durability);
        print_index(context, if self.if_absent { put.if_absent() } else { put }.await?)
    }
}

/// Stops one byte past the limit, which is enough to be refused.
pub fn read_input(what: &str, limit: usize) -> Outcome<Vec<u8>> {
    if io::stdin().is_terminal() {
        note(format_args!("type {what}, and end it with Ctrl-D"));
    }
    let mut bytes = Vec::new();
    let outcome = io::stdin().take(limit as u64 + 1).read_to_end(&mut bytes);
    outcome.map_err(|error| Failure::input(format!("cannot read {what}: {error}")))?;
    Ok(bytes)
}

#[derive(Args)]
pub struct Incr {
    /// 1 to 4,096 bytes
    key: Raw,

    /// How much to add, which may be negative
    #[arg(long, default_value_t = 1, allow_negative_numbers = true, value_name = "NUMBER")]
    by: i64,

    /// Have the counter deleted after this long, unless it has a deadline already
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Ttl>,
}

impl Incr {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let incr = context.client.incr(&self.key, self.by);
        let incr = self.ttl.into_iter().fold(incr, |incr, Ttl(ttl)| incr.ttl(ttl));
        let Counter { value, index } = incr.await?;
        match context.json {
            true => print_json(wire::Counter { value, index }),
            false => print(format!("{value}\n")),
        }
    }
}

#[derive(Args)]
pub struct Sync {
    /// Fail if this write was lost
    #[arg(long, value_name = "INDEX")]
    after: Option<Index>,
}

impl Sync {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let index = match self.after {
            Some(write) => context.client.sync_after(write).await?,
            None => context.client.sync().await?,
        };
        print_index(context, index)
    }
}

pub(super) fn print_index(context: &Context, index: Index) -> Outcome {
    if context.json { print_json(wire::Written { index }) } else { print(format!("{index}\n")) }
}
