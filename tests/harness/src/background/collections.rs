//! Clients of a queue, a set and a sorted set on every node, some of them blocked. The checker judges
//! all that they were told.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ratchet_checker::collections::{Answer, Generator, Question, Request, Shape, check};

use crate::{Cluster, Node, RedisConnection, RedisValue, wait_until};

const PAUSE: Duration = Duration::from_millis(10);
const LONGEST_BLOCK: Duration = Duration::from_millis(600);

struct Clients {
    started: Instant,
    generator: Mutex<Generator>,
    history: Mutex<Vec<Request>>,
}

/// Also returns how many elements were popped. Without a `seed`, there are no such clients.
pub fn with_collections<T>(
    cluster: &Cluster,
    seed: Option<u64>,
    faults: impl FnOnce() -> T,
) -> (T, u64) {
    let Some(seed) = seed else { return (faults(), 0) };
    let generator = Generator::new(seed, LONGEST_BLOCK).into();
    let clients = &Clients { started: Instant::now(), generator, history: Mutex::default() };
    let client = |node: &Node| {
        let (id, address, mut connection) = (node.id, node.redis_address, None);
        move || {
            sleep(PAUSE);
            let request = clients.generator.lock().request(id, clients.started.elapsed());
            u64::from(matches!(clients.send(address, &mut connection, request), Answer::Took(_)))
        }
    };
    // Two on each node, so that one is mostly free to push while the other is blocked.
    let ((outcome, some), others) =
        super::beside(cluster, client, || super::beside(cluster, client, faults));

    let node = cluster.node(1);
    for shape in Shape::ALL {
        wait_until("a last look at the collection", || {
            let (start, question, answer) =
                (clients.started.elapsed(), Question::Look, Answer::Unknown);
            let request = Request { node: node.id, start, end: start, shape, question, answer };
            matches!(clients.send(node.redis_address, &mut None, request), Answer::Saw(_))
        });
    }
    check(&clients.history.lock()).unwrap();
    (outcome, some + others)
}

impl Clients {
    fn send(
        &self,
        address: SocketAddr,
        idle: &mut Option<RedisConnection>,
        mut request: Request,
    ) -> Answer {
        let Some(mut connection) = idle.take().or_else(|| connect(address)) else {
            return Answer::NotDone;
        };
        let sent = connection.send(RedisConnection::encode(&request.command()));
        request.answer = match sent.and_then(|()| connection.value()) {
            Ok(RedisValue::Error(error)) if error.starts_with("LOADING") => Answer::NotDone,
            // Of the three adds, only `SADD` waits until it is durable.
            Ok(reply) => {
                request.answer_of(strings(&reply).into_iter(), request.shape == Shape::Set)
            }
            Err(_) => Answer::Unknown,
        };
        request.end = self.started.elapsed();
        *idle = (request.answer != Answer::Unknown).then_some(connection);
        self.generator.lock().learn(&request);
        self.history.lock().push(request.clone());
        request.answer
    }
}

fn connect(address: SocketAddr) -> Option<RedisConnection> {
    let mut connection = RedisConnection::try_open(address).ok()?;
    (connection.try_call("SELECT 1").ok()? == ["+OK"]).then_some(connection)
}

fn strings(reply: &RedisValue) -> Vec<&[u8]> {
    match reply {
        RedisValue::Bulk(text) => vec![text],
        RedisValue::Array(items) => items.iter().flat_map(strings).collect(),
        RedisValue::Error(error) => panic!("a collection gave {error}"),
        _ => Vec::new(),
    }
}
