//! Clients of the whole interface: scans, transactions, Redis's pipelines, expiry and watches. They take part in half
//! of the runs, since their reads hurry the very writes that the other half is there to lose.

use std::mem;
use std::time::Duration;

use fastrand::Rng;
use ratchet_checker::Index;
use ratchet_checker::ledger::{self, Answer, Generator, Ledger, Question, Replies, Request, Txn};

use super::clients::Plan;
use super::convert;
use super::node::Input;
use super::requests::{Asker, Outcome};
use super::world::{ELECTION_TIMEOUT, Event, World};
use crate::cad::NodeId;

const LONGEST_TTL: Duration = Duration::from_millis(800);

#[derive(Debug)]
pub enum Turn {
    /// It also schedules the next.
    Random,
    Sequel(NodeId, Question),
}

pub struct Applications {
    generator: Option<Generator>,
    history: Vec<Request>,
    watched: Index,
    ledger: Option<Ledger>,
}

impl Applications {
    pub fn new(random: &mut Rng) -> Self {
        let generator = random.bool().then(|| Generator::new(random.u64(..), LONGEST_TTL));
        Self { generator, history: Vec::new(), watched: Index::default(), ledger: None }
    }

    pub fn are_present(&self) -> bool {
        self.generator.is_some()
    }
}

impl World {
    pub fn start_applications(&mut self) {
        self.context.schedule(2 * ELECTION_TIMEOUT, Event::Application(Turn::Random));
    }

    pub fn on_turn(&mut self, turn: Turn) {
        let (anywhere, Applications { generator, history, watched, .. }) =
            (self.random_node(), &mut self.applications);
        let Some(generator) = generator.as_mut().filter(|_| self.clients.busy) else { return };
        let (node, question) = match turn {
            Turn::Sequel(node, question) => (node, question),
            Turn::Random => {
                let gap = self.context.up_to(ELECTION_TIMEOUT / 5);
                self.context.schedule(gap, Event::Application(Turn::Random));
                match self.context.one_in(8) {
                    true => {
                        (anywhere, Question::Watch { keys: generator.group(), after: *watched })
                    }
                    false if self.context.one_in(3) => (anywhere, generator.redis_question()),
                    false => (anywhere, generator.question()),
                }
            }
        };
        let input = Input::Request(Asker::Applications(history.len()), convert::work(&question));
        self.context.schedule(Duration::from_nanos(1), Event::Node(node, input));
        let now = self.context.now;
        history.push(Request { node, start: now, end: now, question, answer: Answer::Unknown });
    }

    pub fn on_answer(&mut self, number: usize, outcome: Outcome) {
        let (elsewhere, Applications { generator, history, watched, .. }) =
            (self.random_node(), &mut self.applications);
        let (request, coverage) = (&mut history[number], &mut self.context.coverage);
        (request.end, request.answer) =
            (self.context.now, convert::answer(&request.question, outcome));
        match &request.answer {
            Answer::Page { .. } => coverage.pages += 1,
            Answer::Decided { succeeded: false, .. } => coverage.failed_conditions += 1,
            Answer::Events { entries, reached } => {
                coverage.events += entries.len() as u64;
                *watched = *reached;
            }
            _ => {}
        }
        let generator = generator.as_mut().expect("it made the question");
        generator.learn(request);
        if let Some(question) = generator.sequel(request) {
            let node = if request.written().is_some() { request.node } else { elsewhere };
            let turn = Event::Application(Turn::Sequel(node, question));
            self.context.schedule(Duration::from_nanos(1), turn);
        }
    }

    /// Gives every key time to expire, and takes the ledger from a node of the connected majority.
    pub fn close_ledger(&mut self, id: NodeId) -> Result<(), String> {
        if !self.applications.are_present() {
            return Ok(());
        }
        // Requests that are still about have four election timeouts to live.
        let end = self.context.now + LONGEST_TTL + 8 * ELECTION_TIMEOUT;
        while self.context.now < end {
            self.step();
        }
        self.insist(Plan::probe_write(id))?;
        let last = self.clients.history.last().and_then(|write| write.acknowledged());
        self.insist(Plan::read(id, 0, last))?;
        let machine =
            self.nodes.iter().map(|it| &it.machine).max_by_key(|it| it.applied).expect("a node");
        let updates = machine.applied_batches().flat_map(|batch| batch.indexed());
        let entries = updates.map(|(index, update)| convert::entry(index, update));
        self.applications.ledger = Some(Ledger::new(entries.collect()));
        Ok(())
    }

    pub fn judge_applications(&mut self) -> Result<Vec<Request>, String> {
        let history = mem::take(&mut self.applications.history);
        let Some(ledger) = &self.applications.ledger else { return Ok(history) };
        // Cluster time runs on one monotonic clock or another, and is slewed by 0.5 in a thousand.
        let gain = self.nodes.iter().map(|node| node.clock_rate - 999).max().unwrap_or_default();
        let slack =
            history.last().map(|last| last.start + LONGEST_TTL).unwrap_or_default() * gain / 1000;
        let coverage = &mut self.context.coverage;
        coverage.expiries = ledger::check(&history, ledger, slack).map_err(|it| it.to_string())?;
        let lost = history.iter().filter_map(Request::written).filter(|&index| !ledger.has(index));
        coverage.lost_transactions = lost.count() as u64;
        let is_early = |it: &&Request| {
            matches!(it.question, Question::Txn(Txn { replies: Some(Replies::Early), .. }))
        };
        let early = history.iter().filter(is_early).filter_map(Request::written);
        coverage.lost_early_replies = early.filter(|&index| !ledger.has(index)).count() as u64;
        Ok(history)
    }
}
