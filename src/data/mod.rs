//! What commands mean. There is no task, I/O or clock here, so a simulation can run this very code.
//!
//! A command is a plain function over a [`View`], and reads like the same command in a store with
//! one thread. It knows nothing of leases or durability. The view keeps its writes aside, and
//! [`evaluate`] hands them to the protocol in [`cad`](crate::cad), together with the reply.
//!
//! A record that is not in memory ends the attempt with a [`Miss`]. The node then fetches what was
//! missing and runs the command again, so a command must have no effects outside its view.
//!
//! | Module | Job |
//! |---|---|
//! | [`program`] | the things that a node can be asked to run |
//! | [`transaction`] | HTTP's conditions and operations |
//! | [`pipeline`], [`commands`] | Redis's commands, and the one table of them |
//! | [`watched`] | what `WATCH` remembers, and how `EXEC` tests it |
//! | [`edits`] | the changes to a string or a deadline that both protocols share |
//! | [`collections`] | lists, sets, hashes, sorted sets and streams, as trees of records |
//! | [`elements`] | a collection as HTTP shows it, and as an export carries it |
//! | [`messages`], [`events`] | what commands publish, and the notifications of their changes |
//! | [`rights`] | what a user may do |
//! | [`interpreter`] | what scripts need from outside |
//! | [`catalog`] | which space holds each database |
//! | [`view`], [`source`] | the records, as a command sees them |
//! | [`effort`], [`part_writes`] | how long a request may run, and how it writes more than one entry holds |

pub mod catalog;
pub mod collections;
pub mod commands;
mod double;
pub mod edits;
mod effort;
pub mod elements;
mod error;
pub mod events;
mod float;
pub mod glob;
mod hyperloglog;
pub mod interpreter;
mod kind;
pub mod messages;
mod murmur;
mod overlay;
mod part_writes;
mod pipeline;
mod program;
mod reply;
pub mod rights;
mod run;
mod source;
mod transaction;
mod view;
mod walks;
mod watched;

pub use crate::types::Kind;
pub use double::Double;
pub use edits::{canonical_integer, integer};
pub use effort::MAX_HELD_BYTES;
pub use error::{Error, refuse};
pub use kind::{is_string, without_collections};
pub use part_writes::{MAX_PART_WRITES_BYTES, Staging};
pub use pipeline::{Call, MAX_REPLY_WEIGHT, Pipeline, Replied};
pub use program::{Output, Program};
pub use reply::{OK, Reply, excerpt};
pub use run::{Run, evaluate, evaluate_in_stages};
pub use source::{Census, Snapshot, Source};
pub use transaction::{Operation, OperationResult, Outcome, Oversized, Test, Transaction};
pub use view::{Abort, DAMAGED, Miss, NEEDS_UPGRADE, ScriptLimit, View};
pub use watched::Watched;
