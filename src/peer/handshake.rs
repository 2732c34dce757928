//! The start of every connection: a protocol version, and then who is on each end.
//!
//! Raft trusts a voter to remember what it has promised and stored. So each node has a random
//! disk id, and nodes pass on all the disk ids that they know. A wiped node, or one with another
//! cluster's directory, then shows up as a disagreement, before Raft hears from it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use super::{Error, Lane, Peers, frame};
use crate::cad::NodeId;
use crate::exit::halt;
use crate::store::{DiskId, Timeouts};

const MAGIC: &[u8; 8] = b"RATCHET\0";
const PROTOCOL_VERSION: u32 = 1;
const MAX_HELLO_BYTES: usize = 16 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Hello {
    from: NodeId,
    to: NodeId,
    lane: Lane,
    members: BTreeSet<NodeId>,
    timeouts: Timeouts,
    disks: BTreeMap<NodeId, DiskId>,
}

pub struct Wire {
    pub reader: frame::Reader<OwnedReadHalf>,
    pub writer: OwnedWriteHalf,
}

impl Wire {
    async fn open(mut stream: TcpStream) -> Result<Self, Error> {
        stream.set_nodelay(true)?;
        stream.write_all(&[&MAGIC[..], &PROTOCOL_VERSION.to_be_bytes()].concat()).await?;
        let mut magic = [0; MAGIC.len()];
        stream.read_exact(&mut magic).await?;
        if magic != *MAGIC {
            return Err(Error::Refused("it does not speak Ratchet's peer protocol".into()));
        }
        let version = stream.read_u32().await?;
        if version != PROTOCOL_VERSION {
            return Err(Error::Refused(format!(
                "it speaks peer protocol version {version}, and this release only version \
                 {PROTOCOL_VERSION}; upgrade the older node"
            )));
        }
        let (reader, writer) = stream.into_split();
        Ok(Self { reader: frame::Reader::new(reader), writer })
    }

    async fn say(&mut self, hello: &Hello) -> io::Result<()> {
        let mut bytes = Vec::new();
        frame::append(hello, &mut bytes);
        self.writer.write_all(&bytes).await
    }
}

impl Peers {
    /// Resolves the peer's name anew.
    pub(super) async fn dial(&self, to: NodeId, lane: Lane) -> Result<Wire, Error> {
        let address = self.addresses.get(&to).ok_or(io::Error::from(ErrorKind::NotFound))?;
        let (wire, theirs) = in_time(async {
            let mut wire = Wire::open(TcpStream::connect(address).await?).await?;
            wire.say(&self.hello(to, lane)).await?;
            let theirs: Hello = wire.reader.next(MAX_HELLO_BYTES).await?;
            Ok((wire, theirs))
        })
        .await?;
        if theirs.from != to {
            let found = theirs.from;
            return Err(Error::Refused(format!("node {found} answers there; check --peers")));
        }
        self.check_members(&theirs)?;
        self.halt_if_disowned(&theirs);
        self.admit(theirs).await?;
        Ok(wire)
    }

    pub(super) async fn answer(&self, stream: TcpStream) -> Result<(Wire, NodeId, Lane), Error> {
        let (wire, theirs) = in_time(async {
            let mut wire = Wire::open(stream).await?;
            let theirs: Hello = wire.reader.next(MAX_HELLO_BYTES).await?;
            // Even to a caller that is about to be refused, so that it can tell its operator why.
            wire.say(&self.hello(theirs.from, theirs.lane)).await?;
            Ok((wire, theirs))
        })
        .await?;
        let (from, lane) = (theirs.from, theirs.lane);
        self.check_members(&theirs)?;
        self.admit(theirs).await?;
        Ok((wire, from, lane))
    }

    fn hello(&self, to: NodeId, lane: Lane) -> Hello {
        Hello {
            from: self.config.id,
            to,
            lane,
            members: self.config.members.clone(),
            timeouts: (&self.config).into(),
            disks: self.directory.disks(),
        }
    }

    fn check_members(&self, Hello { from, to, members, disks, .. }: &Hello) -> Result<(), Error> {
        let ours = &self.config.members;
        let reason = if members != ours {
            format!("node {from} has the members {members:?}, and this node {ours:?}")
        } else if *to != self.config.id {
            format!("node {from} takes this address for that of node {to}")
        } else if from == to || !disks.contains_key(from) {
            format!("it claims to be node {from}")
        } else if let Some(stranger) = disks.keys().find(|id| !ours.contains(id)) {
            format!("it names node {stranger}, which is no member")
        } else {
            return Ok(());
        };
        Err(Error::Refused(format!("{reason}; check --id and --peers on both")))
    }

    async fn admit(&self, Hello { from, timeouts, disks, .. }: Hello) -> Result<(), Error> {
        let ours = Timeouts::from(&self.config);
        if timeouts != ours {
            return Err(Error::Refused(format!(
                "node {from} has {timeouts}, and this node {ours}. Leases are safe only if these \
                 are equal, so restart the nodes that have the old ones"
            )));
        }
        if !self.directory.learn_disks(disks).await {
            return Err(Error::Refused(format!(
                "node {from} and this node disagree on which disks are members: one of them was \
                 wiped, or has the data directory of another cluster"
            )));
        }
        Ok(())
    }

    /// Only a peer that this node dialled is believed, so a stranger cannot stop it.
    fn halt_if_disowned(&self, theirs: &Hello) {
        let (id, ours) = (self.config.id, self.directory.disks());
        let mut disowned_by = self.disowned_by.lock();
        if theirs.disks.get(&id).is_none_or(|disk| Some(disk) == ours.get(&id)) {
            disowned_by.remove(&theirs.from);
            return;
        }
        disowned_by.insert(theirs.from);
        // Between two nodes that both have a past, either could be the stranger.
        let has_no_past = ours.len() == 1;
        if has_no_past || self.config.members.len() - disowned_by.len() < self.config.majority() {
            halt(format_args!(
                "the cluster knows node {id} by another data directory: this one was wiped, or is \
                 another cluster's. A voter that has forgotten its data could lose writes that \
                 were read. Start it on its own directory, or else leave it off: a replacement \
                 needs a new id, and so a new cluster"
            ));
        }
    }
}

async fn in_time<T>(exchange: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let outcome = tokio::time::timeout(TIME_LIMIT, exchange).await;
    outcome.map_err(|_| io::Error::new(ErrorKind::TimedOut, "the handshake timed out"))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hello_keeps_its_encoding() {
        let [election, mark_out, removal] = [3, 1, 5].map(Duration::from_secs);
        let hello = Hello {
            from: 1,
            to: 2,
            lane: Lane::Snapshot,
            members: [1, 2].into(),
            timeouts: Timeouts { election, mark_out, removal },
            disks: [(1, DiskId(9))].into(),
        };
        crate::codec::assert_golden(&hello, &[1, 2, 4, 2, 1, 2, 3, 0, 1, 0, 5, 0, 1, 1, 9]);
    }
}
