//! The data directory: its lock, its format version, and the record of whose it is.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Error, Log, State, on_disk};
use crate::cad::{Config, NodeId};
use crate::codec;

const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const IDENTITY_FILE: &str = "IDENTITY";
/// Present until the directory is complete, so that a crash on the way is not taken for damage.
const CREATING_FILE: &str = "CREATING";
const LOG_DIRECTORY: &str = "log";
const STATE_PREFIX: &str = "state-";

/// Drawn when a directory is made, so that a wiped node cannot pass for its former self.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskId(pub u64);

/// The settings on which leases rest, and on which all members must therefore agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeouts {
    pub election: Duration,
    pub mark_out: Duration,
    pub removal: Duration,
}

impl fmt::Display for Timeouts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { election, mark_out, removal } = self;
        write!(f, "--election-timeout {election:?} --mark-out-timeout {mark_out:?} ")?;
        write!(f, "--removal-timeout {removal:?}")
    }
}

impl From<&Config> for Timeouts {
    fn from(config: &Config) -> Self {
        Self {
            election: config.election_timeout,
            mark_out: config.mark_out_timeout,
            removal: config.removal_timeout,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Identity {
    id: NodeId,
    members: BTreeSet<NodeId>,
    /// This node's, and those of the members that it has heard of.
    disks: BTreeMap<NodeId, DiskId>,
    timeouts: Timeouts,
    /// How long leases from a run with other timeouts may outlive that run.
    inherited_hold: Duration,
    state_generation: u64,
}

pub struct Directory {
    path: PathBuf,
    /// What is on disk.
    identity: Mutex<Identity>,
    /// Held across a rewrite, which readers of `identity` need not wait for.
    rewriting: Mutex<()>,
    lock: File,
}

impl Directory {
    /// Creates the directory if it is missing or empty.
    pub fn open(path: &Path, config: &Config) -> Result<Arc<Self>, Error> {
        let directory = Self {
            path: path.to_owned(),
            lock: lock(path)?,
            rewriting: Mutex::default(),
            identity: Mutex::new(Identity {
                id: config.id,
                members: config.members.clone(),
                disks: [(config.id, DiskId(fastrand::u64(..)))].into(),
                timeouts: config.into(),
                inherited_hold: Duration::ZERO,
                state_generation: 1,
            }),
        };
        let names = directory.names()?;
        if names.contains(FORMAT_FILE) {
            directory.check_format()?;
        }
        if names.is_empty() || names.contains(CREATING_FILE) {
            directory.create(config)?;
        } else if names.contains(FORMAT_FILE) {
            directory.load(config)?;
        } else {
            return Err(Error::Foreign(directory.path));
        }
        Ok(Arc::new(directory))
    }

    fn names(&self) -> Result<BTreeSet<String>, Error> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        let entries = fs::read_dir(&self.path).map_err(failed(&self.path))?;
        let names: io::Result<BTreeSet<_>> = entries.map(|entry| entry.map(name)).collect();
        let mut names = names.map_err(failed(&self.path))?;
        // A freshly formatted volume has this.
        names.remove("lost+found");
        Ok(names)
    }

    fn check_format(&self) -> Result<(), Error> {
        let path = self.path.join(FORMAT_FILE);
        let bytes = fs::read(&path).map_err(failed(&path))?;
        let found: String = String::from_utf8_lossy(&bytes).trim().chars().take(40).collect();
        if found != FORMAT.to_string() {
            return Err(Error::UnknownFormat { path: self.path.clone(), found, known: FORMAT });
        }
        Ok(())
    }

    fn create(&self, config: &Config) -> Result<(), Error> {
        let marker = self.path.join(CREATING_FILE);
        File::create(&marker).and_then(|_| self.lock.sync_all()).map_err(failed(&marker))?;
        self.remove(|name| name == LOG_DIRECTORY || name.starts_with(STATE_PREFIX))?;

        self.replace(FORMAT_FILE, format!("{FORMAT}\n").as_bytes())?;
        Log::create(self.log_path(), &config.members)?;
        State::create(self.state_path(self.state_generation()))?;
        self.write_identity(&self.identity.lock())?;
        fs::remove_file(&marker).and_then(|()| self.lock.sync_all()).map_err(failed(&marker))?;

        // The directory itself must outlive a power cut, and so must any parent made for it.
        let absolute = fs::canonicalize(&self.path).map_err(failed(&self.path))?;
        for parent in absolute.ancestors().skip(1).filter_map(|parent| File::open(parent).ok()) {
            // Some of them may be on file systems that cannot sync, where we made nothing.
            let _ = parent.sync_all();
        }
        Ok(())
    }

    fn load(&self, config: &Config) -> Result<(), Error> {
        let identity = self.read_identity()?;
        let path = self.path.clone();
        if identity.id != config.id {
            return Err(Error::OtherNode { path, owner: identity.id });
        }
        if identity.members != config.members {
            return Err(Error::OtherMembers { path, members: Vec::from_iter(identity.members) });
        }
        let current = format!("{STATE_PREFIX}{}", identity.state_generation);
        self.remove(|name| name.starts_with(STATE_PREFIX) && name != current)?;

        *self.identity.lock() = identity;
        self.rewrite(|identity| {
            let earlier = std::mem::replace(&mut identity.timeouts, config.into());
            if earlier != identity.timeouts {
                let hold = earlier.election + earlier.removal;
                identity.inherited_hold = identity.inherited_hold.max(hold);
            }
        })
    }

    fn remove(&self, unwanted: impl Fn(&str) -> bool) -> Result<(), Error> {
        for name in self.names()?.iter().filter(|name| unwanted(name)) {
            let path = self.path.join(name);
            fs::remove_dir_all(&path).map_err(failed(&path))?;
        }
        Ok(())
    }

    fn read_identity(&self) -> Result<Identity, Error> {
        let path = self.path.join(IDENTITY_FILE);
        let damaged = |cause: &str| Error::Damaged { path: path.clone(), cause: cause.into() };
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(damaged("it is missing")),
            other => other.map_err(failed(&path)),
        }?;
        match bytes.split_first_chunk() {
            Some((checksum, record)) if *checksum == crc32fast::hash(record).to_be_bytes() => {
                codec::decode(record).map_err(|error| damaged(&error.to_string()))
            }
            _ => Err(damaged("its checksum is wrong")),
        }
    }

    fn write_identity(&self, identity: &Identity) -> Result<(), Error> {
        let record = codec::encode(identity);
        let checksum = crc32fast::hash(&record).to_be_bytes();
        self.replace(IDENTITY_FILE, &[&checksum[..], &record].concat())
    }

    fn replace(&self, name: &str, contents: &[u8]) -> Result<(), Error> {
        let path = self.path.join(name);
        let draft = path.with_extension("new");
        let replace = || {
            let mut file = File::create(&draft)?;
            file.write_all(contents)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            self.lock.sync_all()
        };
        replace().map_err(failed(&path))
    }

    fn rewrite<T>(&self, change: impl FnOnce(&mut Identity) -> T) -> Result<T, Error> {
        let _rewriting = self.rewriting.lock();
        let mut identity = self.identity.lock().clone();
        let outcome = change(&mut identity);
        if identity != *self.identity.lock() {
            self.write_identity(&identity)?;
            *self.identity.lock() = identity;
        }
        Ok(outcome)
    }

    pub fn disks(&self) -> BTreeMap<NodeId, DiskId> {
        self.identity.lock().disks.clone()
    }

    /// Records the disks that a peer knows of, unless it disagrees with this node about one.
    pub async fn learn_disks(self: &Arc<Self>, disks: BTreeMap<NodeId, DiskId>) -> bool {
        let known = self.disks();
        if disks.iter().all(|(id, disk)| known.get(id) == Some(disk)) {
            return true;
        }
        let learn = move |identity: &mut Identity| {
            let known = &mut identity.disks;
            let agreed = disks.iter().all(|(id, disk)| known.get(id).is_none_or(|it| it == disk));
            agreed.then(|| known.extend(disks)).is_some()
        };
        let directory = self.clone();
        on_disk(move || directory.rewrite(learn)).await
    }

    /// How long after its start the node must not vote.
    pub fn vote_hold(&self) -> Duration {
        let identity = self.identity.lock();
        identity.timeouts.election.max(identity.inherited_hold)
    }

    pub async fn on_vote_hold_passed(self: Arc<Self>) {
        on_disk(move || self.rewrite(|identity| identity.inherited_hold = Duration::ZERO)).await;
    }

    pub(super) fn log_path(&self) -> PathBuf {
        self.path.join(LOG_DIRECTORY)
    }

    pub(super) fn state_path(&self, generation: u64) -> PathBuf {
        self.path.join(format!("{STATE_PREFIX}{generation}"))
    }

    pub(super) fn state_generation(&self) -> u64 {
        self.identity.lock().state_generation
    }

    /// The atomic step of installing a snapshot.
    pub(super) fn switch_state(&self, generation: u64) -> Result<(), Error> {
        self.lock.sync_all().map_err(failed(&self.path))?;
        self.rewrite(|identity| identity.state_generation = generation)
    }
}

fn lock(path: &Path) -> Result<File, Error> {
    if path.is_file() {
        return Err(Error::Foreign(path.to_owned()));
    }
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed(path))?;
    let handle = File::open(path).map_err(failed(path))?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::WouldBlock) => Err(Error::InUse(path.to_owned())),
        Err(TryLockError::Error(error)) => Err(failed(path)(error)),
    }
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Io { path: path.to_owned(), cause: error.to_string() }
}

