//! A cluster that is sent requests, beside a model of what it should hold.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, Receiver};
use std::{io, thread};

use ratchet_harness::{Cluster, Index, Node, PATIENCE, Shell, Watcher, wait_until};
use serde_json::Value;

use super::request::*;
use super::{http, redis};

/// More than any one case writes, so that the watch never finds its place compacted away.
const LOG_RETENTION: &str = "24MiB";
const PROBE_KEY: &str = "probe";

type Change = (Key, Option<Vec<u8>>);

/// A debug build takes seconds over the largest requests, which must not pass for a dead node.
pub fn patient_cluster() -> Cluster {
    let flags = [
        ("--election-timeout", "3s"),
        ("--mark-out-timeout", "2s"),
        ("--removal-timeout", "4s"),
        ("--request-timeout", "15s"),
        ("--log-retention", LOG_RETENTION),
    ];
    flags.iter().fold(Cluster::of(3).redis(), |it, (name, value)| it.flag(name, value)).start()
}

pub struct Trial<'a> {
    cluster: &'a Cluster,
    pub leader: &'a Node,
    pub follower: &'a Node,
    /// Down until [`Self::check_snapshot`].
    absent: &'a Node,
    /// What the replies say that the cluster holds.
    pub contents: Contents,
    /// What a watch on the follower says that it holds.
    watched: Contents,
    changes: Receiver<io::Result<(Index, Vec<Change>)>>,
    /// Keys that were written with a brief time to live, and whose deletes are yet to be seen.
    expiring: BTreeSet<Key>,
    probes: u64,
}

