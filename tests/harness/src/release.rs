//! Which build of Ratchet a node or a script runs.

use std::path::{Path, PathBuf};

use super::process::binary;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// The first release, which `scripts/build-first-release` builds from the git history.
    First,
    /// The build under test.
    Current,
}

impl Release {
    /// The path of its `ratchet`.
    #[track_caller]
    pub(super) fn binary(self) -> PathBuf {
        if self == Self::Current {
            return binary();
        }
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        let path = root.join("target/first-release/ratchet");
        assert!(path.exists(), "the first release is not built; run scripts/build-first-release");
        path
    }
}
