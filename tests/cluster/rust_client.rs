//! The Rust client.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ratchet_harness::{Cluster, Node, Shell, wait_until};
use ratchetdb::client::{
    Client, Condition, Consistency, Durability, Error, Index, Op, OpResult, Txn, WriteState,
};

use crate::{assert_mentions, lazy_cluster};

/// Patient, so that a busy machine's election is never too slow.
fn client(cluster: &Cluster) -> Client {
    Client::new(cluster.endpoints()).unwrap().with_timeout(Duration::from_secs(20))
}

fn client_of(node: &Node) -> Client {
    Client::new([node.url("")]).unwrap()
}

/// The harness blocks, and so must be called from outside.
struct Runtime(tokio::runtime::Runtime);

impl Runtime {
    fn new() -> Self {
        Self(tokio::runtime::Runtime::new().unwrap())
    }

    fn run<T>(&self, request: impl IntoFuture<Output = T>) -> T {
        self.0.block_on(request.into_future())
    }
}

#[test]
fn any_bytes_go_through_every_kind_of_request() {
    let (cluster, runtime) = (Cluster::of(3).start(), Runtime::new());
    let (client, key, value) = (client(&cluster), b"a/../\xff?+ %", b"\0\xfe");
    let outcome = runtime.run(async {
        let mut watch = client.watch(&key[..6]).await?;
        let index = client.put(key, value).ttl(Duration::from_secs(600)).if_absent().await?;
        let item = client.get(key).await?.unwrap();
        assert_eq!((&*item.key, &*item.value, item.index), (&key[..], &value[..], index));
        assert!(item.ttl > Some(Duration::from_secs(500)));
        assert_eq!(client.scan(&key[..6]).await?.items[0].value, item.value);
        assert_eq!(watch.next().await?[0].value, Some(item.value));

        assert_eq!(client.put(key, "").if_absent().await, Err(Error::ConditionFailed));
        let refusal = client.incr(key, 1).await;
        assert!(matches!(refusal, Err(Error::Rejected { code, .. }) if code == "not_an_integer"));
        let txn = Txn::new().when(Condition::value(key, value)).then(Op::delete(key));
        let outcome = client.txn(txn.then(Op::get(key)).then(Op::incr("n", -2))).await?;
        assert_eq!(outcome.results, [OpResult::Delete, OpResult::Get(None), OpResult::Incr(-2)]);
        assert_eq!(watch.next().await?[0].index, outcome.index);
        client.get(key).await
    });
    assert_eq!(outcome, Ok(None));
}

#[test]
fn it_writes_to_the_leader_reads_from_the_nearest_node_and_sees_its_own_writes() {
    let (cluster, runtime) = (lazy_cluster(3), Runtime::new());
    let (leader, followers) = cluster.settle();
    let (near, far) = (followers[0], followers[1]);
    // The client ranks nodes by one probe, so this must exceed any hold-up of the near node.
    let slow = |node| cluster.distant(node, Duration::from_millis(400)).to_string();
    let client = Client::new([slow(far), slow(leader), near.address.to_string()]).unwrap();
    for value in ["1", "2", "3"] {
        let index = runtime.run(client.put("key", value)).unwrap();
        assert!(runtime.run(client.get("key").after(Index::new(index.epoch, 999))).is_err());
        assert_eq!(runtime.run(client.get("key")).unwrap().unwrap().value, value);
    }

    // Only the near node can answer this, and only the leader can take the write.
    [leader, far].iter().for_each(|node| node.pause());
    let impatient = client.with_timeout(Duration::from_secs(2));
    let read = runtime.run(impatient.get("key").consistency(Consistency::Eventual));
    assert!(read.is_ok(), "{read:?}");
    let Err(Error::OutcomeUnknown(cause)) = runtime.run(impatient.put("key", "4")) else {
        panic!()
    };
    assert!(!cause.contains(&near.address.to_string()), "{cause}");
}

#[test]
fn requests_and_watches_go_on_as_each_node_dies_in_turn() {
    let (cluster, runtime) = (Cluster::of(3).start(), Runtime::new());
    let client = client(&cluster);
    let mut watch = runtime.run(client.watch("")).unwrap();
    for (count, node) in (1..).zip(cluster.nodes()) {
        node.kill();
        // A write that set out on a connection to the dead node would be in doubt.
        cluster.settle();
        assert_eq!(runtime.run(client.get("none")), Ok(None));
        let counter = runtime.run(client.incr("count", 1)).unwrap();
        let events = runtime.run(watch.next()).unwrap();
        assert_eq!((counter.value, counter.index), (count, events[0].index));
        node.start();
        cluster.settle();
    }
}

#[test]
fn a_write_in_doubt_is_not_sent_again_and_one_without_a_leader_is_not_done() {
    let (cluster, runtime) =
        (Cluster::of(3).flag("--request-timeout", "1s").start(), Runtime::new());
    let (leader, followers) = cluster.settle();
    let client = client_of(followers[0]).with_timeout(Duration::from_secs(3));
    assert_eq!(runtime.run(client.get("count")), Ok(None));
    cluster.cut(leader, followers[0]);
    assert!(matches!(runtime.run(client.incr("count", 1)), Err(Error::OutcomeUnknown(_))));
    wait_until("it has no leader", || followers[0].status().leader.is_none());
    assert!(matches!(runtime.run(client.incr("count", 1)), Err(Error::NotDone(_))));
    cluster.heal_all();
    cluster.settle().0.get("count").assert_value("1");
}

