//! The data directory: its lock, its format version, and the record of whose it is.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::identity::Identity;
use super::log::agreement;
use super::{CausalStore, Error, Findings, Log, State, Timeouts, files, format_1};
use crate::cad::NodeId;

const FORMAT: u32 = 2;
const FORMAT_FILE: &str = "FORMAT";
const IDENTITY_FILE: &str = "IDENTITY";
/// Present until the directory is complete, so that a crash on the way is not taken for damage.
pub(super) const CREATING_FILE: &str = "CREATING";
/// Present until a restore is complete, so that a part of the data is never served as the whole.
const RESTORING_FILE: &str = "RESTORING";
const LOG_DIRECTORY: &str = "log";
const CAUSAL_DIRECTORY: &str = "causal";
const CAUSAL_LOG_DIRECTORY: &str = "causal-log";
const STATE_PREFIX: &str = "state-";

pub struct Directory {
    pub(super) path: PathBuf,
    /// What is on disk.
    pub(super) identity: Mutex<Identity>,
    /// Held across a rewrite, which readers of `identity` need not wait for.
    rewriting: Mutex<()>,
    lock: File,
}

impl Directory {
    /// Creates the directory if it is missing or empty: for a node that will join, if there are no
    /// `founders`. Migrates one of an earlier format.
    pub fn open(
        path: &Path,
        id: NodeId,
        founders: BTreeSet<NodeId>,
        timeouts: Timeouts,
    ) -> Result<Arc<Self>, Error> {
        let directory = Self::make_and_lock(path, Identity::new(id, founders, timeouts))?;
        // A killed node may have renamed `FORMAT` or `IDENTITY` and not synced that. A power cut
        // must not undo the rename once the files that it made obsolete are deleted.
        directory.lock.sync_all().map_err(Error::io(path))?;
        let names = directory.known_names()?;
        if names.is_empty() || names.contains(CREATING_FILE) {
            directory.create()?;
            return Ok(Arc::new(directory));
        }
        let format = directory.read_format(&names)?;
        *directory.identity.lock() = directory.read_identity()?;
        match directory.identity.lock().id {
            owner if owner == id => {}
            owner => return Err(Error::OtherNode { path: path.to_owned(), owner }),
        }
        directory.remove_other_states()?;
        if format == format_1::FORMAT {
            format_1::migrate(&directory)?;
            directory.lock.sync_all().map_err(Error::io(path))?;
            directory.write_format()?;
            tracing::info!("migrated {path:?} from format {format} to format {FORMAT}");
        }
        format_1::remove_old_log(&directory.log_path())?;
        directory.rewrite(|identity| identity.run_with(timeouts))?;
        Ok(Arc::new(directory))
    }

    /// That of any node that is not running, with its format. It is only read.
    pub(super) fn open_stopped(path: &Path, findings: &mut Findings) -> Result<(Self, u32), Error> {
        let directory = Self::lock(path, Identity::default())?;
        let names = directory.names_unless_half_restored()?;
        let format = match directory.read_format(&names) {
            // `FORMAT` has no checksum, and one flipped bit makes a later format of it.
            Err(Error::UnknownFormat { path, found, known }) => {
                let cause = format_args!("it names the unknown format {found}");
                if findings.note(Error::damaged(&path.join(FORMAT_FILE), cause)).is_err() {
                    return Err(Error::UnknownFormat { path, found, known });
                }
                findings.missing.push(format!(
                    "whatever is new in format {found}, if a later release wrote this directory"
                ));
                None
            }
            outcome => findings.tolerate(outcome)?,
        };
        let format = format.unwrap_or_else(|| {
            if format_1::has_old_log(&directory.log_path()) { format_1::FORMAT } else { FORMAT }
        });
        match findings.tolerate(directory.read_identity())? {
            Some(identity) => *directory.identity.lock() = identity,
            // A second state is most likely a snapshot that was still on its way in.
            None => {
                let generation = |name: &String| name.strip_prefix(STATE_PREFIX)?.parse().ok();
                let oldest = names.iter().filter_map(generation).min();
                directory.identity.lock().state_generation = oldest.unwrap_or(1);
            }
        }
        Ok((directory, format))
    }

    /// That of the only founder of a new cluster. No node runs on it until [`Self::end_restore`].
    pub fn begin_restore(path: &Path, id: NodeId) -> Result<Arc<Self>, Error> {
        let directory =
            Self::make_and_lock(path, Identity::new(id, [id].into(), Timeouts::default()))?;
        if !directory.names()?.is_empty() {
            return Err(Error::NotEmpty(directory.path));
        }
        directory.mark(RESTORING_FILE)?;
        directory.create()?;
        Ok(Arc::new(directory))
    }

