//! Named users, and their rights.

mod file;
mod http;
mod redis;

use std::collections::BTreeMap;

use ratchet_harness::{Cluster, Node, RawConnection, RedisConnection, Reply, Shell, wait_until};

/// Each user's name, and the flags with which it is added.
const USERS: [(&str, &str); 6] = [
    ("root", "--write '*' --channels '*' --admin --backup"),
    ("shop", "--write 0:cart/ --read 0:catalog/ --write 3 --write causal:cart/ --channels shop."),
    ("viewer", "--read 0:catalog/ --subscribe shop. --replies durable"),
    ("operator", "--admin"),
    ("archivist", "--backup"),
    ("nobody", ""),
];

/// A cluster whose users are in the file `users.toml` of its shell's directory. Each user's secret is
/// in a file of the user's name.
pub struct Team {
    pub cluster: Cluster,
    secrets: BTreeMap<&'static str, String>,
}

impl Team {
    pub fn of(size: u64) -> Self {
        let cluster = Cluster::of(size).redis().build();
        let add = |(name, flags)| {
            let script = format!("ratchet users add {name} {flags} | tee {name}");
            (name, Shell::new(&cluster).run(&script).trim().to_owned())
        };
        let secrets = USERS.map(add).into();
        let file = cluster.sandbox.path("users.toml").display().to_string();
        for node in cluster.nodes() {
            node.launch(node.command(&[("--users-file", &file)]));
        }
        let has_version_2 = |node: &Node| node.log().contains("the cluster has version");
        let is_ready = |node: &Node| node.request("GET", "/readyz", &[], ()).status == 200;
        wait_until("all are ready", || {
            cluster.nodes().iter().all(|it| has_version_2(it) && is_ready(it))
        });
        Self { cluster, secrets }
    }

    pub fn secret(&self, user: &str) -> &str {
        &self.secrets[user]
    }

    pub fn shell(&self) -> Shell<'_> {
        Shell::new(&self.cluster)
    }

    /// Node 1, or in a larger cluster one that passes its writes on.
    pub fn node(&self) -> &Node {
        let follows = |node: &&Node| !node.log().contains("leading epoch");
        self.cluster.nodes().iter().find(follows).unwrap_or(self.cluster.node(1))
    }

    #[track_caller]
    pub fn redis(&self, user: &str) -> RedisConnection {
        let mut connection = self.node().redis();
        assert_eq!(connection.call(&format!("AUTH {user} {}", self.secret(user))), "+OK");
        connection
    }

    /// `request` is a method and a path. Only the head of a stream is read.
    pub fn begin(&self, user: &str, request: &str, body: &str) -> RawConnection {
        let (method, path) = request.split_once(' ').unwrap();
        let (bearer, length) = (format!("Bearer {}", self.secret(user)), body.len().to_string());
        let headers = [("Authorization", &*bearer), ("Content-Length", &length)];
        let mut connection = RawConnection::begin(self.node().address, method, path, &headers);
        connection.send(body);
        connection
    }

    pub fn http(&self, user: &str, request: &str, body: &str) -> Reply {
        let (method, path) = request.split_once(' ').unwrap();
        let bearer = format!("Bearer {}", self.secret(user));
        self.node().request(method, path, &[("Authorization", &bearer)], body)
    }

    /// Changes the users, and waits until [`Self::node`] has them.
    pub fn edit(&self, script: &str) {
        let reloads = || self.node().log().matches("reloaded the users").count();
        let before = reloads();
        self.shell().run(script);
        wait_until("the users are reloaded", || reloads() > before);
    }
}
