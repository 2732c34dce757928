//! A small Raft with the habits of the real one: voters keep a promise to the leader, replies wait
//! for the disk, proposals are sometimes refused, and followers that lag get a snapshot.
//!
//! A node goes by the latest members in its log, committed or not, and needs a majority of both
//! sets of voters while there are two. A leader has one uncommitted change at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::network;
use super::node::{self, Node};
use super::world::{Context, ELECTION_TIMEOUT};
use crate::cad::{Batch, History, Members, NodeId, Report, Time};
use crate::entry::{Entry, is_majority, last_index};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(25);
const DISK_LATENCY: Duration = Duration::from_millis(3);

type Entries = Vec<Entry>;

#[derive(Clone, Debug)]
pub struct Packet {
    term: u64,
    body: Body,
}

#[derive(Clone, Debug)]
enum Body {
    Append {
        length: usize,
        epoch: u64,
        entries: Entries,
        committed: usize,
        sent_at: Time,
    },
    Snapshot(Entries),
    /// `Err` holds a length that is sure to match.
    Appended {
        outcome: Result<usize, usize>,
        sent_at: Time,
        report: Report,
    },
    Outvoted,
    AskVote {
        last: (u64, usize),
        handed_over: bool,
    },
    Vote,
    HandOver {
        successor: NodeId,
    },
}

#[derive(Debug)]
pub enum Timer {
    Tick,
    Flushed { term: u64, length: usize },
    Apply,
    Install(Entries),
    Installed(History),
}

#[derive(Clone, Copy)]
struct Progress {
    sent: usize,
    matched: usize,
}

#[derive(Default)]
enum Role {
    #[default]
    Follower,
    Candidate(BTreeSet<NodeId>),
    Leader {
        followers: BTreeMap<NodeId, Progress>,
        handing_over: bool,
    },
}

#[derive(Default)]
pub struct Raft {
    // These four are on disk.
    term: u64,
    voted_for: Option<NodeId>,
    leader: Option<NodeId>,
    purged: usize,
    memory: Memory,
}

#[derive(Default)]
struct Memory {
    role: Role,
    promised_until: Time,
    campaign_at: Time,
    /// Appends whose replies wait for the disk: the length to match, and when each was sent.
    unanswered: Vec<(usize, Time)>,
    flushing: bool,
    applying: bool,
    installing: bool,
}

impl Raft {
    pub fn forget(&mut self) {
        self.memory = Memory::default();
    }
}

impl Node {
    pub fn leads(&self) -> bool {
        matches!(self.raft.memory.role, Role::Leader { .. })
    }

    pub fn term(&self) -> u64 {
        self.raft.term
    }

    pub fn start_raft(&mut self, context: &mut Context) {
        self.raft.leader = self.raft.leader.filter(|&leader| leader != self.id);
        self.machine.replica.on_epoch(self.now, self.raft.term, self.raft.leader);
        let delay = context.up_to(HEARTBEAT_INTERVAL);
        self.after(context, delay, Timer::Tick);
    }

    fn after(&self, context: &mut Context, delay: Duration, timer: Timer) {
        self.set_timer(context, delay, node::Timer::Raft(timer));
    }

    fn tell(&self, context: &mut Context, to: NodeId, body: Body) {
        let packet = Packet { term: self.raft.term, body };
        context.send(self.id, to, network::Packet::Raft(packet));
    }

    fn tell_all(&self, context: &mut Context, body: &Body) {
        self.machine.config.peers().for_each(|to| self.tell(context, to, body.clone()));
    }

    fn save_vote(&mut self, term: u64, voted_for: Option<NodeId>, leader: Option<NodeId>) {
        self.machine.replica.on_epoch(self.now, term, leader);
        self.machine.flush(usize::MAX);
        let raft = &mut self.raft;
        (raft.term, raft.voted_for, raft.leader) = (term, voted_for, leader);
        raft.memory.role = Role::Follower;
        raft.memory.unanswered.clear();
    }

