//! Which node a client sends each kind of request to.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Target {
    /// Every client uses the leader
    Leader,
    /// The clients are divided evenly among the nodes
    Spread,
}

impl Target {
    /// The position of the node that `client` uses.
    pub fn node(self, client: usize, leader: usize, nodes: usize) -> usize {
        match self {
            Self::Leader => leader,
            // Counted from the leader, so that its share does not depend on who won the election.
            Self::Spread => (leader + client) % nodes,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Leader => "to the leader",
            Self::Spread => "spread over all nodes",
        })
    }
}

#[derive(Clone, Copy)]
pub struct Routing {
    pub writes: Target,
    pub reads: Target,
}

impl Routing {
    /// One rule for every store; only the best place for its reads differs.
    pub fn new(spread_everything: bool, best_reads: Target) -> Self {
        let (writes, reads) = if spread_everything {
            (Target::Spread, Target::Spread)
        } else {
            (Target::Leader, best_reads)
        };
        Self { writes, reads }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spreading_is_even_and_the_same_for_any_leader() {
        for leader in 0..3 {
            let mut clients = [0; 3];
            for client in 0..10 {
                clients[Target::Spread.node(client, leader, 3)] += 1;
            }
            clients.rotate_left(leader);
            assert_eq!(clients, [4, 3, 3]);
        }
    }
}
