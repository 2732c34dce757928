//! Delays, drops, repeats and reorders packets, and cuts links one way at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::changes::Order;
use super::node::Input;
use super::world::{Context, ELECTION_TIMEOUT, Event, pick};
use super::{raft, requests};
use crate::cad::{Message, NodeId};

#[derive(Clone, Debug)]
pub enum Packet {
    Raft(raft::Packet),
    Lease(Message),
    Forward(requests::Packet),
    Order(Order),
}

#[derive(Clone, Copy, Debug)]
pub enum Cut {
    Drops,
    /// As TCP does: what was sent arrives once the link is back.
    Holds,
    Slows(Duration),
}

pub struct Network {
    latency: Duration,
    /// One packet in this many is dropped, one repeated, and one very late.
    pub mishaps: Option<u32>,
    cuts: BTreeMap<(NodeId, NodeId), Cut>,
    held: Vec<(NodeId, NodeId, Packet)>,
}

impl Network {
    pub fn new(random: &mut Rng, flawless: bool) -> Self {
        Self {
            latency: Duration::from_micros(pick(random, &[200, 2000, 6000])),
            mishaps: pick(random, &[None, Some(100), Some(15)]).filter(|_| !flawless),
            cuts: BTreeMap::new(),
            held: Vec::new(),
        }
    }

    pub fn cut(&mut self, from: NodeId, to: NodeId, cut: Cut) {
        self.cuts.insert((from, to), cut);
    }
}

impl Context {
    pub fn send(&mut self, from: NodeId, to: NodeId, packet: Packet) {
        let mut delay = self.up_to(self.network.latency);
        match self.network.cuts.get(&(from, to)) {
            Some(Cut::Drops) => return,
            Some(Cut::Holds) => return self.network.held.push((from, to, packet)),
            Some(Cut::Slows(extra)) => delay += *extra,
            None => {}
        }
        match self.network.mishaps.map(|times| self.random.u32(..times)) {
            Some(0) => return,
            Some(1) => delay += self.up_to(6 * ELECTION_TIMEOUT),
            // The transport never repeats anything, and only forwarding relies on that.
            Some(2) if !matches!(packet, Packet::Forward(_) | Packet::Order(_)) => {
                let again = delay + self.up_to(6 * ELECTION_TIMEOUT);
                self.schedule(again, Event::Node(to, Input::Packet(from, packet.clone())));
            }
            _ => {}
        }
        self.schedule(delay, Event::Node(to, Input::Packet(from, packet)));
    }

    pub fn heal(&mut self) {
        self.network.cuts.clear();
        for (from, to, packet) in std::mem::take(&mut self.network.held) {
            self.send(from, to, packet);
        }
    }
}