    fn last(&self) -> (u64, usize) {
        let length = self.machine.log.len();
        (self.machine.epoch_at(length).unwrap_or(0), length)
    }

    pub fn on_raft(&mut self, context: &mut Context, from: NodeId, Packet { term, body }: Packet) {
        match body {
            Body::Append { .. } | Body::Snapshot(_) | Body::AskVote { .. }
                if term < self.raft.term =>
            {
                self.tell(context, from, Body::Outvoted);
            }
            Body::Append { .. } | Body::Snapshot(_) => {
                if (self.raft.term, self.raft.leader) != (term, Some(from)) {
                    self.save_vote(term, Some(from), Some(from));
                }
                self.raft.memory.promised_until = self.now + ELECTION_TIMEOUT;
                self.raft.memory.campaign_at =
                    self.now + ELECTION_TIMEOUT + context.up_to(ELECTION_TIMEOUT);
                if !self.raft.memory.installing {
                    self.follow(context, from, body);
                }
            }
            Body::AskVote { last, handed_over } => {
                let replica = &self.machine.replica;
                let loyal = self.now < self.raft.memory.promised_until
                    || !replica.may_vote(self.now)
                    || replica.leader(self.now) == Some(self.id);
                let free = term > self.raft.term || self.raft.voted_for.is_none();
                if free && (handed_over || !loyal) && !self.raft.memory.installing {
                    let grants = last >= self.last();
                    self.save_vote(term, grants.then_some(from), None);
                    if grants {
                        self.raft.memory.campaign_at = self.now + ELECTION_TIMEOUT;
                        self.tell(context, from, Body::Vote);
                    }
                }
            }
            Body::Outvoted if term > self.raft.term => {
                if self.machine.replica.on_outvoted(self.now, self.raft.term) {
                    self.save_vote(term, None, None);
                }
            }
            _ if term != self.raft.term => {}
            Body::Vote => self.count_vote(context, from),
            Body::HandOver { successor } => {
                self.raft.memory.promised_until = Time::ZERO;
                if successor == self.id
                    && !self.raft.memory.installing
                    && self.machine.may_campaign()
                {
                    self.campaign(context, true);
                }
            }
            Body::Appended { outcome, sent_at, report } => {
                let Role::Leader { followers, .. } = &mut self.raft.memory.role else { return };
                let Some(progress) = followers.get_mut(&from) else { return };
                self.machine.replica.on_confirmed(self.now, from, term, sent_at, report);
                match outcome {
                    Ok(length) => progress.matched = progress.matched.max(length),
                    Err(length) => progress.sent = progress.matched.max(length),
                }
                self.advance_commit(context);
            }
            Body::Outvoted => {}
        }
        self.use_disk(context);
    }

    fn follow(&mut self, context: &mut Context, leader: NodeId, body: Body) {
        let machine = &mut self.machine;
        match body {
            Body::Append { length, epoch, sent_at, .. }
                if machine.epoch_at(length) != Some(epoch) =>
            {
                let (outcome, report) = (Err(machine.committed), machine.replica.report());
                self.tell(context, leader, Body::Appended { outcome, sent_at, report });
            }
            Body::Append { length, entries, committed, sent_at, .. } => {
                let latest =
                    machine.members_slot().map(|slot| (slot + 1, machine.epoch_at(slot + 1)));
                machine.accept(self.now, length, &entries);
                let reverted = latest.is_some_and(|(end, epoch)| machine.epoch_at(end) != epoch);
                context.coverage.changes_truncated += u64::from(reverted);
                machine.commit(self.now, committed.min(length + entries.len()));
                self.raft.memory.unanswered.push((length + entries.len(), sent_at));
                self.answer_flushed(context);
            }
            Body::Snapshot(entries) if entries.len() > machine.committed => {
                machine.flush(usize::MAX);
                machine.apply(self.now);
                machine.replica.before_snapshot(last_index(&entries));
                self.raft.memory.installing = true;
                context.coverage.snapshots += 1;
                let delay = context.up_to(DISK_LATENCY);
                self.after(context, delay, Timer::Install(entries));
            }
            _ => {}
        }
    }

