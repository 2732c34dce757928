//! Which release each peer runs, and keeping out those that are too old for the cluster.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::greeting::Greeting;
use super::{Error, Peers, version_1};
use crate::cad::NodeId;
use crate::data::catalog::LATEST_VERSION;

/// What a node last said of the program that it runs.
#[derive(Clone, Debug)]
pub struct Release {
    pub version: Arc<str>,
    /// The highest version of a cluster that it can take part in.
    pub max_cluster_version: u32,
    /// False only for the first release.
    pub greets: bool,
}

impl Release {
    pub(super) fn own() -> Self {
        let version = env!("CARGO_PKG_VERSION").into();
        Self { version, max_cluster_version: LATEST_VERSION, greets: true }
    }

    pub(super) fn of(greeting: Option<&Greeting>) -> Self {
        let Some(greeting) = greeting else { return version_1::release() };
        // The text goes into logs and terminals.
        let version = greeting.version.chars().filter(char::is_ascii_graphic).take(32);
        let version = version.collect::<String>().into();
        Self {
            version,
            max_cluster_version: greeting.max_cluster_version.unwrap_or(1),
            greets: true,
        }
    }
}

impl Peers {
    /// `None` for a peer that this process has not met.
    pub fn release_of(&self, id: NodeId) -> Option<Release> {
        if id == self.id { Some(Release::own()) } else { self.releases.lock().get(&id).cloned() }
    }

    /// From now on, nodes that cannot take part in a cluster of this version are refused.
    pub fn on_cluster_version(&self, version: u32) {
        self.cluster_version.fetch_max(version, Ordering::Relaxed);
    }

    pub(super) fn check_release(
        &self,
        id: NodeId,
        greeting: Option<&Greeting>,
    ) -> Result<(), Error> {
        let (release, needed) =
            (Release::of(greeting), self.cluster_version.load(Ordering::Relaxed));
        if release.max_cluster_version >= needed {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "node {id} runs release {}, which is too old for this cluster of version {needed}; \
             upgrade that node",
            release.version
        )))
    }
}
