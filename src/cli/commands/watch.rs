//! `watch`

use std::future::pending;
use std::io;

use clap::Args;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use serde::Serialize;

use super::output::{json_lines, note, print, text};
use super::{Context, Outcome, Raw};
use crate::client::{Error, Event, Index, StartWatch};
use crate::wire;

#[derive(Args)]
pub struct Watch {
    /// Only keys that start with this
    prefix: Option<Raw>,

    /// As in etcdctl and `export`. It is implied.
    #[arg(long = "prefix", hide = true)]
    _is_prefix: bool,

    /// Start after this index [default: now]
    #[arg(long, value_name = "INDEX")]
    after: Option<Index>,
}

#[derive(Serialize)]
struct Line {
    event: &'static str,
    #[serde(flatten)]
    item: wire::Item,
}

impl Watch {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        tokio::select! {
            outcome = self.follow(context) => outcome,
            () = reader_gone() => Ok(()),
        }
    }

    async fn follow(self, context: &Context) -> Outcome {
        let start = context.client.watch(self.prefix.unwrap_or_default());
        let mut watch = self.after.into_iter().fold(start, StartWatch::after).await?;
        note(format_args!("watching after {}", watch.index()));
        loop {
            match watch.next().await {
                Ok(events) if context.json => print(json_lines(events.iter().map(json)))?,
                Ok(events) => print(events.iter().map(line).collect::<String>())?,
                Err(Error::NotDone(cause)) => note(format_args!("still trying: {cause}")),
                Err(error) => return Err(error.into()),
            }
        }
    }
}

fn json(Event { key, value, index }: &Event) -> Line {
    let event = if value.is_some() { "put" } else { "delete" };
    Line { event, item: wire::Item::new(key, value.as_deref(), Some(*index), None) }
}

fn line(Event { key, value, index }: &Event) -> String {
    match value {
        Some(value) => format!("{index}  put     {}  {}\n", text(key), text(value)),
        None => format!("{index}  delete  {}\n", text(key)),
    }
}

/// So that `watch | head -1` ends at once, not at the next event.
async fn reader_gone() {
    // With no flags, only an error or a hang-up ends the wait.
    let wait = || poll(&mut [PollFd::new(&io::stdout(), PollFlags::empty())], None);
    if !matches!(tokio::task::spawn_blocking(move || retry_on_intr(wait)).await, Ok(Ok(_))) {
        pending().await
    }
}
