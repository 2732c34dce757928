//! An upgrade under the checked workloads loses nothing, and the cluster serves at every stage.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use ratchet_checker::check_nothing_lost;
use ratchet_checker::ledger::{Answer, Question};
use ratchet_harness::nemesis::judge;
use ratchet_harness::{Applications, Cluster, Node, Release, Workload};

use self::Step::{Begin, MakeLeader, Upgrade};
use super::{
    assert_new_features_are_off, make_leader, start_on_the_first_release, three_nodes, upgrade,
    wait_for_version_2,
};

/// For how long the load runs undisturbed after each step.
const STAGE_TIME: Duration = Duration::from_secs(2);
/// The workloads count time from their own starts, which are a moment apart from this test's.
const CLOCK_SLACK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug)]
enum Step {
    Begin,
    Upgrade(u64),
    MakeLeader(u64),
}

/// A request of either workload.
struct Request {
    node: u64,
    time: Range<Duration>,
    succeeded: bool,
    text: String,
}

/// A tail worth losing, and the whole log for the ledger's last watch.
fn start() -> Cluster {
    let builder = three_nodes().flag("--flush-interval", "50ms").flag("--log-retention", "1GiB");
    start_on_the_first_release(builder.alone())
}

/// Takes a step, and returns once all nodes serve again.
fn take(cluster: &Cluster, workload: &Workload, step: Step) {
    match step {
        Begin => {}
        Upgrade(id) => upgrade(cluster, cluster.node(id)),
        MakeLeader(id) => make_leader(cluster, cluster.node(id)),
    }
    workload.assert_served_by(&cluster.started());
    workload.assert_redis_served_by(&cluster.started());
}

fn play(cluster: &Cluster, seed: u64, steps: &[Step]) {
    let (began, mut stages) = (Instant::now(), Vec::new());
    let (history, record) = Applications::record(cluster, seed, || {
        Workload::record(cluster, seed, |workload| {
            for &step in steps {
                take(cluster, workload, step);
                let is_mixed = cluster.nodes().iter().any(|it| it.release() == Release::First);
                let calm_since = began.elapsed();
                if !is_mixed {
                    wait_for_version_2(cluster);
                }
                thread::sleep(STAGE_TIME);
                if is_mixed {
                    assert_new_features_are_off(cluster);
                }
                stages.push((step, calm_since..began.elapsed() - CLOCK_SLACK));
            }
        })
    });
    judge(&history).unwrap();
    check_nothing_lost(&history).unwrap();
    record.judge().unwrap();

    let plain = history.iter().map(|it| Request {
        node: it.node,
        time: it.start..it.end,
        succeeded: it.succeeded(),
        text: format!("{it:?}"),
    });
    // A watch is no single request, and a write's fate is rightly "not done" while it is pending.
    let ledger = record.history.iter();
    let ledger =
        ledger.filter(|it| !matches!(it.question, Question::Watch { .. } | Question::Fate(_)));
    let ledger = ledger.map(|it| Request {
        node: it.node,
        time: it.start..it.end,
        succeeded: !matches!(it.answer, Answer::Unknown | Answer::NotDone),
        text: format!("{it:?}"),
    });
    for (name, requests) in [("plain", plain.collect::<Vec<_>>()), ("ledger", ledger.collect())] {
        report(name, &requests);
        for (step, stage) in &stages {
            for node in cluster.nodes() {
                assert_all_succeeded(&requests, node, stage, &format!("{name}, after {step:?}"));
            }
        }
    }
}

fn assert_all_succeeded(requests: &[Request], node: &Node, stage: &Range<Duration>, what: &str) {
    let is_within = |time: &Range<_>| stage.contains(&time.start) && stage.contains(&time.end);
    let of_stage = requests.iter().filter(|it| it.node == node.id && is_within(&it.time));
    let (served, failed): (Vec<_>, Vec<_>) = of_stage.partition(|it| it.succeeded);
    let failed: Vec<_> = failed.iter().map(|it| &it.text).collect();
    assert!(failed.is_empty(), "{what}: {failed:#?}");
    assert!(!served.is_empty(), "{what}: node {} served nothing", node.id);
}

/// Prints what the restarts cost, for `--show-output`. The figures include the node that was down.
fn report(name: &str, requests: &[Request]) {
    let served: Vec<_> = requests.iter().filter(|it| it.succeeded).collect();
    let slowest = served.iter().map(|it| it.time.end - it.time.start).max().unwrap_or_default();
    let (served, sent) = (served.len(), requests.len());
    println!(
        "{name}: {served} of {sent} requests served, the slowest in {} ms",
        slowest.as_millis()
    );
}

#[test]
fn with_the_leader_first() {
    let cluster = start();
    let (leader, followers) = cluster.settle();
    let [first, second, third] = [leader.id, followers[0].id, followers[1].id];
    play(&cluster, 1, &[Begin, Upgrade(first), MakeLeader(first), Upgrade(second), Upgrade(third)]);
}

#[test]
fn with_the_leader_last() {
    let cluster = start();
    let (leader, followers) = cluster.settle();
    let [first, second, third] = [followers[0].id, followers[1].id, leader.id];
    play(&cluster, 2, &[Begin, Upgrade(first), Upgrade(second), Upgrade(third)]);
}
