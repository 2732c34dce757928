//! Whether the endpoints belong to one cluster. A client that used two could, for one thing, be
//! given a lock that somebody else holds in the other.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Error, Status};

/// Takes the URL and status of each endpoint that is up. The error names them all.
///
/// A node without an id is new, or runs the first release. It passes for a member of any cluster,
/// unless another endpoint has found that it is not.
pub fn require_one_cluster<'a>(
    answers: impl Iterator<Item = (&'a str, &'a Status)> + Clone,
) -> Result<(), Error> {
    let is_disowned = |id| {
        let mut members = answers.clone().flat_map(|(_, status)| &status.members);
        members.any(|member| member.id == id && member.other_cluster)
    };
    let placed = answers.clone().filter(|(_, it)| it.cluster_id.is_some() || is_disowned(it.id));
    let mut ids = placed.clone().map(|(_, status)| &status.cluster_id);
    if ids.next().is_none_or(|first| ids.all(|id| id == first)) {
        return Ok(());
    }

    let mut clusters = BTreeMap::<_, Vec<_>>::new();
    for (url, status) in placed {
        let id = status.cluster_id.as_deref().unwrap_or("unknown");
        clusters.entry(id).or_default().push(format!("node {} at {url}", status.id));
    }
    let mut clusters = Vec::from_iter(clusters);
    clusters.sort_by_key(|(_, nodes)| Reverse(nodes.len()));
    let describe = |(rank, (id, nodes)): (usize, (&str, Vec<String>))| {
        let verb = if nodes.len() == 1 { "holds" } else { "hold" };
        let whose = if rank == 0 { "one" } else { "another" };
        format!("{} {verb} {whose} cluster's data (id {})", nodes.join(" and "), id.escape_debug())
    };
    let clusters: Vec<_> = clusters.into_iter().enumerate().map(describe).collect();
    let detail = format!(
        "the endpoints belong to different clusters: {}. Name the nodes of only one, and keep every \
         data directory until you know which has the data that you want",
        clusters.join("; ")
    );
    Err(Error::rejected("different_clusters", detail))
}
