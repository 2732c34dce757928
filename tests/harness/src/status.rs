//! What `/v1/status` says. Declared apart from the server's own types, so that a change to the
//! interface fails a test.

use std::fmt;

use serde::Deserialize;

/// Ordered by epoch, then by counter.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd)]
#[serde(try_from = "String")]
pub struct Index {
    pub epoch: u64,
    pub counter: u64,
}

impl TryFrom<String> for Index {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = |(epoch, counter): (&str, &str)| {
            let (epoch, counter) = (epoch.parse().ok()?, counter.parse().ok()?);
            Some(Self { epoch, counter })
        };
        let index = text.split_once('-').and_then(parse);
        index.ok_or_else(|| format!("{text:?} is not an index"))
    }
}

impl fmt::Display for Index {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.epoch, self.counter)
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    Follower,
    Learner,
    Candidate,
}

#[derive(Debug, Deserialize)]
pub struct Member {
    pub id: u64,
    pub address: String,
}

#[derive(Debug, Deserialize)]
pub struct Status {
    pub id: u64,
    pub role: Role,
    pub leader: Option<u64>,
    pub epoch: u64,
    pub active: bool,
    pub active_set: Vec<u64>,
    pub last_index: Index,
    pub persisted_index: Index,
    pub durable_index: Index,
    pub members: Vec<Member>,
}
