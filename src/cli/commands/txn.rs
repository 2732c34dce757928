//! `txn`

use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::Args;

use super::failure::Code;
use super::keys::read_input;
use super::output::{preview, print, print_json, table, text, to_wire};
use super::{Context, Failure, Outcome, WriteOptions, is_dash};
use crate::client::{self, Commit, OpResult, TxnOutcome};
use crate::http::transaction;
use crate::types::Key;
use crate::wire::{self, MAX_JSON_BYTES, OperationResult};

const EXAMPLE: &str = r#"Example:
  ratchet txn '{"if":   [{"key": "owner", "exists": false}],
                "then": [{"op": "put", "key": "owner", "value": "me", "ttl": "30s"},
                         {"op": "incr", "key": "claims"}],
                "else": [{"op": "get", "key": "owner"}]}'

A condition has a key, and one of index, value and exists. If one does not hold, `else` runs and the
exit code is 3."#;

#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub struct Txn {
    /// The transaction, or a file that holds it [default: standard input]
    #[arg(value_name = "JSON|FILE")]
    source: Option<PathBuf>,

    #[command(flatten)]
    write: WriteOptions,
}

impl Txn {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let json = transaction::decode(&self.read()?).map_err(Failure::input)?;
        let checked = transaction::check(json.clone()).map_err(Failure::input)?;
        let commit = context.client.txn(client::Txn(json));
        let commit = self.write.durability.into_iter().fold(commit, Commit::durability);
        let TxnOutcome { succeeded, index, results } = commit.await?;

        let steps = checked.branch(succeeded).iter().map(|(key, _)| key).zip(&results);
        let printed = if context.json {
            let results = steps.map(to_json).collect();
            print_json(wire::TxnReply { succeeded, index, results })
        } else {
            let verdict = if succeeded { "succeeded" } else { "a condition does not hold" };
            print(format!("{verdict} at {index}\n{}", table(steps.map(row))))
        };
        if succeeded { printed } else { Err(Failure::Exit(Code::ConditionFailed as i32)) }
    }

    fn read(&self) -> Outcome<Vec<u8>> {
        let Some(path) = self.source.as_ref().filter(|path| !is_dash(path)) else {
            return read_input("the transaction", MAX_JSON_BYTES);
        };
        let mut bytes = Vec::new();
        match path.as_os_str().as_bytes() {
            json if matches!(json.trim_ascii_start(), [b'{' | b'[', ..]) && !path.exists() => {
                bytes.extend(json)
            }
            _ => {
                let read =
                    |file: File| file.take(MAX_JSON_BYTES as u64 + 1).read_to_end(&mut bytes);
                let failed = |error| Failure::input(format!("cannot read {path:?}: {error}"));
                File::open(path).and_then(read).map_err(failed)?;
            }
        }
        Ok(bytes)
    }
}

fn to_json((key, result): (&Key, &OpResult)) -> OperationResult {
    match result {
        OpResult::Put => OperationResult::Put,
        OpResult::Delete => OperationResult::Delete,
        OpResult::Get(Some(item)) => OperationResult::Get(to_wire(item)),
        OpResult::Get(None) => {
            OperationResult::Get(wire::Item::new(key.as_bytes(), None, None, None))
        }
        &OpResult::Incr(value) => OperationResult::Incr { value },
    }
}

fn row((key, result): (&Key, &OpResult)) -> Vec<String> {
    let (op, value) = match result {
        OpResult::Put => ("put", String::new()),
        OpResult::Delete => ("delete", String::new()),
        OpResult::Get(Some(item)) => ("get", preview(&item.value)),
        OpResult::Get(None) => ("get", "(no such key)".into()),
        OpResult::Incr(value) => ("incr", value.to_string()),
    };
    vec![op.into(), text(key.as_bytes()), value]
}
