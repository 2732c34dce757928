//! `Client::with_database`

use std::time::Duration;

use ratchet_harness::Cluster;
use ratchetdb::client::{Client, Condition, Database, Error, Op, Txn};
use tokio::runtime::Runtime;

use crate::lazy_cluster;

fn handle(client: &Client, number: u8) -> Client {
    client.clone().with_database(Database::try_from(number).unwrap())
}

fn client(cluster: &Cluster) -> Client {
    Client::new(cluster.endpoints()).unwrap().with_timeout(Duration::from_secs(20))
}

#[test]
fn every_kind_of_request_keeps_to_the_database_of_its_handle() -> Result<(), Error> {
    let cluster = Cluster::of(1).start();
    let zero = client(&cluster);
    let seven = handle(&zero, 7);
    Runtime::new().unwrap().block_on(async {
        let mut watch = seven.watch("").await?;
        zero.put("key", "zero").await?;
        let index = seven.put("key", "seven").if_absent().await?;
        assert_eq!(watch.next().await?[0].index, index);
        assert_eq!(seven.get("key").await?.unwrap().value, "seven");
        assert_eq!(seven.incr("count", 2).await?.value, 2);
        let txn = Txn::new().when(Condition::value("key", "seven")).then(Op::put("new", ""));
        assert!(seven.txn(txn).await?.succeeded);
        seven.delete("key").await?;

        let keys = async |client: &Client| {
            let items = client.scan("").await.unwrap().items;
            items.into_iter().map(|item| item.key).collect::<Vec<_>>()
        };
        assert_eq!(keys(&seven).await, ["count", "new"]);
        assert_eq!(keys(&handle(&seven, 0)).await, ["key"]);

        let ttl = Duration::from_secs(60);
        let held = seven.lock("lock", ttl).await?;
        assert!(seven.try_lock("lock", ttl).await?.is_none());
        assert!(zero.try_lock("lock", ttl).await?.is_some());
        held.release().await?;
        assert!(seven.try_lock("lock", ttl).await?.is_some());
        Ok(())
    })
}

#[test]
fn a_handle_reads_what_another_handle_wrote_and_hears_of_its_loss() {
    let (cluster, runtime) = (lazy_cluster(3), Runtime::new().unwrap());
    let (leader, followers) = cluster.settle();
    // A follower does not have an unread write, so it returns one only if the read names it.
    let zero = Client::new([followers[0].url("")]).unwrap().with_timeout(Duration::from_secs(20));
    runtime.block_on(async {
        for value in ["1", "2", "3"] {
            handle(&zero, 3).put("key", value).await.unwrap();
            assert_eq!(handle(&zero, 3).get("key").await.unwrap().unwrap().value, value);
        }
        handle(&zero, 3).put("key", "unread").await.unwrap();
    });
    leader.kill();
    cluster.settle_among(&followers);
    assert!(matches!(runtime.block_on(zero.sync()), Err(Error::Lost(_))));
}

#[test]
fn a_flush_ends_a_watch_and_passes_a_lock_to_the_next_in_line() {
    let (cluster, runtime) = (Cluster::of(1).redis().start(), Runtime::new().unwrap());
    let (two, ttl) = (handle(&client(&cluster), 2), Duration::from_secs(600));
    let first = runtime.block_on(two.lock("lock", ttl)).unwrap();
    let mut watch = runtime.block_on(two.watch("").into_future()).unwrap();
    let mut waiting = Box::pin(two.lock("lock", ttl));
    let mut wait =
        |limit| runtime.block_on(async { tokio::time::timeout(limit, &mut waiting).await });
    assert!(wait(Duration::from_millis(300)).is_err());

    assert_eq!(cluster.node(1).redis().call("SELECT 2; FLUSHDB"), "+OK; +OK");
    assert!(matches!(runtime.block_on(watch.next()), Err(Error::Compacted(_))));
    let second = wait(Duration::from_secs(20)).unwrap().unwrap();
    assert!(second.fencing_index() > first.fencing_index());
    assert_eq!(runtime.block_on(first.release()), Err(Error::ConditionFailed));
}
