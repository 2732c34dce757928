//! Clients of a queue, a set and a sorted set. They take part in a third of the runs.
//!
//! A blocked client runs the real command again and again, as its node would on news of a write.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use ratchet_checker::collections::{self, Answer, Generator, Question, Request, Shape};

use super::node::Input;
use super::requests::{Asker, Outcome, Work};
use super::world::{ELECTION_TIMEOUT, Event, World, pick};
use crate::cad::{self, NodeId};
use crate::data::commands::Command;
use crate::data::{Call, Output, Pipeline, Program, Replied, Reply};
use crate::types::{Consistency, Database, Durability, Replies};

pub struct Collections {
    generator: Option<Generator>,
    replies: Replies,
    history: Vec<Request>,
}

impl Collections {
    pub fn new(random: &mut Rng) -> Self {
        let generator =
            (random.u8(..3) == 0).then(|| Generator::new(random.u64(..), 3 * ELECTION_TIMEOUT));
        let replies =
            pick(random, &[Replies::Durable, Replies::Safe, Replies::Safe, Replies::Early]);
        Self { generator, replies, history: Vec::new() }
    }

    pub fn judge(&self) -> Result<(), String> {
        collections::check(&self.history).map_err(|violation| violation.to_string())
    }
}

fn strings(reply: &Reply) -> Vec<&[u8]> {
    match reply {
        Reply::Bulk(text) => vec![text],
        Reply::Array(items) | Reply::Set(items) => items.iter().flat_map(strings).collect(),
        Reply::Error(error) => panic!("a collection gave {error:?}"),
        _ => Vec::new(),
    }
}

impl World {
    /// Sends a random request, and schedules the next.
    pub fn use_a_collection(&mut self) {
        let (node, now) = (self.random_node(), self.context.now);
        let Some(generator) = self.collections.generator.as_mut().filter(|_| self.clients.busy)
        else {
            return;
        };
        let request = generator.request(node, now);
        self.begin(request);
        let gap = self.context.up_to(ELECTION_TIMEOUT / 16);
        self.context.schedule(gap, Event::Collections);
    }

    /// At the end of a run, so that nothing can have vanished unseen.
    pub fn look_at_collections(&mut self, node: NodeId) {
        for shape in Shape::ALL
            .into_iter()
            .filter(|_| self.collections.generator.is_some())
            .collect::<Vec<_>>()
        {
            self.look(node, shape);
        }
    }

    fn look(&mut self, node: NodeId, shape: Shape) {
        let (now, question, answer) = (self.context.now, Question::Look, Answer::Unknown);
        self.begin(Request { node, start: now, end: now, shape, question, answer });
    }

    fn begin(&mut self, request: Request) {
        self.collections.history.push(request);
        self.attempt(self.collections.history.len() - 1, Duration::from_nanos(1));
    }

    fn attempt(&mut self, number: usize, delay: Duration) {
        let request = &self.collections.history[number];
        let mut arguments: Vec<_> = request.command().into_iter().map(Bytes::from).collect();
        let command = Command::named(&arguments.remove(0)).expect("a command");
        let database = Database::try_from(1).expect("a database");
        let calls = vec![Call {
            command,
            arguments,
            database,
            replies: self.collections.replies,
            rights: None,
        }];
        let program =
            Program::Pipeline(Pipeline { calls, seed: number as u64, ..Pipeline::default() });
        let work = match request.question {
            Question::Look => Work::Read(program, cad::Read::new(Consistency::Monotonic, None)),
            _ => Work::Write(program, Durability::Memory),
        };
        self.context.schedule(
            delay,
            Event::Node(request.node, Input::Request(Asker::Collections(number), work)),
        );
    }

    pub fn on_collection_reply(&mut self, number: usize, outcome: Outcome) {
        let (elsewhere, Collections { generator, replies, history }) =
            (self.random_node(), &mut self.collections);
        let (request, now) = (&mut history[number], self.context.now);
        let answer = match outcome {
            Outcome::Read(Output::Replied(Replied { replies: Some(reply), .. }))
            | Outcome::Decided(Output::Replied(Replied { replies: Some(reply), .. }), ..) => {
                let is_durable = *replies == Replies::Durable
                    || (*replies, request.shape) == (Replies::Safe, Shape::Set);
                request.answer_of(reply.iter().flat_map(strings), is_durable)
            }
            Outcome::Unavailable => Answer::NotDone,
            Outcome::Unknown => Answer::Unknown,
            other => panic!("{request} got {other:?}"),
        };
        if let (Question::BlockingPop(timeout), Answer::Saw(_) | Answer::NotDone) =
            (request.question, &answer)
            && now < request.start + timeout
        {
            request.end = now;
            let delay = self.context.up_to(ELECTION_TIMEOUT / 3);
            return self.attempt(number, delay);
        }
        let coverage = &mut self.context.coverage;
        match &answer {
            Answer::Took(_) if request.end > request.start => coverage.pops_that_blocked += 1,
            Answer::Saw(all) if all.len() > 12 => coverage.looks_at_large_collections += 1,
            _ => {}
        }
        (request.end, request.answer) = (now, answer);
        generator.as_mut().expect("it made the request").learn(request);

        // The likeliest look to go wrong is one that comes at once.
        let (shape, node) = match request.answer {
            Answer::Added { .. } => (request.shape, request.node),
            _ => (request.shape, elsewhere),
        };
        if self.clients.busy && self.context.one_in(4) {
            self.look(node, shape);
        }
    }
}