    pub fn end_restore(&self) -> Result<(), Error> {
        self.unmark(RESTORING_FILE)
    }

    /// Leaves the directory empty, as the restore found it.
    pub fn abandon_restore(&self) -> Result<(), Error> {
        self.remove(is_database)?;
        [IDENTITY_FILE, FORMAT_FILE, RESTORING_FILE].into_iter().try_for_each(|it| self.unmark(it))
    }

    fn make_and_lock(path: &Path, identity: Identity) -> Result<Self, Error> {
        if path.is_file() {
            return Err(Error::Foreign(path.to_owned()));
        }
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(Error::io(path))?;
        Self::lock(path, identity)
    }

    fn lock(path: &Path, identity: Identity) -> Result<Self, Error> {
        let lock = File::open(path).map_err(Error::io(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::InUse(path.to_owned()),
            TryLockError::Error(error) => Error::io(path)(error),
        })?;
        let (identity, rewriting) = (Mutex::new(identity), Mutex::default());
        Ok(Self { path: path.to_owned(), lock, identity, rewriting })
    }

    fn mark(&self, name: &str) -> Result<(), Error> {
        let path = self.path.join(name);
        File::create(&path).and_then(|_| self.lock.sync_all()).map_err(Error::io(&path))
    }

    fn unmark(&self, name: &str) -> Result<(), Error> {
        let path = self.path.join(name);
        fs::remove_file(&path).and_then(|()| self.lock.sync_all()).map_err(Error::io(&path))
    }

    fn names_unless_half_restored(&self) -> Result<BTreeSet<String>, Error> {
        let names = self.names()?;
        if names.contains(RESTORING_FILE) {
            return Err(Error::HalfRestored(self.path.clone()));
        }
        Ok(names)
    }

    /// Refuses a directory that this release must not touch.
    fn known_names(&self) -> Result<BTreeSet<String>, Error> {
        let names = self.names_unless_half_restored()?;
        if names.contains(FORMAT_FILE)
            && let Err(unknown @ Error::UnknownFormat { .. }) = self.read_format(&names)
        {
            return Err(unknown);
        }
        Ok(names)
    }

    /// Leaves out what is nobody's data: a new volume has `lost+found`, a home directory has
    /// `.bashrc`, and a storage appliance adds `.snapshot`.
    fn names(&self) -> Result<BTreeSet<String>, Error> {
        let mut names = files::names(&self.path)?;
        names.retain(|name| name != "lost+found" && !name.starts_with('.'));
        Ok(names)
    }

    fn read_format(&self, names: &BTreeSet<String>) -> Result<u32, Error> {
        let has_all = |wanted: &[&str]| wanted.iter().all(|&name| names.contains(name));
        if !has_all(&[FORMAT_FILE]) && !has_all(&[IDENTITY_FILE, LOG_DIRECTORY, CAUSAL_DIRECTORY]) {
            return Err(Error::Foreign(self.path.clone()));
        }
        let path = self.path.join(FORMAT_FILE);
        match String::from_utf8_lossy(&files::read(&path)?).trim().parse() {
            Ok(known @ format_1::FORMAT..=FORMAT) => Ok(known),
            Ok(found) if found > FORMAT => {
                let (path, found) = (self.path.clone(), found.to_string());
                Err(Error::UnknownFormat { path, found, known: FORMAT })
            }
            _ => Err(Error::damaged(&path, "it does not hold the number of a format")),
        }
    }

    fn write_format(&self) -> Result<(), Error> {
        self.replace(FORMAT_FILE, format!("{FORMAT}\n").as_bytes())
    }

    fn create(&self) -> Result<(), Error> {
        self.mark(CREATING_FILE)?;
        self.remove(is_database)?;

        self.write_format()?;
        Log::create(&self.log_path(), &self.founders())?;
        State::create(self.state_path(self.state_generation()))?;
        CausalStore::create(&self.causal_path(), &self.causal_log_path())?;
        self.write_identity(&self.identity.lock())?;
        self.unmark(CREATING_FILE)?;

        // The directory itself must outlive a power cut, and so must any parent made for it.
        let absolute = fs::canonicalize(&self.path).map_err(Error::io(&self.path))?;
        for parent in absolute.ancestors().skip(1).filter_map(|parent| File::open(parent).ok()) {
            // Some of them may be on file systems that cannot sync, where we made nothing.
            let _ = parent.sync_all();
        }
        Ok(())
    }

