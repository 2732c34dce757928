//! Which node a client sends each kind of request to.

use std::fmt;

use clap::ValueEnum;

use crate::options::Options;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Target {
    /// Every client uses the leader
    #[default]
    Leader,
    /// The clients are divided evenly among the nodes
    Spread,
    /// The clients are divided evenly among the followers
    Followers,
}

impl Target {
    /// The position of the node that `client` uses.
    pub fn node(self, client: usize, leader: usize, nodes: usize) -> usize {
        // Counted from the leader, so that its share does not depend on who won the election.
        let offset = match self {
            Self::Leader => 0,
            Self::Spread => client,
            Self::Followers => 1 + client % (nodes - 1).max(1),
        };
        (leader + offset) % nodes
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Leader => "the leader",
            Self::Spread => "all nodes",
            Self::Followers => "the followers",
        })
    }
}

/// What a store's followers take from clients.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Followers {
    Nothing,
    Reads,
    /// And pass them on to the leader.
    ReadsAndWrites,
}

#[derive(Clone, Copy)]
pub struct Routing {
    pub writes: Target,
    pub reads: Target,
}

impl Routing {
    /// The ways in which the options allow a store to be used; at least one.
    pub fn candidates(options: &Options, followers: Followers) -> Vec<Self> {
        let writes = match followers {
            Followers::ReadsAndWrites => options.writes,
            _ => Target::Leader,
        };
        let reads = match followers {
            Followers::Nothing => &[Target::Leader],
            _ => &options.reads[..],
        };
        reads.iter().map(|&reads| Self { writes, reads }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spreading_is_even_and_the_same_for_any_leader() {
        for (target, expected) in [(Target::Spread, [4, 3, 3]), (Target::Followers, [0, 5, 5])] {
            for leader in 0..3 {
                let mut clients = [0; 3];
                for client in 0..10 {
                    clients[target.node(client, leader, 3)] += 1;
                }
                clients.rotate_left(leader);
                assert_eq!(clients, expected);
            }
        }
    }
}