    fn answer_flushed(&mut self, context: &mut Context) {
        let (flushed, report) = (self.machine.flushed, self.machine.replica.report());
        let mut unanswered = std::mem::take(&mut self.raft.memory.unanswered);
        for (length, sent_at) in unanswered.extract_if(.., |it| it.0 <= flushed) {
            let body = Body::Appended { outcome: Ok(length), sent_at, report };
            self.tell(context, self.raft.leader.expect("a new vote clears these"), body);
        }
        self.raft.memory.unanswered = unanswered;
    }

    fn use_disk(&mut self, context: &mut Context) {
        let length = self.machine.log.len();
        if self.machine.flushed < length && !std::mem::replace(&mut self.raft.memory.flushing, true)
        {
            let delay = self.disk_stall + context.up_to(DISK_LATENCY);
            self.after(context, delay, Timer::Flushed { term: self.raft.term, length });
        }
        if self.machine.can_apply() && !std::mem::replace(&mut self.raft.memory.applying, true) {
            let longest = if context.one_in(20) { ELECTION_TIMEOUT } else { DISK_LATENCY };
            let delay = context.up_to(longest);
            self.after(context, delay, Timer::Apply);
        }
    }

    pub fn on_raft_timer(&mut self, context: &mut Context, timer: Timer) {
        match timer {
            Timer::Tick => {
                let memory = &self.raft.memory;
                // The only voter waits for nobody, whatever it has promised.
                let alone = is_majority(&self.machine.config.members, |id| id == self.id);
                let due = (alone || self.now >= memory.campaign_at)
                    && !memory.installing
                    && self.machine.may_campaign();
                if self.leads() {
                    if self.machine.replica.may_send_heartbeat(self.now) {
                        self.replicate(context);
                    }
                } else if due && self.machine.replica.may_vote(self.now) && !self.is_stopping() {
                    self.campaign(context, false);
                }
                let delay = HEARTBEAT_INTERVAL - context.up_to(HEARTBEAT_INTERVAL / 5);
                self.after(context, delay, Timer::Tick);
            }
            Timer::Flushed { term, length } => {
                self.raft.memory.flushing = false;
                if term == self.raft.term {
                    self.machine.flush(length);
                }
                self.answer_flushed(context);
                self.advance_commit(context);
            }
            Timer::Apply => {
                self.raft.memory.applying = false;
                self.machine.apply(self.now);
                if context.one_in(12) {
                    self.machine.checkpoint = self.machine.applied;
                    self.raft.purged = self.machine.applied;
                }
            }
            Timer::Install(entries) => {
                self.raft.purged = entries.len();
                let (history, delay) =
                    (self.machine.install(self.now, &entries), context.up_to(DISK_LATENCY));
                self.after(context, delay, Timer::Installed(history));
            }
            Timer::Installed(history) => {
                self.raft.memory.installing = false;
                self.machine.replica.on_snapshot(history);
            }
        }
        self.use_disk(context);
    }

    fn campaign(&mut self, context: &mut Context, handed_over: bool) {
        self.save_vote(self.raft.term + 1, Some(self.id), None);
        self.raft.memory.role = Role::Candidate(BTreeSet::new());
        self.raft.memory.campaign_at =
            self.now + ELECTION_TIMEOUT / 2 + context.up_to(ELECTION_TIMEOUT);
        self.tell_all(context, &Body::AskVote { last: self.last(), handed_over });
        self.count_vote(context, self.id);
    }

