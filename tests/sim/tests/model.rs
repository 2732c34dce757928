//! The active set and the change of leader for three nodes, checked in every reachable state.
//!
//! This is the design, not the code, and it leans to the worst case throughout. Whatever is durable
//! counts as read. Followers know the durable-index at once. A follower's clock is slow enough
//! that its lease lasts a whole removal timeout. Timers count down in ticks, so that there are
//! finitely many states; any message may be lost, and one at a time may be held up.

use stateright::{Checker, HasDiscoveries, Model, Property};

const NODES: usize = 3;
const EPOCHS: usize = 2;
/// In each epoch: its opening, and one write.
const ENTRIES: u8 = 2;
const PROMISE_TICKS: u8 = 1;
const REMOVAL_TICKS: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rule {
    LeaseCountsFromTheRequest,
    RemovalOutlastsTheLease,
    GrantCarriesAFloor,
    MarkingOutVoidsGrants,
    LeaderNeedsItsLease,
    LeaderLeaseCountsFromSending,
    NewLeaderPresumesLeases,
    NewEpochDropsTheLease,
    RestartHoldsBackTheVote,
    HandOverGivesUpTheLease,
}

/// How many entries of each epoch.
#[derive(Clone, Copy, Debug, Default, Hash, PartialEq, PartialOrd)]
struct Log([u8; EPOCHS]);

impl Log {
    fn last_index(self) -> Option<(usize, u8)> {
        self.0.into_iter().enumerate().rfind(|&(_, count)| count > 0)
    }
}

/// What a leader knows of a follower.
#[derive(Clone, Copy, Debug, Default, Hash, PartialEq, PartialOrd)]
struct Member {
    /// Ticks until its removal; zero once it is out.
    counted_in: u8,
    presumed: bool,
    /// That of its admission, which each renewal repeats.
    floor: u8,
    persisted: u8,
    promised: u8,
}

#[derive(Clone, Copy, Debug, Hash, PartialEq, PartialOrd)]
struct Leader {
    members: [Member; NODES],
    given_up: bool,
}

#[derive(Clone, Copy, Debug, Default, Hash, PartialEq, PartialOrd)]
struct Node {
    epoch: usize,
    log: Log,
    promise: u8,
    lease: u8,
    floor: u8,
    leader: Option<Leader>,
}

/// A grant with its floor, or a reply with its persisted count.
#[derive(Clone, Copy, Debug, Hash, PartialEq, PartialOrd)]
struct Message {
    follower: usize,
    epoch: usize,
    count: u8,
    ticks_left: u8,
}

#[derive(Clone, Debug, Default, Hash, PartialEq, PartialOrd)]
struct State {
    nodes: [Node; NODES],
    /// The durable-index of each epoch's leader.
    durable: Log,
    grant: Option<Message>,
    reply: Option<Message>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Tick,
    Write(usize),
    Append { leader: usize, follower: usize, entries: bool, held: bool },
    DeliverReply,
    Renew { follower: usize, held: bool },
    DeliverGrant,
    MarkOut(usize),
    Elect { candidate: usize, voter: usize },
    HandOver(usize),
    Restart(usize),
}

struct Design {
    broken: Option<Rule>,
}

impl State {
    fn leader_of(&self, epoch: usize) -> Option<usize> {
        self.nodes.iter().position(|node| node.leader.is_some() && node.epoch == epoch)
    }

    fn member(&mut self, follower: usize, epoch: usize) -> Option<&mut Member> {
        let leader = self.leader_of(epoch).filter(|&leader| leader != follower)?;
        Some(&mut self.nodes[leader].leader.as_mut()?.members[follower])
    }

    fn tick(&mut self) {
        let count_down = |ticks: &mut u8| *ticks = ticks.saturating_sub(1);
        for node in &mut self.nodes {
            count_down(&mut node.promise);
            count_down(&mut node.lease);
            for member in node.leader.iter_mut().flat_map(|leader| &mut leader.members) {
                count_down(&mut member.counted_in);
                count_down(&mut member.promised);
            }
        }
        self.grant.iter_mut().chain(&mut self.reply).for_each(|it| count_down(&mut it.ticks_left));
    }

    /// Advances the durable-indexes, and forgets what no longer matters.
    fn settle(&mut self) {
        for node in &mut self.nodes {
            node.floor = if node.lease > 0 { node.floor } else { 0 };
            let Some(Leader { members, .. }) = &mut node.leader else { continue };
            for member in members.iter_mut().filter(|member| member.counted_in == 0) {
                (member.presumed, member.floor) = (false, 0);
            }
            let committed = members.iter().map(|member| member.persisted).max().unwrap_or(0);
            let active = members.iter().filter(|member| member.counted_in > 0);
            let durable = active.map(|member| member.persisted).fold(committed, u8::min);
            self.durable.0[node.epoch] = self.durable.0[node.epoch].max(durable);
        }
        self.grant = self.grant.filter(|it| self.nodes[it.follower].epoch == it.epoch);
        self.reply = self.reply.filter(|it| self.leader_of(it.epoch).is_some());
    }

