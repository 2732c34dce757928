//! When an empty founder may begin a cluster, so that there is one cluster and never two.
//!
//! A founder is *empty* until it has recorded another node's disk id, which happens only here.
//! Until then it keeps no connection to any peer, so it neither votes, wins votes nor takes entries.
//! It visits every listed founder, round after round, and goes by a whole round's findings:
//!
//! - If any belongs to a cluster that has no place for this node, the node refuses for good.
//! - If any belongs to a cluster that expects this node, the node is merely late, and goes in. This
//!   also finishes a founding that a crash cut short, whatever `--found` says.
//! - If enough are empty, the node records their disk ids. They then find that it expects them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;
use tracing::info;

use super::Node;
use crate::cad::NodeId;
use crate::exit::halt;
use crate::peer::{Finding, Peers};
use crate::store::Gossip;

const ROUND_PAUSE: Duration = Duration::from_millis(100);
/// How long a majority waits for a founder that neither answers nor refuses the connection. It may
/// be a slow member of an existing cluster.
const SILENCE_PATIENCE: Duration = Duration::from_secs(10);
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);

/// How many founders must be present, all empty, to found a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Majority,
    All,
}

type Findings = BTreeMap<NodeId, Finding>;

/// Returns once this node is part of a founded cluster.
pub async fn run(node: &Node) {
    let peers = &node.peers;
    let (mut quorum_since, mut last_report) = (None, None::<(Instant, Vec<NodeId>)>);
    let known = loop {
        let started = Instant::now();
        let findings = visit_all(peers, node.id()).await;
        let present = present(&findings, node.settings.found);
        quorum_since = present.as_ref().and(quorum_since.or(Some(started)));
        let is_patient = quorum_since.is_none_or(|since| since.elapsed() < SILENCE_PATIENCE);
        let may_hide_a_cluster = |finding: &Finding| match finding {
            Finding::Silent(_) => is_patient,
            Finding::Unintelligible(_) => true,
            _ => false,
        };
        // A late founder begins nothing, so it need not wait for those that it cannot ask.
        let is_late = findings.values().any(|it| matches!(it, Finding::Member(_)));
        match present {
            Some(present) if is_late || !findings.values().any(may_hide_a_cluster) => {
                break combine(peers, node.id(), &present);
            }
            _ => report_waiting(&findings, node.settings.found, &mut last_report),
        }
        sleep(ROUND_PAUSE).await;
    };
    // In one step, so that a crash leaves the node either empty or knowing all that it has met.
    match known {
        Some(known) if peers.directory.learn(node.id(), known.clone()).await => {
            info!("the cluster is founded, with the nodes {:?} so far", known.disks.keys());
        }
        _ => {
            let reason = "the listed founders belong to different clusters. To add this node to \
                          one, start it with --join in place of --peers";
            refuse(peers, reason.into()).await
        }
    }
    node.causal.start().unwrap_or_else(|error| halt(error));
    peers.edit_roster(|_| ());
}

async fn visit_all(peers: &Arc<Peers>, own_id: NodeId) -> Findings {
    let others = peers.directory.founders().into_iter().filter(|&id| id != own_id);
    let visit = |id| async move { (id, peers.visit_founder(id).await) };
    let (mut visits, mut findings) =
        (FuturesUnordered::from_iter(others.map(visit)), Findings::new());
    while let Some((id, finding)) = visits.next().await {
        match finding {
            Finding::Occupied(reason) => refuse(peers, reason).await,
            finding => findings.insert(id, finding),
        };
    }
    findings
}

/// The nodes with which this one would form the cluster, if they are enough.
fn present(findings: &Findings, found: Found) -> Option<Vec<&Gossip>> {
    let (mut members, mut empty) = (Vec::new(), Vec::new());
    for finding in findings.values() {
        match finding {
            Finding::Member(gossip) => members.push(gossip),
            Finding::Empty(gossip) => empty.push(gossip),
            _ => {}
        }
    }
    let founders = findings.len() + 1;
    let needed = if found == Found::All { founders } else { founders / 2 + 1 };
    // Beside a member, an empty node may be one that was wiped, and its disk id must not be kept.
    if members.is_empty() { (empty.len() + 1 >= needed).then_some(empty) } else { Some(members) }
}

/// `None` if the nodes disagree about a founder's disk.
fn combine(peers: &Peers, own_id: NodeId, present: &[&Gossip]) -> Option<Gossip> {
    let merge = |known: Gossip, theirs: &&Gossip| known.merged([own_id; 2], (*theirs).clone());
    present.iter().try_fold(peers.directory.gossip(), merge)
}

fn report_waiting(findings: &Findings, found: Found, last: &mut Option<(Instant, Vec<NodeId>)>) {
    let missing = findings.iter().filter_map(|(&id, finding)| match finding {
        Finding::Absent(why) | Finding::Silent(why) | Finding::Unintelligible(why) => {
            Some((id, format!("node {id} ({why})")))
        }
        _ => None,
    });
    let (ids, causes): (Vec<_>, Vec<_>) = missing.unzip();
    if last.as_ref().is_none_or(|(at, told)| *told != ids || at.elapsed() > REMINDER_INTERVAL) {
        let rule = if found == Found::All { "--found all" } else { "--found majority" };
        info!("not founding the cluster yet, under {rule}: waiting for {}", causes.join(", "));
        *last = Some((Instant::now(), ids));
    }
}

async fn refuse(peers: &Peers, reason: String) -> ! {
    peers.cluster.save_refusal(reason.clone()).await;
    halt_with_refusal(&reason)
}

pub fn halt_with_refusal(reason: &str) -> ! {
    halt(format_args!(
        "refusing to found a second cluster: {reason}. This node holds no data. If you do want a \
         new cluster, stop the old one and empty this node's data directory"
    ))
}
