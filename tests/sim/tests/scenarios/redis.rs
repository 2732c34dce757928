//! Redis's commands on the stage, written and answered as text.

use bytes::Bytes;
use ratchet_sim::cad::{self, NodeId};
use ratchet_sim::data::commands::Command;
use ratchet_sim::data::{Call, Output, Pipeline, Program, Replied, Reply};
use ratchet_sim::types::{Consistency, Database, Durability, Replies};

use crate::stage::{Decision, Read, Stage};

/// Commands apart by semicolons. `SELECT` and `REPLIES` apply to those after them.
pub fn pipeline(commands: &str) -> Pipeline {
    let (mut database, mut replies, mut calls) = (Database::FIRST, Replies::Safe, Vec::new());
    for command in commands.split("; ") {
        match command.split(' ').collect::<Vec<_>>()[..] {
            ["SELECT", number] => database = number.parse().unwrap(),
            ["REPLIES", name] => replies = Replies::NAMES.iter().find(|it| it.0 == name).unwrap().1,
            ref words => {
                let command = Command::named(words[0].as_bytes()).unwrap();
                let arguments = words[1..].iter().map(|it| Bytes::from(it.to_string())).collect();
                calls.push(Call { command, arguments, database, replies, rights: None });
            }
        }
    }
    Pipeline { calls, ..Pipeline::default() }
}

pub fn reading(commands: &str) -> Read {
    let progress = cad::Read::new(Consistency::Monotonic, None);
    Read { program: Program::Pipeline(pipeline(commands)), progress }
}

/// The values, apart by spaces. A missing one is "404".
pub fn describe(output: Output) -> String {
    match output {
        Output::Got(stored) => spell(&[stored.map_or(Reply::Null, |it| Reply::Bulk(it.value))]),
        Output::Replied(Replied { replies, .. }) => {
            replies.map_or("aborted".into(), |it| spell(&it))
        }
        other => panic!("{other:?} holds no values"),
    }
}

fn spell(replies: &[Reply]) -> String {
    let words = replies.iter().map(|reply| match reply {
        Reply::Null => "404".into(),
        Reply::Bulk(bytes) => String::from_utf8(bytes.to_vec()).unwrap(),
        Reply::Integer(number) => number.to_string(),
        Reply::Status(text) => text.to_string(),
        Reply::Array(items) => spell(items),
        other => format!("{other:?}"),
    });
    words.collect::<Vec<_>>().join(" ")
}

pub fn replies(decision: &Decision<Replied>) -> String {
    describe(Output::Replied(decision.outcome.clone().unwrap()))
}

impl Stage {
    /// Has node 1 run commands that may write.
    #[track_caller]
    pub fn call(&mut self, commands: &str) -> Decision<Replied> {
        self.decide(1, &pipeline(commands), Durability::Memory)
    }

    /// Has any node run commands that only read.
    pub fn ask_for(&mut self, id: NodeId, commands: &str) -> String {
        self.resume(id, &mut reading(commands))
    }
}
