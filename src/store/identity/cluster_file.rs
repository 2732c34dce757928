//! The file `CLUSTER`: the cluster's id, or why this node refused to found a cluster.
//!
//! The file holds a big-endian CRC-32 and the encoded [`Record`]. A directory without the file has
//! no id and no refusal.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{ClusterId, IdAcceptor, IdMessage};
use crate::store::directory::CREATING_FILE;
use crate::store::{Directory, Error, files, on_disk};

const CLUSTER_FILE: &str = "CLUSTER";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Record {
    id: IdAcceptor,
    /// Kept, since the cluster that was met may be out of reach at the next start.
    refusal: Option<String>,
}

impl Record {
    fn read(directory: &Path) -> Result<Self, Error> {
        let path = directory.join(CLUSTER_FILE);
        let bytes = match fs::read(&path) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            Err(error) => return Err(Error::Io { path, cause: error.to_string() }),
        };
        files::unseal(&path, &bytes)
    }

    fn write(&self, directory: &Directory) -> Result<(), Error> {
        directory.replace(CLUSTER_FILE, &files::seal(self))
    }
}

pub struct ClusterFile {
    directory: Arc<Directory>,
    /// What is on disk.
    record: watch::Sender<Record>,
    /// Held across a rewrite, which readers of `record` need not wait for.
    rewriting: Mutex<()>,
}

impl ClusterFile {
    pub fn open(directory: Arc<Directory>) -> Result<Arc<Self>, Error> {
        let record = watch::Sender::new(Record::read(&directory.path)?);
        Ok(Arc::new(Self { directory, record, rewriting: Mutex::default() }))
    }

    /// Whether the node in this directory has refused to found a cluster.
    pub fn has_refusal(directory: &Path) -> bool {
        Record::read(directory).is_ok_and(|record| record.refusal.is_some())
    }

    /// The id in the directory of a node that is not running.
    pub fn id_in(directory: &Path) -> Result<Option<ClusterId>, Error> {
        Ok(Record::read(directory)?.id.chosen)
    }

    /// `None` until the id is known. It never changes afterwards.
    pub fn id(&self) -> Option<ClusterId> {
        self.record.borrow().id.chosen
    }

    /// Ends once the id is known.
    pub async fn id_known(&self) {
        drop(self.record.subscribe().wait_for(|record| record.id.chosen.is_some()).await);
    }

    pub fn acceptor(&self) -> IdAcceptor {
        self.record.borrow().id
    }

    pub fn refusal(&self) -> Option<String> {
        self.record.borrow().refusal.clone()
    }

    pub async fn save_refusal(self: &Arc<Self>, reason: String) {
        self.change(|record| record.refusal = Some(reason)).await;
    }

    /// Returns the reply, once it is on disk.
    pub async fn receive(self: &Arc<Self>, message: IdMessage) -> IdAcceptor {
        let acceptor = self.acceptor();
        match acceptor.chosen {
            Some(_) => acceptor,
            None => self.change(move |record| record.id.receive(message)).await.id,
        }
    }

    async fn change(self: &Arc<Self>, change: impl FnOnce(&mut Record) + Send + 'static) -> Record {
        let file = self.clone();
        on_disk(move || {
            let _rewriting = file.rewriting.lock();
            let mut record = file.record.borrow().clone();
            change(&mut record);
            if record != *file.record.borrow() {
                record.write(&file.directory)?;
                file.record.send_replace(record.clone());
            }
            Ok(record)
        })
        .await
    }
}

impl Directory {
    /// Has the next [`Self::open`] create this directory afresh, if its node is a founder that was
    /// never part of a cluster, and so holds nothing.
    pub fn discard_if_unfounded(&self) -> Result<(), Error> {
        if self.is_empty_founder() {
            self.replace(CREATING_FILE, &[])?;
            Record::default().write(self)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::store::{IdBallot, Timeouts};
    use crate::support::codec;

    fn open(root: &TempDir, id: u64, founders: &[u64]) -> Result<Arc<Directory>, Error> {
        Directory::open(root.path(), id, founders.iter().copied().collect(), Timeouts::default())
    }

    #[test]
    fn the_record_keeps_its_encoding() {
        let ballot = IdBallot { round: 1, proposer: 2 };
        let (accepted, chosen) = (Some((ballot, ClusterId(3))), Some(ClusterId(4)));
        let id = IdAcceptor { promised: ballot, accepted, chosen };
        let golden = [1, 2, 1, 1, 2, 3, 1, 4, 1, 1, b'a'];
        codec::assert_golden(&Record { id, refusal: Some("a".into()) }, &golden);
    }

    #[tokio::test]
    async fn the_id_outlives_a_restart_and_no_flipped_bit_goes_unnoticed() {
        let root = TempDir::new().unwrap();
        let directory = open(&root, 1, &[1]).unwrap();
        let reopen = || ClusterFile::open(directory.clone());
        for id in [7, 8] {
            reopen().unwrap().receive(IdMessage::Chosen(ClusterId(id))).await;
            assert_eq!(reopen().unwrap().id(), Some(ClusterId(7)));
        }
        let path = root.path().join(CLUSTER_FILE);
        let whole = fs::read(&path).unwrap();
        for bit in 0..whole.len() * 8 {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            fs::write(&path, flipped).unwrap();
            assert!(matches!(reopen(), Err(Error::Damaged { .. })), "bit {bit}");
        }
    }

    #[test]
    fn only_the_directory_of_an_empty_founder_is_discarded() {
        for (founders, discarded) in [(&[1, 2][..], true), (&[1], false), (&[], false)] {
            let root = TempDir::new().unwrap();
            open(&root, 1, founders).unwrap().discard_if_unfounded().unwrap();
            assert_eq!(open(&root, 4, &[]).is_ok(), discarded, "{founders:?}");
        }
    }
}