    /// The two first followers differ only in name, so one of each mirrored pair is enough.
    fn or_its_mirror(self) -> Self {
        let mut mirror = self.clone();
        mirror.nodes.swap(1, 2);
        mirror.nodes.iter_mut().flat_map(|it| &mut it.leader).for_each(|it| it.members.swap(1, 2));
        for message in mirror.grant.iter_mut().chain(&mut mirror.reply) {
            message.follower = [0, 2, 1][message.follower];
        }
        if mirror < self { mirror } else { self }
    }
}

impl Design {
    fn keeps(&self, rule: Rule) -> bool {
        self.broken != Some(rule)
    }

    fn leads(&self, node: &Node) -> bool {
        node.leader.is_some_and(|Leader { members, given_up }| {
            let promised = members.iter().any(|member| member.promised > 0);
            !given_up && (promised || !self.keeps(Rule::LeaderNeedsItsLease))
        })
    }

    /// Whether the node would answer with the end of its log.
    fn serves(&self, state: &State, node: &Node) -> bool {
        let count = node.log.0[node.epoch];
        let leased = self.leads(node) || node.lease > 0 && count >= node.floor;
        leased && (1..=state.durable.0[node.epoch]).contains(&count)
    }

    fn mark_out(&self, state: &mut State, id: usize) {
        state.nodes[id].lease = 0;
        if self.keeps(Rule::MarkingOutVoidsGrants) {
            state.grant.take_if(|grant| grant.follower == id);
        }
    }

    fn enter(&self, state: &mut State, id: usize, epoch: usize) {
        if state.nodes[id].epoch < epoch {
            (state.nodes[id].epoch, state.nodes[id].leader) = (epoch, None);
            if self.keeps(Rule::NewEpochDropsTheLease) {
                self.mark_out(state, id);
            }
        }
    }

    fn on_reply(&self, state: &mut State, reply: Message) {
        let Some(member) = state.member(reply.follower, reply.epoch) else { return };
        let from_sending = self.keeps(Rule::LeaderLeaseCountsFromSending);
        let ticks = if from_sending { reply.ticks_left } else { PROMISE_TICKS };
        member.promised = member.promised.max(ticks);
        member.persisted = member.persisted.max(reply.count);
        if member.presumed {
            member.counted_in = 0;
        }
    }

    fn on_grant(&self, state: &mut State, grant: Message) {
        let node = &mut state.nodes[grant.follower];
        let from_request = self.keeps(Rule::LeaseCountsFromTheRequest);
        if node.epoch == grant.epoch {
            node.lease =
                node.lease.max(if from_request { grant.ticks_left } else { REMOVAL_TICKS });
            node.floor = node.floor.max(grant.count);
        }
    }

    fn renew(&self, state: &mut State, follower: usize) -> Option<Message> {
        let epoch = state.nodes[follower].epoch;
        state.leader_of(epoch).filter(|&leader| self.leads(&state.nodes[leader]))?;
        let durable = state.durable.0[epoch];
        let member = state.member(follower, epoch).filter(|member| member.persisted > 0)?;
        if member.counted_in == 0 {
            member.floor = durable;
        }
        member.counted_in = REMOVAL_TICKS - u8::from(!self.keeps(Rule::RemovalOutlastsTheLease));
        let count = if self.keeps(Rule::GrantCarriesAFloor) { member.floor } else { 0 };
        Some(Message { follower, epoch, count, ticks_left: REMOVAL_TICKS })
    }

    fn elect(&self, state: &mut State, candidate: usize, voter: usize) -> Option<()> {
        let epoch =
            state.nodes.iter().map(|node| node.epoch + 1).max().filter(|&it| it < EPOCHS)?;
        let (ours, theirs) = (state.nodes[candidate], state.nodes[voter]);
        if ours.promise + theirs.promise > 0 || ours.log.last_index() < theirs.log.last_index() {
            return None;
        }
        self.enter(state, candidate, epoch);
        self.enter(state, voter, epoch);
        let presumed = self.keeps(Rule::NewLeaderPresumesLeases);
        // Node 0 led the epoch before.
        let members = std::array::from_fn(|id| match presumed && id != candidate && id != 0 {
            true => Member { counted_in: REMOVAL_TICKS, presumed, ..Member::default() },
            false => Member::default(),
        });
        state.nodes[candidate].leader = Some(Leader { members, given_up: false });
        state.nodes[candidate].log.0[epoch] = 1;
        Some(())
    }
}