    fn count_vote(&mut self, context: &mut Context, voter: NodeId) {
        let Role::Candidate(voters) = &mut self.raft.memory.role else { return };
        voters.insert(voter);
        if is_majority(&self.machine.config.members, |id| voters.contains(&id)) {
            context.coverage.elections += 1;
            self.save_vote(self.raft.term, Some(self.id), Some(self.id));
            let progress = Progress { sent: self.machine.log.len(), matched: 0 };
            let followers = self.machine.config.peers().map(|id| (id, progress)).collect();
            self.raft.memory.role = Role::Leader { followers, handing_over: false };
            self.machine.append(Arc::new(Batch::opening(self.raft.term)));
            self.replicate(context);
        }
    }

    pub fn propose(&mut self, context: &mut Context, batch: Arc<Batch>) {
        let writable = matches!(self.raft.memory.role, Role::Leader { handing_over: false, .. });
        if writable && !context.one_in(20) {
            self.machine.append(batch);
            self.replicate(context);
            self.use_disk(context);
        } else {
            self.machine.replica.on_refused(self.now, batch.last_index());
        }
    }

    /// Raft takes `members` only in `epoch`, and only if the latest are still those at `basis`.
    pub fn propose_members(
        &mut self,
        context: &mut Context,
        epoch: u64,
        basis: Option<usize>,
        members: Members,
    ) {
        let Role::Leader { followers, handing_over: false } = &mut self.raft.memory.role else {
            return;
        };
        let machine = &mut self.machine;
        if (epoch, basis) != (self.raft.term, machine.members_slot()) || context.one_in(20) {
            return;
        }
        assert!(basis < Some(machine.committed), "two changes at a time");
        assert_eq!(machine.epoch_at(machine.committed), Some(epoch), "a change came too early");
        let (members, sent) = (Arc::new(members), machine.log.len());
        context.operator.proposed.push(members.clone());
        machine.append_members(self.now, epoch, members);
        followers.retain(|&id, _| machine.config.members.contains(id));
        for id in machine.config.peers() {
            followers.entry(id).or_insert(Progress { sent, matched: 0 });
        }
        self.replicate(context);
        self.use_disk(context);
    }

    pub fn hand_over(&mut self, context: &mut Context, successor: NodeId) {
        if let Role::Leader { handing_over, .. } = &mut self.raft.memory.role {
            *handing_over = true;
            context.coverage.hand_overs += 1;
            self.tell_all(context, &Body::HandOver { successor });
        }
    }

    fn replicate(&mut self, context: &mut Context) {
        let Role::Leader { followers, handing_over } = &mut self.raft.memory.role else { return };
        let machine = &self.machine;
        for (&to, Progress { sent, matched }) in followers {
            // A hand-over ends the heartbeats, but a follower that lags still gets its entries.
            if *handing_over && *matched == machine.log.len() {
                continue;
            }
            let (length, committed) = (*sent, machine.committed);
            let body = if !machine.replica.may_send_entries(to) {
                let (entries, sent_at) = (Vec::new(), self.now);
                Body::Append { length: 0, epoch: 0, entries, committed, sent_at }
            } else if length < self.raft.purged {
                *sent = machine.applied;
                Body::Snapshot(machine.log[..*sent].to_vec())
            } else {
                *sent = machine.log.len();
                let (epoch, entries) = (machine.epoch_at(length), machine.log[length..].to_vec());
                let epoch = epoch.expect("a leader's log only grows");
                Body::Append { length, epoch, entries, committed, sent_at: self.now }
            };
            context.send(self.id, to, network::Packet::Raft(Packet { term: self.raft.term, body }));
        }
    }

    fn advance_commit(&mut self, context: &mut Context) {
        let Role::Leader { followers, .. } = &self.raft.memory.role else { return };
        let matched =
            |id| if id == self.id { self.machine.flushed } else { followers[&id].matched };
        let length = self.machine.agreed(matched);
        if length > self.machine.committed && self.machine.epoch_at(length) == Some(self.raft.term)
        {
            self.machine.commit(self.now, length);
            context.operator.on_committed(&self.machine.log[..length]);
            self.replicate(context);
        }
    }
}