#[cfg(test)]
pub mod tests {
    use tempfile::TempDir;

    use super::*;

    pub fn config() -> Config {
        Config {
            id: 1,
            members: [1, 2, 3].into(),
            flush_interval: Duration::ZERO,
            mark_out_timeout: Duration::from_secs(1),
            removal_timeout: Duration::from_secs(5),
            election_timeout: Duration::from_secs(3),
            active_set_size: 3,
            max_pending_bytes: 1,
        }
    }

    #[test]
    fn the_identity_keeps_its_encoding() {
        let identity = Identity {
            id: 1,
            members: [1, 2].into(),
            disks: [(1, DiskId(9))].into(),
            timeouts: (&config()).into(),
            inherited_hold: Duration::from_nanos(7),
            state_generation: 4,
        };
        codec::assert_golden(&identity, &[1, 2, 1, 2, 1, 1, 9, 3, 0, 1, 0, 5, 0, 0, 7, 4]);
    }

    #[test]
    fn somebody_elses_files_are_left_alone() {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join("log")).unwrap();
        assert!(matches!(Directory::open(root.path(), &config()), Err(Error::Foreign(_))));
        assert_eq!(fs::read_dir(&root).unwrap().count(), 1);
    }

    #[test]
    fn an_interrupted_creation_starts_over_but_a_missing_identity_is_damage() {
        let root = TempDir::new().unwrap();
        drop(Directory::open(root.path(), &config()).unwrap());
        fs::remove_file(root.path().join(IDENTITY_FILE)).unwrap();
        assert!(matches!(Directory::open(root.path(), &config()), Err(Error::Damaged { .. })));

        fs::write(root.path().join(CREATING_FILE), "").unwrap();
        drop(Directory::open(root.path(), &config()).unwrap());
        assert!(!root.path().join(CREATING_FILE).exists());
    }

    #[tokio::test]
    async fn the_vote_hold_outlasts_the_leases_of_a_run_with_longer_timeouts() {
        let root = TempDir::new().unwrap();
        let hold = |config| Directory::open(root.path(), config).unwrap().vote_hold().as_secs();
        let (slow, quick) = (config(), Config { election_timeout: Duration::ZERO, ..config() });
        assert_eq!([hold(&slow), hold(&quick), hold(&quick)], [3, 8, 8]);

        Directory::open(root.path(), &quick).unwrap().on_vote_hold_passed().await;
        assert_eq!(hold(&quick), 0);
    }
}
