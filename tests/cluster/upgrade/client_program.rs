//! An application of the Rust client. It takes a cluster's endpoints as its arguments, and panics
//! at a wrong answer. `scripts/build-first-release` builds it against the first release's crate.

use std::time::Duration;

use ratchetdb::client::{Client, Condition, Durability, Error, Op, OpResult, Txn, WriteState};

fn main() -> Result<(), Error> {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async {
        let client = Client::new(std::env::args().skip(1))?;
        use_keys(&client).await?;
        use_durability(&client).await?;
        for (endpoint, status) in client.status().await {
            assert!(status?.leader.is_some(), "{endpoint}");
        }
        Ok(())
    })
}

async fn use_keys(client: &Client) -> Result<(), Error> {
    let (prefix, key, value) = ("client/", b"client/\xff?+ %", b"\0\xfe");
    let mut watch = client.watch(prefix).await?;
    let index = client.put(key, value).ttl(Duration::from_secs(600)).if_absent().await?;
    let item = client.get(key).await?.unwrap();
    assert_eq!((&*item.key, &*item.value, item.index), (&key[..], &value[..], index));
    assert!(item.ttl > Some(Duration::from_secs(500)));
    assert_eq!(client.scan(prefix).await?.items[0].value, item.value);
    assert_eq!(watch.next().await?[0].value, Some(item.value));

    assert_eq!(client.put(key, "").if_absent().await, Err(Error::ConditionFailed));
    let refusal = client.incr(key, 1).await;
    assert!(matches!(refusal, Err(Error::Rejected { code, .. }) if code == "not_an_integer"));
    let txn = Txn::new().when(Condition::value(key, value)).then(Op::delete(key));
    let outcome = client.txn(txn.then(Op::get(key)).then(Op::incr("client-count", -2))).await?;
    assert_eq!(outcome.results, [OpResult::Delete, OpResult::Get(None), OpResult::Incr(-2)]);
    assert_eq!(watch.next().await?[0].index, outcome.index);
    assert_eq!(client.get(key).await?, None);
    assert_eq!(client.incr("client-count", 5).await?.value, 3);
    Ok(())
}

async fn use_durability(client: &Client) -> Result<(), Error> {
    let index = client.put("client-last", "value").durability(Durability::Memory).await?;
    assert_eq!(client.sync().await?, index);
    assert_eq!(client.write_state(index, Duration::ZERO).await?, WriteState::Durable);
    Ok(())
}