impl<'a> Trial<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        let (leader, followers) = cluster.settle();
        let (follower, absent) = (followers[0], followers[1]);
        absent.terminate();
        Self {
            cluster,
            leader,
            follower,
            absent,
            contents: Contents::new(),
            watched: Contents::new(),
            changes: watch(follower),
            expiring: BTreeSet::new(),
            probes: 0,
        }
    }

    /// Checks each reply, and that the cluster goes on. Returns whether all was carried out.
    pub fn send(&mut self, node: &Node, request: &Request) -> bool {
        let (commands, promises) = (&request.commands, request.promises(&self.contents));
        let outcomes = match request.form {
            Form::KeyRoutes => {
                commands.iter().map(|it| http::send_to_key_route(node, it)).collect()
            }
            Form::Json => http::send_as_json(node, commands),
            Form::Multi => redis::send_as_multi(node, commands),
            Form::Pipeline => redis::send_as_pipeline(node, commands),
        };
        assert_eq!(outcomes.len(), commands.len());
        for ((command, outcome), promise) in commands.iter().zip(&outcomes).zip(promises) {
            match outcome {
                Ok(values) => {
                    assert_ne!(promise, Some(false), "over a limit, yet carried out: {command}");
                    self.apply(command, values);
                }
                Err(reason) => assert_ne!(promise, Some(true), "{command}: {reason}"),
            }
        }
        self.probe();
        outcomes.iter().all(Result::is_ok)
    }

    fn apply(&mut self, command: &Command, values_read: &[Option<Vec<u8>>]) {
        let contents = &mut self.contents;
        match command {
            Command::Put(pairs) => contents.extend(pairs.iter().cloned()),
            Command::PutWithTtl { key, ttl_ms: BRIEF_TTL_MS, .. } => {
                self.expiring.insert(key.clone());
            }
            Command::PutWithTtl { key, value, .. } => {
                contents.extend([(key.clone(), value.clone())])
            }
            Command::Delete(keys) => keys.iter().for_each(|key| drop(contents.remove(key))),
            Command::Get(keys) => {
                assert_eq!(values_read.len(), keys.len());
                for (key, value) in keys.iter().zip(values_read) {
                    let is_right =
                        value.as_ref() == contents.get(key) || self.expiring.contains(key);
                    assert!(is_right, "a wrong value was read from {}", name(key));
                }
            }
            Command::Examine(_) => {}
            Command::SetRange { key, offset, byte } => {
                let value = contents.entry(key.clone()).or_default();
                value.extend(vec![0; (offset + 1).saturating_sub(value.len())]);
                value[*offset] = *byte;
            }
            Command::Append { key, bytes } => {
                let value = contents.get_mut(key).unwrap();
                value.extend(bytes);
                assert!(value.len() <= MAX_VALUE_BYTES, "APPEND made a value that is too large");
            }
            Command::Rename { from, to } => {
                let value = contents.remove(from).unwrap();
                contents.insert(to.clone(), value);
            }
        }
    }

    /// A `disk` write must succeed, and be readable on each node. The watch must reach it, having
    /// shown all that was carried out and nothing that was refused.
    fn probe(&mut self) {
        self.probes += 1;
        let value = self.probes.to_string();
        let index = self.leader.put(&format!("{PROBE_KEY}?durability=disk"), &value).acknowledged();
        for node in self.cluster.started() {
            node.get(PROBE_KEY).assert_value(&value);
        }
        self.contents.insert(PROBE_KEY.into(), value.into());

        while self.follow_watch() < index {}
        while let Some(key) = self.expiring.pop_first() {
            while self.watched.contains_key(&key) {
                self.follow_watch();
            }
        }
        if self.watched != self.contents {
            let mut keys = self.watched.keys().chain(self.contents.keys());
            let key = keys.find(|&key| self.watched.get(key) != self.contents.get(key)).unwrap();
            let [shown, expected] =
                [&self.watched, &self.contents].map(|it| it.get(key).map(Vec::len));
            panic!("{} has {shown:?} bytes by the watch, {expected:?} by the replies", name(key));
        }
    }

    /// Takes in the next write that the watch shows.
    fn follow_watch(&mut self) -> Index {
        let next = self.changes.recv_timeout(PATIENCE).expect("the watch keeps up");
        let (index, changes) = next.expect("the watch stays open");
        for (key, value) in changes {
            match value {
                Some(value) => self.watched.insert(key, value),
                None => self.watched.remove(&key),
            };
        }
        index
    }

    /// Reads every page from `start` on. Returns whether the limit was accepted.
    pub fn scan(&mut self, node: &Node, start: &Key, limit: usize) -> bool {
        let first_page = format!("/v1/kv?start={}&limit={limit}", http::escape(start));
        let (mut path, mut expected) = (first_page.clone(), self.contents.range(start.clone()..));
        let reply = loop {
            let reply = http::send(node, "GET", &path, None).map(|reply| reply.json::<Value>());
            let Ok(page) = &reply else { break reply };
            for item in page["items"].as_array().unwrap() {
                let (key, value) =
                    (http::field(item, "key").unwrap(), http::field(item, "value").unwrap());
                assert!(
                    expected.next() == Some((&key, &value)),
                    "a page is wrong at {}",
                    name(&key)
                );
            }
            let Some(cursor) = page["cursor"].as_str() else {
                assert!(expected.next().is_none(), "the last page ends early");
                break reply;
            };
            path = format!("{first_page}&cursor={cursor}");
        };
        assert_eq!(reply.is_ok(), limit <= MAX_PAGE_ITEMS, "{:?}", reply.err());
        self.probe();
        limit <= MAX_PAGE_ITEMS
    }

    /// Returns whether every sibling was accepted.
    pub fn put_siblings(&mut self, node: &Node, key: &Key, lengths: &[usize]) -> bool {
        let (path, mut kept) = (format!("/v1/causal/{}", http::escape(key)), Vec::new());
        for &length in lengths {
            let fits =
                kept.len() < MAX_SIBLINGS && kept.iter().sum::<usize>() + length <= MAX_VALUE_BYTES;
            let reply = http::send(node, "PUT", &path, Some(&vec![b'x'; length]));
            assert_eq!(reply.is_ok(), fits, "{length} bytes beside {kept:?}: {reply:?}");
            kept.extend(fits.then_some(length));
        }
        for node in self.cluster.started() {
            wait_until("the siblings spread", || {
                let reply: Value = node.request("GET", &path, &[], ()).json();
                let values = reply["values"].as_array().unwrap().iter();
                values.map(|it| http::field(it, "value").unwrap().len()).eq(kept.iter().copied())
            });
        }
        self.probe();
        kept == lengths
    }

    /// Whatever was accepted must also fit a snapshot.
    pub fn check_snapshot(&mut self) {
        wait_until("the leader compacts its log", || {
            let commands = vec![Command::Put(vec![("filler".into(), vec![b'x'; MAX_VALUE_BYTES])])];
            self.send(self.leader, &Request { form: Form::KeyRoutes, commands });
            let from_the_start = Some(Index::default());
            let watch =
                Watcher::resume(self.leader.address, "prefix=none", from_the_start, PATIENCE);
            watch.is_err_and(|error| error.to_string().contains("410"))
        });
        self.absent.start();
        self.cluster.settle();
        assert!(self.absent.log().contains("installed a snapshot"));
        self.probe();

        // All large values, and some hundreds of the rest.
        let stride = self.contents.len().div_ceil(300);
        let items = self.contents.iter().enumerate();
        for (_, (key, value)) in
            items.filter(|(at, (_, value))| at % stride == 0 || value.len() > MIB)
        {
            let reply = self.absent.get(&http::escape(key));
            assert_eq!(reply.assert_value(value).answered_by(), self.absent.id);
        }
    }

    pub fn check_backup(&self) {
        let shell = Shell::new(self.cluster);
        shell.run(&format!("ratchet -e {} backup file", self.absent.address));
        let said = shell.run("ratchet restore --check file").replace(',', "");
        crate::assert_mentions(&said, &[&format!("holds {} keys", self.contents.len())]);
    }
}

/// Reads on a thread of its own, since a node drops a watcher that pauses. It ends with the node.
fn watch(node: &Node) -> Receiver<io::Result<(Index, Vec<Change>)>> {
    let (mut watcher, (sender, receiver)) = (Watcher::open(node.address, ""), mpsc::channel());
    let change = |event: &Value| (http::field(event, "key").unwrap(), http::field(event, "value"));
    thread::spawn(move || {
        loop {
            match watcher.piece() {
                Ok((_, events)) if events.is_empty() => {}
                Ok((index, events)) => {
                    drop(sender.send(Ok((index, events.iter().map(change).collect()))))
                }
                Err(error) => return drop(sender.send(Err(error))),
            }
        }
    });
    receiver
}

fn name(key: &Key) -> String {
    format!("the key {:.20} of {} bytes", key.escape_ascii().to_string(), key.len())
}
