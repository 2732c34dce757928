//! `causal`

use clap::{Args, Subcommand};

use super::failure::Code;
use super::keys::read_input;
use super::output::{note, print, print_json, text};
use super::{Context, Failure, Outcome, Raw};
use crate::types::MAX_VALUE_BYTES;
use crate::wire;

#[derive(Args)]
pub struct Causal {
    #[command(subcommand)]
    action: Action,

    /// How many copies a read merges
    #[arg(long, global = true, default_value_t = 1, value_name = "COPIES")]
    quorum: usize,
}

#[derive(Subcommand)]
enum Action {
    /// Print a key's siblings, one on each line and the latest last; --json adds the context
    Get {
        key: Raw,
        /// Print only the latest, byte for byte
        #[arg(long)]
        latest: bool,
    },
    /// Add a sibling, or replace those that a read returned
    Put {
        key: Raw,
        /// Without it, the value is all of standard input
        #[arg(allow_negative_numbers = true)]
        value: Option<Raw>,
        /// From `get --json`
        #[arg(long, allow_hyphen_values = true)]
        context: Option<String>,
        /// Read the key first, and replace whatever it holds
        #[arg(long, conflicts_with = "context")]
        replace: bool,
    },
    /// Delete the siblings that a read returned
    Delete {
        key: Raw,
        /// From `get --json` [default: that of a read made now]
        #[arg(long, allow_hyphen_values = true)]
        context: Option<String>,
    },
}

impl Causal {
    pub(super) async fn run(self, Context { client, json, .. }: &Context) -> Outcome {
        let causal = client.causal().with_quorum(self.quorum);
        let (siblings, expected) = match self.action {
            Action::Get { key, latest } => {
                let found = causal.get(&key).await?;
                let values =
                    &found.values[if latest { found.values.len().saturating_sub(1) } else { 0 }..];
                return match values {
                    _ if *json => print_json(wire::Siblings {
                        values: values.iter().map(|it| wire::Sibling::new(it)).collect(),
                        context: found.context,
                    }),
                    [] => Err(Failure::Explained(
                        Code::NotFound,
                        format!("there is no causal key `{}`", text(&key.0)),
                    )),
                    [value] if latest => print(value),
                    _ => print(values.iter().map(|it| text(it) + "\n").collect::<String>()),
                };
            }
            Action::Put { key, value, context, replace } => {
                let value = match value {
                    Some(Raw(value)) => value,
                    None => read_input("the value", MAX_VALUE_BYTES)?.into(),
                };
                let context = if replace { Some(causal.get(&key).await?.context) } else { context };
                (causal.put(&key, value, context.as_deref()).await?, 1)
            }
            Action::Delete { key, context } => {
                let context = match context {
                    Some(context) => context,
                    None => causal.get(&key).await?.context,
                };
                (causal.delete(&key, &context).await?, 0)
            }
        };
        if *json {
            return print_json(wire::SiblingCount { siblings });
        }
        if siblings > expected {
            note(format_args!(
                "the key keeps values that this write had not seen; it now has {siblings}"
            ));
        }
        Ok(())
    }
}