    /// Removes a snapshot that never arrived whole, or the state that one replaced.
    fn remove_other_states(&self) -> Result<(), Error> {
        let current = format!("{STATE_PREFIX}{}", self.state_generation());
        // If the current state is missing, the others are all that a salvage has.
        files::names(&self.path.join(&current))?;
        self.remove(|name| name.starts_with(STATE_PREFIX) && name != current)
    }

    fn remove(&self, unwanted: impl Fn(&str) -> bool) -> Result<(), Error> {
        for name in self.names()?.iter().filter(|name| unwanted(name)) {
            let path = self.path.join(name);
            fs::remove_dir_all(&path).map_err(Error::io(&path))?;
        }
        Ok(())
    }

    fn read_identity(&self) -> Result<Identity, Error> {
        let path = self.path.join(IDENTITY_FILE);
        files::unseal(&path, &files::read(&path)?)
    }

    fn write_identity(&self, identity: &Identity) -> Result<(), Error> {
        self.replace(IDENTITY_FILE, &files::seal(identity))
    }

    /// Writes a small file of the directory, in one atomic step.
    pub(super) fn replace(&self, name: &str, contents: &[u8]) -> Result<(), Error> {
        let path = self.path.join(name);
        let draft = path.with_extension("new");
        let replace = || {
            let mut file = File::create(&draft)?;
            file.write_all(contents)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            self.lock.sync_all()
        };
        replace().map_err(Error::io(&path))
    }

    pub(super) fn rewrite<T>(&self, change: impl FnOnce(&mut Identity) -> T) -> Result<T, Error> {
        let _rewriting = self.rewriting.lock();
        let mut identity = self.identity.lock().clone();
        let outcome = change(&mut identity);
        if identity != *self.identity.lock() {
            self.write_identity(&identity)?;
            *self.identity.lock() = identity;
        }
        Ok(outcome)
    }

    pub(super) fn log_path(&self) -> PathBuf {
        self.path.join(LOG_DIRECTORY)
    }

    pub(super) fn causal_path(&self) -> PathBuf {
        self.path.join(CAUSAL_DIRECTORY)
    }

    pub(super) fn causal_log_path(&self) -> PathBuf {
        self.path.join(CAUSAL_LOG_DIRECTORY)
    }

    pub(super) fn state_path(&self, generation: u64) -> PathBuf {
        self.path.join(format!("{STATE_PREFIX}{generation}"))
    }

    pub(super) fn state_generation(&self) -> u64 {
        self.identity.lock().state_generation
    }

    /// The atomic step of installing a snapshot.
    pub(super) fn switch_state(&self, generation: u64) -> Result<(), Error> {
        self.lock.sync_all().map_err(Error::io(&self.path))?;
        agreement::begin_install(&self.log_path())?;
        self.rewrite(|identity| identity.state_generation = generation)
    }
}

fn is_database(name: &str) -> bool {
    [LOG_DIRECTORY, CAUSAL_DIRECTORY, CAUSAL_LOG_DIRECTORY].contains(&name)
        || name.starts_with(STATE_PREFIX)
}

#[cfg(test)]
pub mod tests {
    use tempfile::TempDir;

    use super::*;

    pub fn founded(root: &TempDir) -> Result<Arc<Directory>, Error> {
        Directory::open(root.path(), 1, [1, 2, 3].into(), Timeouts::default())
    }

    #[test]
    fn somebody_elses_files_are_left_alone() {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join("log")).unwrap();
        assert!(matches!(founded(&root), Err(Error::Foreign(_))));
        assert_eq!(fs::read_dir(&root).unwrap().count(), 1);
    }

    #[test]
    fn an_interrupted_creation_starts_over_but_a_missing_identity_is_damage() {
        let root = TempDir::new().unwrap();
        drop(founded(&root).unwrap());
        fs::remove_file(root.path().join(IDENTITY_FILE)).unwrap();
        assert!(matches!(founded(&root), Err(Error::Damaged { .. })));

        fs::write(root.path().join(CREATING_FILE), "").unwrap();
        drop(founded(&root).unwrap());
        assert!(!root.path().join(CREATING_FILE).exists());
    }

    #[test]
    fn no_node_runs_on_an_interrupted_restore() {
        let root = TempDir::new().unwrap();
        drop(Directory::begin_restore(root.path(), 1).unwrap());
        assert!(matches!(founded(&root), Err(Error::HalfRestored(_))));
        assert!(matches!(Directory::begin_restore(root.path(), 1), Err(Error::NotEmpty(_))));
    }
}