impl Model for Design {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut state = State::default();
        state.nodes[0].leader = Some(Leader { members: Default::default(), given_up: false });
        state.nodes[0].log.0[0] = 1;
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        actions.extend([Action::Tick, Action::DeliverReply, Action::DeliverGrant]);
        for id in 0..NODES {
            let others = (0..NODES).filter(|&other| other != id);
            actions.push(Action::Restart(id));
            actions.extend(others.clone().map(|voter| Action::Elect { candidate: id, voter }));
            if state.nodes[id].leader.is_none() {
                actions.push(Action::MarkOut(id));
                actions.extend([false, true].map(|held| Action::Renew { follower: id, held }));
                continue;
            }
            actions.extend([Action::Write(id), Action::HandOver(id)]);
            for follower in others {
                for (entries, held) in [(false, false), (true, false), (true, true)] {
                    actions.push(Action::Append { leader: id, follower, entries, held });
                }
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut next = state.clone();
        match action {
            Action::Tick => next.tick(),
            Action::Write(id) => {
                let node = Some(&mut next.nodes[id]).filter(|node| self.leads(node))?;
                node.log.0[node.epoch] = ENTRIES.min(node.log.0[node.epoch] + 1);
            }
            Action::Append { leader, follower, entries, held } => {
                let Node { epoch, log, .. } = state.nodes[leader];
                self.enter(&mut next, follower, epoch);
                let node = Some(&mut next.nodes[follower]).filter(|node| node.epoch == epoch)?;
                (node.promise, node.log) = (PROMISE_TICKS, if entries { log } else { node.log });
                let count = node.log.0[epoch];
                let reply = Message { follower, epoch, count, ticks_left: PROMISE_TICKS };
                if held {
                    (next.grant, next.reply) = (None, Some(reply))
                } else {
                    self.on_reply(&mut next, reply)
                }
            }
            Action::DeliverReply => {
                let reply = next.reply.take()?;
                self.on_reply(&mut next, reply);
            }
            Action::Renew { follower, held } => {
                let grant = self.renew(&mut next, follower)?;
                if held {
                    (next.grant, next.reply) = (Some(grant), None)
                } else {
                    self.on_grant(&mut next, grant)
                }
            }
            Action::DeliverGrant => {
                let grant = next.grant.take()?;
                self.on_grant(&mut next, grant);
            }
            Action::MarkOut(id) => {
                self.mark_out(&mut next, id);
                next.member(id, state.nodes[id].epoch)?.counted_in = 0;
            }
            Action::Elect { candidate, voter } => self.elect(&mut next, candidate, voter)?,
            Action::HandOver(id) => {
                next.nodes[id].leader.as_mut()?.given_up =
                    self.keeps(Rule::HandOverGivesUpTheLease);
                let followers =
                    next.nodes.iter_mut().filter(|it| it.epoch == state.nodes[id].epoch);
                followers.for_each(|follower| follower.promise = 0);
            }
            Action::Restart(id) => {
                next.grant.take_if(|grant| grant.follower == id);
                let promise = PROMISE_TICKS * u8::from(self.keeps(Rule::RestartHoldsBackTheVote));
                next.nodes[id] = Node { promise, lease: 0, leader: None, ..state.nodes[id] };
            }
        }
        next.settle();
        Some(next.or_its_mirror()).filter(|next| next != state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("G1: every leader has all that was durable", |_, state| {
                let mut leaders = state.nodes.iter().filter(|node| node.leader.is_some());
                let has_all =
                    |it: &Node| (0..=it.epoch).all(|at| it.log.0[at] >= state.durable.0[at]);
                leaders.all(has_all)
            }),
            Property::<Self>::always("G2: nobody serves less than is durable", |design, state| {
                let mut serving = state.nodes.iter().filter(|node| design.serves(state, node));
                serving.all(|node| node.log.last_index() >= state.durable.last_index())
            }),
            Property::<Self>::always("one leader at a time holds a lease", |design, state| {
                state.nodes.iter().filter(|node| design.leads(node)).count() <= 1
            }),
            Property::<Self>::sometimes("all serve the last epoch's write", |design, state| {
                let has_it = |node: &Node| node.log.0[EPOCHS - 1] == ENTRIES;
                state.nodes.iter().all(|node| has_it(node) && design.serves(state, node))
            }),
            Property::<Self>::sometimes("a follower serves a past epoch", |design, state| {
                let outlasts =
                    |it: &Node| it.epoch == 0 && it.lease > 0 && design.serves(state, it);
                state.leader_of(1).is_some() && state.nodes.iter().any(outlasts)
            }),
        ]
    }
}

#[test]
fn the_rules_keep_the_guarantees_in_every_state() {
    let checker = Design { broken: None }.checker().threads(2).spawn_bfs().join();
    checker.assert_properties();
    println!("{} states", checker.unique_state_count());
}

#[test]
fn no_rule_can_be_left_out() {
    use Rule::*;
    for rule in [
        LeaseCountsFromTheRequest,
        RemovalOutlastsTheLease,
        GrantCarriesAFloor,
        MarkingOutVoidsGrants,
        LeaderNeedsItsLease,
        LeaderLeaseCountsFromSending,
        NewLeaderPresumesLeases,
        NewEpochDropsTheLease,
        RestartHoldsBackTheVote,
        HandOverGivesUpTheLease,
    ] {
        let builder = Design { broken: Some(rule) }.checker();
        let checker = builder.finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
        let mut failures = checker.discoveries().into_keys().filter(|&name| {
            checker.model().property(name).expectation == stateright::Expectation::Always
        });
        assert!(failures.next().is_some(), "nothing breaks without {rule:?}");
    }
}
