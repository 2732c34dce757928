//! Settings that come from files, and follow them without a restart.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use parking_lot::{Condvar, Mutex};
use tracing::{info, warn};

/// Polling also notices a file that an orchestrator swaps by a link.
const INTERVAL: Duration = Duration::from_secs(1);

/// How often [`reload_all`] has been called.
static ORDERS: Mutex<u64> = Mutex::new(0);
static ORDERED: Condvar = Condvar::new();

/// Has every setting read its files again at once, whether or not they seem to have changed.
pub fn reload_all() {
    *ORDERS.lock() += 1;
    ORDERED.notify_all();
}

/// The latest value that could be loaded from some files.
pub struct Reloading<T>(Arc<ArcSwap<T>>);

impl<T> Clone for Reloading<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + Sync + 'static> Reloading<T> {
    /// `load` runs again whenever one of `paths` changes. If it then fails, its last result stays.
    pub fn open(
        what: &'static str,
        paths: Vec<PathBuf>,
        mut load: impl FnMut() -> Result<T, String> + Send + 'static,
    ) -> Result<Self, String> {
        let files = Files::watch(paths);
        let reloading = Self(Arc::new(ArcSwap::from_pointee(load()?)));
        let follower = reloading.clone();
        let thread = std::thread::Builder::new().name("reload".into());
        let spawned = thread.spawn(move || follower.follow(what, files, load));
        spawned.map(|_| reloading).map_err(|error| error.to_string())
    }

    pub fn get(&self) -> Guard<Arc<T>> {
        self.0.load()
    }

    fn follow(&self, what: &str, mut files: Files, mut load: impl FnMut() -> Result<T, String>) {
        let mut last_failure = None;
        loop {
            let changed = files.wait_for_change();
            // A failed load is repeated even if the files stay as they are: time alone can mend
            // it, as when a certificate is installed shortly before it becomes valid.
            if !(changed || last_failure.is_some()) || files.include_a_pipe() {
                continue;
            }
            match load() {
                Ok(loaded) => {
                    self.0.store(Arc::new(loaded));
                    last_failure = None;
                    info!("reloaded the {what}");
                }
                Err(cause) if changed || last_failure.as_ref() != Some(&cause) => {
                    warn!("keeping the {what} from before: {cause}");
                    last_failure = Some(cause);
                }
                Err(_) => {}
            }
        }
    }
}

/// The files of one setting, as they were when last looked at.
struct Files {
    paths: Vec<PathBuf>,
    stamps: Vec<Option<Stamp>>,
    orders: u64,
}

impl Files {
    fn watch(paths: Vec<PathBuf>) -> Self {
        let orders = *ORDERS.lock();
        Self { stamps: paths.iter().map(|path| stamp(path)).collect(), paths, orders }
    }

    /// Waits for up to one interval. Returns whether a file has changed, or a reload was ordered.
    fn wait_for_change(&mut self) -> bool {
        let mut orders = ORDERS.lock();
        ORDERED.wait_while_for(&mut orders, |orders| *orders == self.orders, INTERVAL);
        drop(orders);
        let before = std::mem::replace(self, Self::watch(self.paths.clone()));
        before.orders != self.orders || before.stamps != self.stamps
    }

    /// A pipe can be read only once. Opening it again could block for ever.
    fn include_a_pipe(&self) -> bool {
        let is_pipe = |file: fs::Metadata| !file.is_file() && !file.is_dir();
        self.paths.iter().any(|path| fs::metadata(path).is_ok_and(is_pipe))
    }
}

/// A file's inode, length and time of change.
type Stamp = (u64, u64, i64, i64);

fn stamp(path: &Path) -> Option<Stamp> {
    let file = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}
