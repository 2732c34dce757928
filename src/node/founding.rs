//! When an empty founder may begin a cluster, so that there is one cluster and never two.
//!
//! A founder is *empty* until it has recorded another node's disk id, which happens only here.
//! Until then it keeps no connection to any peer, so it neither votes, wins votes nor takes entries.
//! It visits each listed founder over and over, and goes by the latest findings:
//!
//! - If any belongs to a cluster that has no place for this node, the node refuses for good.
//! - If any belongs to a cluster that expects this node, the node is merely late, and goes in. This
//!   also finishes a founding that a crash cut short, whatever `--found` says.
//! - If enough are empty, and still are at their next visit, the node records their disk ids. They
//!   then find that it expects them.

use std::collections::BTreeMap;
use std::mem::{Discriminant, discriminant};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::info;

use super::Node;
use crate::cad::NodeId;
use crate::peer::{Finding, Peers};
use crate::store::Gossip;
use crate::support::exit::halt;

const VISIT_PAUSE: Duration = Duration::from_millis(100);
/// How long a finding stands once the next visit has begun. A founder that was down any longer ago
/// may be up by now, with the data.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// How long a majority waits for a founder that neither accepts nor refuses the connection. It may
/// be a slow member of an existing cluster.
const SILENCE_PATIENCE: Duration = Duration::from_secs(10);
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);

/// How many founders must be present, all empty, to found a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Majority,
    All,
}

/// What a visit to a founder has found, or has found so far.
struct News {
    founder: NodeId,
    visit_began_at: Instant,
    finding: Finding,
}

type Findings = BTreeMap<NodeId, Finding>;
/// When the log last said whom this node waits for, and what it had found of each.
type Report = (Instant, Vec<(NodeId, Discriminant<Finding>)>);

/// Returns once this node is part of a founded cluster.
pub async fn run(node: &Node) {
    let peers = &node.peers;
    let known = wait_for_founders(peers, node.id(), node.settings.found).await;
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

/// Returns what the nodes know with which this one forms the cluster, or `None` if they disagree.
async fn wait_for_founders(peers: &Arc<Peers>, own_id: NodeId, found: Found) -> Option<Gossip> {
    let ((sender, mut news), mut visitors) = (mpsc::channel(1), JoinSet::new());
    for id in peers.directory.founders().into_iter().filter(|&id| id != own_id) {
        visitors.spawn(keep_visiting(peers.clone(), id, sender.clone()));
    }
    let (mut findings, mut ready_since, mut last_report) = (Findings::new(), None, None);
    let (mut visits_began_at, mut first_free_at) = (BTreeMap::<NodeId, Instant>::new(), None);
    loop {
        if findings.len() == visitors.len() {
            let any = |is: fn(&Finding) -> bool| findings.values().any(is);
            // A late founder begins nothing, so it need not wait for those that it cannot ask.
            let is_late = any(|it| matches!(it, Finding::Member(_)));
            let is_held = any(|it| matches!(it, Finding::Listening | Finding::Unintelligible(_)));
            let present = present(&findings, found).filter(|_| is_late || !is_held);
            ready_since = present.as_ref().and(ready_since.or(Some(Instant::now())));
            let is_patient = any(|it| matches!(it, Finding::Silent(_)))
                && ready_since.is_some_and(|since| since.elapsed() < SILENCE_PATIENCE);
            match present {
                Some(present) if is_late => return combine(peers, own_id, &present),
                Some(present) if !is_patient => {
                    // An empty founder may have started again on a new directory since its last
                    // visit, and the cluster would be founded on a disk that is gone. So each must
                    // be found empty by a visit that began after the node was first free to found.
                    // That instant is never reset: on a slow link every visit passes through
                    // `Listening`, and none would ever be late enough.
                    let free_at = *first_free_at.get_or_insert_with(Instant::now);
                    let mut empty = findings.iter().filter(|it| matches!(it.1, Finding::Empty(_)));
                    if empty.all(|(id, _)| visits_began_at[id] >= free_at) {
                        return combine(peers, own_id, &present);
                    }
                }
                _ => report_waiting(&findings, found, &mut last_report),
            }
        }
        // The loop must wait for nothing else, or the findings would grow old meanwhile.
        let News { founder, visit_began_at, finding } =
            news.recv().await.expect("this function keeps a sender");
        if let Finding::Occupied(reason) = finding {
            refuse(peers, reason).await
        }
        findings.insert(founder, finding);
        visits_began_at.insert(founder, visit_began_at);
    }
}

/// Sends a finding at least every [`FRESH_FOR`], however long a visit takes. Each founder has its
/// own loop, so that a slow one does not let the findings about the others grow old.
async fn keep_visiting(peers: Arc<Peers>, id: NodeId, news: mpsc::Sender<News>) {
    loop {
        let visit_began_at = Instant::now();
        let tell = |finding| news.send(News { founder: id, visit_began_at, finding });
        let connected = AtomicBool::new(false);
        let mut visit = pin!(peers.visit_founder(id, || connected.store(true, Ordering::Relaxed)));
        let finding = loop {
            let so_far = match timeout(FRESH_FOR, &mut visit).await {
                Ok(finding) => break finding,
                Err(_) if connected.load(Ordering::Relaxed) => Finding::Listening,
                Err(_) => Finding::Silent("its lookup or its connection gets no answer".into()),
            };
            drop(tell(so_far).await);
        };
        drop(tell(finding).await);
        sleep(VISIT_PAUSE).await;
    }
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

/// Merges what this node and those `present` know. `None` if they disagree about a founder's disk id.
fn combine(peers: &Peers, own_id: NodeId, present: &[&Gossip]) -> Option<Gossip> {
    let merge = |known: Gossip, theirs: &&Gossip| known.merged([own_id; 2], (*theirs).clone());
    present.iter().try_fold(peers.directory.gossip(), merge)
}

fn report_waiting(findings: &Findings, found: Found, last: &mut Option<Report>) {
    let missing = findings.iter().filter_map(|(&id, finding)| {
        let why = match finding {
            Finding::Absent(why) | Finding::Silent(why) | Finding::Unintelligible(why) => why,
            Finding::Listening => {
                "it accepts connections and may hold data, so it must answer or be stopped"
            }
            _ => return None,
        };
        Some(((id, discriminant(finding)), format!("node {id} ({why})")))
    });
    let (kinds, causes): (Vec<_>, Vec<_>) = missing.unzip();
    if last.as_ref().is_none_or(|(at, told)| *told != kinds || at.elapsed() > REMINDER_INTERVAL) {
        let rule = if found == Found::All { "--found all" } else { "--found majority" };
        info!("not founding the cluster yet, under {rule}: waiting for {}", causes.join(", "));
        *last = Some((Instant::now(), kinds));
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
