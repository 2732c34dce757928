//! Clients of the whole interface on every node: scans, transactions, expiry and watches.

mod spelling;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use ratchet_checker::ledger::{
    self, Answer, GROUP, Generator, KEYS, Ledger, Question, Request, Violation,
};
use ratchet_checker::{Consistency, Index};

use super::workload::Stop;
use super::{Client, Cluster, Node, PATIENCE, Watcher, wait_for, wait_until};

const LONGEST_TTL: Duration = Duration::from_secs(2);
/// For the slewing of cluster time, and for rounding.
const SLACK: Duration = Duration::from_millis(5);
/// A watcher then moves to another node.
const WATCH_TURN: Duration = Duration::from_millis(700);

pub struct Record {
    pub history: Vec<Request>,
    pub ledger: Ledger,
}

impl Record {
    /// Returns how many keys expired.
    pub fn judge(&self) -> Result<u64, Violation> {
        ledger::check(&self.history, &self.ledger, SLACK)
    }

    pub fn served(&self) -> usize {
        self.history
            .iter()
            .filter(|it| !matches!(it.answer, Answer::Unknown | Answer::NotDone))
            .count()
    }
}

pub struct Applications<'a> {
    cluster: &'a Cluster,
    began: Instant,
    generator: Mutex<Generator>,
    history: Mutex<Vec<Request>>,
    over: AtomicBool,
}

impl<'a> Applications<'a> {
    /// Keeps the clients going during `faults`, which must leave all nodes running. The nodes must
    /// keep their whole log, for the last watch.
    pub fn record<T>(cluster: &'a Cluster, seed: u64, faults: impl FnOnce() -> T) -> (T, Record) {
        let this = Self {
            cluster,
            began: Instant::now(),
            generator: Generator::new(seed, LONGEST_TTL).into(),
            history: Mutex::default(),
            over: false.into(),
        };
        let mut random = Rng::with_seed(seed);
        let outcome = thread::scope(|scope| {
            let (this, _stop) = (&this, Stop(&this.over));
            for node in cluster.nodes() {
                let random = random.fork();
                scope.spawn(move || this.keep_asking(node, random));
            }
            for start in (0..KEYS).step_by(GROUP as usize) {
                let random = random.fork();
                scope.spawn(move || this.keep_watching(start, random));
            }
            faults()
        });
        let ledger = this.close_ledger();
        (outcome, Record { history: this.history.into_inner(), ledger })
    }

    fn keep_asking(&self, node: &Node, mut random: Rng) {
        let (client, mut sequel) = (Client::new(node.address), None);
        while !self.over.load(Relaxed) {
            let question = sequel.unwrap_or_else(|| {
                sleep(Duration::from_millis(random.u64(..40)));
                self.generator.lock().question()
            });
            let request = self.ask(node.id, &client, question);
            let mut generator = self.generator.lock();
            generator.learn(&request);
            sequel = generator.sequel(&request);
        }
    }

    fn ask(&self, node: u64, client: &Client, question: Question) -> Request {
        let start = self.began.elapsed();
        let answer = spelling::ask(client, &question);
        let request = Request { node, start, end: self.began.elapsed(), question, answer };
        self.history.lock().push(request.clone());
        request
    }

    fn keep_watching(&self, first_key: u32, mut random: Rng) {
        let (query, mut after) =
            (format!("prefix={}", spelling::group(first_key)), Index::default());
        while !self.over.load(Relaxed) {
            let (node, start) =
                (random.choice(self.cluster.nodes()).unwrap(), self.began.elapsed());
            let Ok(mut watcher) = Watcher::resume(node.address, &query, Some(after), WATCH_TURN)
            else {
                sleep(Duration::from_millis(20));
                continue;
            };
            while self.began.elapsed() < start + WATCH_TURN
                && let Ok((reached, events)) = watcher.piece()
            {
                let question = Question::Watch { keys: first_key..first_key + GROUP, after };
                let entries = (!events.is_empty()).then(|| spelling::entry(reached, &events));
                let answer = Answer::Events { entries: entries.into_iter().collect(), reached };
                let end = self.began.elapsed();
                self.history.lock().push(Request { node: node.id, start, end, question, answer });
                after = reached;
            }
        }
    }

    fn close_ledger(&self) -> Ledger {
        let node = self.cluster.node(1);
        wait_until("every key with a time to live expires", || {
            let reply = node.scan(&format!("prefix={}&consistency=linearizable", spelling::PREFIX));
            reply.status == 200 && !String::from_utf8_lossy(&reply.body).contains("\"ttl\"")
        });
        let (keys, consistency) = (0..KEYS, Consistency::Linearizable);
        let all = Question::Scan { keys, limit: 100, consistency, after: None };
        for node in self.cluster.nodes() {
            wait_until("a last scan", || {
                self.ask(node.id, node, all.clone()).answer != Answer::NotDone
            });
        }

        let end = wait_for("a last write", || {
            Some(node.put("end?durability=disk", "")).filter(|reply| reply.status == 200)
        });
        let (end, mut entries) = (end.acknowledged(), Vec::<ledger::Entry>::new());
        wait_until("the last watch ends", || {
            let after = entries.last().map(|entry| entry.0).unwrap_or_default();
            let Ok(mut watcher) = Watcher::resume(node.address, "", Some(after), PATIENCE) else {
                return false;
            };
            while let Ok((index, events)) = watcher.piece() {
                entries.extend((!events.is_empty()).then(|| spelling::entry(index, &events)));
                if index >= end {
                    return true;
                }
            }
            false
        });
        Ledger::new(entries)
    }
}
