//! Settings that come from files, and follow them without a restart.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tracing::{info, warn};

/// Polling also notices a file that an orchestrator swaps by a link.
const INTERVAL: Duration = Duration::from_secs(1);

pub struct Reloading<T>(Arc<RwLock<Arc<T>>>);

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
        load: impl Fn() -> Result<T, String> + Send + 'static,
    ) -> Result<Self, String> {
        let stamps = move || paths.iter().map(|path| stamp(path)).collect::<Vec<_>>();
        let mut seen = stamps();
        let reloading = Self(Arc::new(RwLock::new(Arc::new(load()?))));
        let current = reloading.0.clone();
        let follow = move || {
            loop {
                std::thread::sleep(INTERVAL);
                if std::mem::replace(&mut seen, stamps()) == seen {
                    continue;
                }
                match load() {
                    Ok(loaded) => {
                        *current.write() = Arc::new(loaded);
                        info!("reloaded the {what}");
                    }
                    Err(cause) => warn!("keeping the {what} from before: {cause}"),
                }
            }
        };
        let thread = std::thread::Builder::new().name("reload".into()).spawn(follow);
        thread.map(|_| reloading).map_err(|error| error.to_string())
    }

    pub fn get(&self) -> Arc<T> {
        self.0.read().clone()
    }
}

/// `None` for a pipe too, which can be read only once.
fn stamp(path: &Path) -> Option<(u64, u64, i64, i64)> {
    let file = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}
