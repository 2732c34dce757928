//! What a request comes to.

use serde::{Deserialize, Serialize};

use crate::cad::{ChangeRefusal, NodeId, ReadRefusal, Timestamp};
use crate::data::{Abort, Output};
use crate::types::Index;

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer<T> {
    pub found: T,
    /// The node whose state this is.
    pub node: NodeId,
    /// Cluster time, which turns a deadline into a time to live.
    pub time: Timestamp,
}

impl<T> Answer<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Answer<U> {
        Answer { found: change(self.found), node: self.node, time: self.time }
    }
}

/// A program has run.
#[derive(Debug, Serialize, Deserialize)]
pub struct Executed<T = Output> {
    pub output: T,
    /// The index of its writes, or of the state that it examined if there are none.
    pub index: Index,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    /// Nothing was done.
    Unavailable,
    /// The write may or may not have happened.
    Unknown,
    Refused(ReadRefusal),
    Aborted(Abort),
    Objected(ChangeRefusal),
}

impl From<Abort> for Failure {
    fn from(abort: Abort) -> Self {
        Self::Aborted(abort)
    }
}
