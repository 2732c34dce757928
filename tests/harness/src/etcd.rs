//! A real etcd, to move away from.

use super::process::deaf;
use super::{Client, Process, Sandbox, wait_until};

/// Takes the ports of a node that no cluster has.
const ID: u64 = 20;

pub struct Etcd {
    pub client: Client,
    _process: Process,
}

impl Etcd {
    pub fn start(sandbox: &Sandbox) -> Self {
        let (client, peer) = (Client::new(sandbox.ports.http(ID)), sandbox.ports.peer(ID));
        let (url, peer) = (client.url(""), format!("http://{peer}"));
        let mut command = deaf("etcd");
        command.arg("--data-dir").arg(sandbox.path("etcd-data"));
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        command.arg(format!("--initial-cluster=default={peer}"));
        let _process = Process::spawn(&mut command, &sandbox.path("etcd"));
        let healthy =
            || client.try_request("GET", "/health", &[], ()).is_ok_and(|it| it.status == 200);
        wait_until("etcd serves", healthy);
        Self { client, _process }
    }
}