#[test]
fn a_lost_write_is_reported_to_the_next_read_and_to_the_next_sync() {
    let (cluster, runtime) = (lazy_cluster(3), Runtime::new());
    let (client, (leader, _)) = (client(&cluster), cluster.settle());
    runtime.run(client.put("key", "kept").durability(Durability::Disk)).unwrap();
    let lost = runtime.run(client.put("key", "unread")).unwrap();
    leader.kill();
    assert!(matches!(runtime.run(client.get("key")), Err(Error::Lost(_))));
    assert_eq!(runtime.run(client.get("key")).unwrap().unwrap().value, "kept");
    assert_eq!(runtime.run(client.write_state(lost, Duration::ZERO)), Ok(WriteState::Lost));

    let later = runtime.run(client.put("key", "later")).unwrap();
    assert!(matches!(runtime.run(client.sync()), Err(Error::Lost(_))));
    assert_eq!(runtime.run(client.sync()), Ok(later));
}

#[track_caller]
fn assert_refused_as_mixed<T: std::fmt::Debug>(outcome: Result<T, Error>, endpoints: &[String]) {
    let Err(Error::Rejected { code, detail, .. }) = outcome else { panic!("{outcome:?}") };
    assert_eq!(code, "different_clusters");
    endpoints.iter().for_each(|endpoint| assert_mentions(&detail, &[endpoint]));
}

#[test]
fn endpoints_of_different_clusters_are_refused_before_either_serves() {
    let (near, far) = (Cluster::of(1).alone().start(), Cluster::of(1).start());
    let slow = far.distant(far.node(1), Duration::from_millis(100));
    let endpoints = [near.node(1).address, slow].map(|it| it.to_string());
    let (client, runtime) = (Client::new(&endpoints).unwrap(), Runtime::new());
    assert_refused_as_mixed(runtime.run(client.put("key", "value")), &endpoints);
    assert_refused_as_mixed(runtime.run(client.get("key")), &endpoints);
    for cluster in [&near, &far] {
        cluster.node(1).get("key").assert_not_found();
    }

    far.node(1).kill();
    runtime.run(client.put("key", "value")).unwrap();
}

#[test]
fn an_endpoint_that_comes_back_as_another_cluster_gets_no_request() {
    let (cluster, runtime) = (Cluster::of(3).start(), Runtime::new());
    let (client, (leader, followers)) = (client(&cluster), cluster.settle());
    runtime.run(client.put("key", "value").durability(Durability::Disk)).unwrap();

    // The client still takes this address for its leader's.
    leader.kill();
    let mut alone = ratchet_harness::ratchet("serve");
    alone.arg(format!("--listen={}", leader.address));
    alone.args(["--election-timeout=150ms", "--data-dir"]).arg(cluster.sandbox.path("alone"));
    leader.launch(alone);
    cluster.settle_among(&[leader]);
    cluster.settle_among(&followers);
    let writes = (0..16).map(|delay| {
        let client = &client;
        async move {
            tokio::time::sleep(Duration::from_millis(delay)).await;
            client.put("key", "stray").await
        }
    });
    for outcome in runtime.run(futures_util::future::join_all(writes)) {
        assert_refused_as_mixed(outcome, &cluster.endpoints());
    }
    leader.get("key").assert_not_found();
}

#[test]
fn a_client_goes_on_when_a_restore_replaces_its_whole_cluster() {
    let (cluster, runtime) = (Cluster::of(1).spares(1).build(), Runtime::new());
    cluster.start_all();
    let (client, (leader, _)) = (client(&cluster), cluster.settle());
    runtime.run(client.put("key", "value")).unwrap();
    let (old_id, shell) = (leader.status().cluster_id, Shell::new(&cluster));
    shell.run("ratchet backup file");
    cluster.kill_all();
    cluster.nodes().iter().for_each(|node| fs::remove_dir_all(&node.data_dir).unwrap());

    shell.run("ratchet restore file --data-dir node-1");
    leader.start();
    cluster.settle();
    assert!(old_id.is_some() && leader.status().cluster_id != old_id);
    assert_eq!(runtime.run(client.get("key")).unwrap().unwrap().value, "value");
    runtime.run(client.put("key", "later")).unwrap();
}

/// A server that answers each probe with `status` as it is then, takes one request a connection,
/// and answers other requests with 418. Returns its address.
fn mock_node(status: Arc<Mutex<String>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let answer = move |mut stream: std::net::TcpStream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: String = lines.take_while(|line| !line.is_empty()).collect();
        let (code, body) = match head.contains("/v1/status") {
            true => (200, status.lock().unwrap().clone()),
            false => (418, String::new()),
        };
        drop(write!(stream, "HTTP/1.1 {code} -\r\nconnection: close\r\n\r\n{body}"));
    };
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let answer = answer.clone();
            std::thread::spawn(move || answer(stream));
        }
    });
    address
}

#[test]
fn a_new_connection_needs_an_answer_to_its_check_but_no_cluster_id() {
    let (cluster, runtime) = (Cluster::of(1).start(), Runtime::new());
    wait_until("it has an id", || cluster.node(1).status().cluster_id.is_some());
    let mut real =
        cluster.node(1).request("GET", "/v1/status", &[], ()).json::<serde_json::Value>();
    let status = Arc::new(Mutex::new(real.to_string()));
    let client = Client::new([mock_node(status.clone())]).unwrap();
    let arrives = |client: &Client, patience| {
        let outcome = runtime.run(client.clone().with_timeout(patience).get("key"));
        matches!(outcome, Err(Error::Rejected { detail, .. }) if detail.contains("418"))
    };
    assert!(arrives(&client, Duration::from_secs(20)));

    real["cluster_id"].take();
    *status.lock().unwrap() = real.to_string();
    assert!(arrives(&client, Duration::from_secs(20)));

    *status.lock().unwrap() = "no status".into();
    assert!(!arrives(&client, Duration::from_secs(1)));
}
