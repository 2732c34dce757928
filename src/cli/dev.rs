//! `ratchet dev`: a cluster on this machine, to try things on.

use std::ffi::OsString;
use std::fmt::Write as _;
use std::io::Write as _;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::pin::pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use clap::{ArgMatches, Args};
use tokio::process::{ChildStdin, Command};
use tokio::task::JoinSet;

use super::flags::Tuning;
use super::{Error, serve, signals};
use crate::cad::{MAX_MEMBERS, NodeId};
use crate::client::Client;

pub const DEFAULT_NODES: u16 = 3;
pub const DEFAULT_PORT: u16 = 7401;
const USUAL_REDIS_PORT: u16 = 6379;
/// The highest first port. The other nodes, and the peer ports, take higher ones.
const MAX_PORT: u16 = 65_400;
const PEER_PORT_OFFSET: u16 = 100;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Args)]
pub struct Flags {
    /// How many nodes to run
    #[arg(long, env = "RATCHET_NODES", default_value_t = DEFAULT_NODES)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    nodes: u16,

    /// Where the nodes keep their data, from one run to the next
    #[arg(long, env = "RATCHET_DATA_DIR", default_value = "ratchet-data", value_name = "DIR")]
    data_dir: PathBuf,

    /// The first node's HTTP port; the others follow it, and peer ports are 100 higher
    #[arg(long, env = "RATCHET_PORT", default_value_t = DEFAULT_PORT)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_PORT)))]
    port: u16,

    /// Also speak the Redis protocol: the first node on this port, and the others on the next;
    /// `auto` takes the first free ports from 6379 on
    #[arg(long, env = "RATCHET_REDIS_PORT", value_name = "PORT", value_parser = redis_port)]
    redis_port: Option<RedisPort>,

    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Clone, Copy)]
enum RedisPort {
    Given(u16),
    FirstFree,
}

fn redis_port(text: &str) -> Result<RedisPort, String> {
    match text.parse() {
        Ok(port @ 1..=MAX_PORT) => Ok(RedisPort::Given(port)),
        _ if text == "auto" => Ok(RedisPort::FirstFree),
        _ => Err(format!("give `auto`, or a port from 1 to {MAX_PORT}")),
    }
}

impl Flags {
    /// Fails if a port that was asked for is taken.
    fn settle_ports(&mut self) -> Result<(), String> {
        let try_port = |address, flag| {
            let refusal =
                |error| format!("cannot listen on {address}: {error}; try another {flag}");
            TcpListener::bind(address).map_err(refusal)
        };
        let own = self.ids().flat_map(|id| [0, PEER_PORT_OFFSET].map(|it| self.address(id, it)));
        // Held meanwhile, so that none of them is taken for a free one.
        let _own = own.map(|it| try_port(it, "--port")).collect::<Result<Vec<_>, _>>()?;
        let try_from = |first: u16| {
            let mut addresses = (first..first + self.nodes).map(|port| (Ipv4Addr::LOCALHOST, port));
            addresses.try_for_each(|address| try_port(address.into(), "--redis-port").map(drop))
        };
        match self.redis_port {
            None => {}
            Some(RedisPort::Given(port)) => try_from(port)?,
            Some(RedisPort::FirstFree) => {
                let free = (USUAL_REDIS_PORT..=MAX_PORT).find(|&port| try_from(port).is_ok());
                self.redis_port = Some(RedisPort::Given(free.ok_or("no port is free for Redis")?));
            }
        }
        Ok(())
    }

    fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        1..=self.nodes.into()
    }

    fn address(&self, id: NodeId, offset: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port + offset + id as u16 - 1).into()
    }

    fn redis_address(&self, id: NodeId) -> Option<SocketAddr> {
        let RedisPort::Given(first) = self.redis_port? else { return None };
        Some((Ipv4Addr::LOCALHOST, first + id as u16 - 1).into())
    }

    fn node_dir(&self, id: NodeId) -> PathBuf {
        self.data_dir.join(format!("node-{id}"))
    }

    fn command(&self, id: NodeId, matches: &ArgMatches) -> std::io::Result<Command> {
        let peer = |id| format!("{id}={}", self.address(id, PEER_PORT_OFFSET));
        let mut data_dir = OsString::from("--data-dir=");
        data_dir.push(self.node_dir(id));

        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--supervised", "--found=all", &format!("--id={id}")]).arg(data_dir);
        command.arg(format!("--listen={}", self.address(id, 0)));
        command.arg(format!("--peer-listen={}", self.address(id, PEER_PORT_OFFSET)));
        command.arg(format!("--peers={}", self.ids().map(peer).collect::<Vec<_>>().join(",")));
        command.args(self.redis_address(id).map(|address| format!("--redis-listen={address}")));
        for flag in Tuning::augment_args(clap::Command::new("")).get_arguments() {
            let value = matches.get_raw(flag.get_id().as_str()).and_then(|mut raw| raw.next());
            if let Some((name, value)) = flag.get_long().zip(value) {
                command.arg(format!("--{name}")).arg(value);
            }
        }
        // Tokens or `--join` that were meant for another node. Tuning has been passed on above.
        for flag in serve::Flags::augment_args(clap::Command::new("")).get_arguments() {
            flag.get_env().map(|name| command.env_remove(name));
        }
        command.stdin(Stdio::piped());
        Ok(command)
    }
}

#[derive(Default)]
struct Nodes {
    /// A node stops when its input ends, even if this process is killed.
    inputs: Vec<ChildStdin>,
    exits: JoinSet<(NodeId, std::io::Result<ExitStatus>)>,
}

impl Nodes {
    /// Returns the process id.
    fn start(&mut self, id: NodeId, mut command: Command) -> std::io::Result<u32> {
        let mut child = command.spawn()?;
        let pid = child.id().unwrap_or_default();
        self.inputs.extend(child.stdin.take());
        self.exits.spawn(async move { (id, child.wait().await) });
        Ok(pid)
    }

    /// `Err` describes a node that failed. `None` once no node is left.
    async fn next_exit(&mut self) -> Option<Result<(), String>> {
        Some(match self.exits.join_next().await?.ok()? {
            (_, Ok(status)) if status.success() => Ok(()),
            (id, Ok(status)) => Err(format!("node {id} ended with {status}")),
            (id, Err(error)) => Err(format!("lost track of node {id}: {error}")),
        })
    }

    async fn stop(mut self) -> Result<(), String> {
        self.inputs.clear();
        let mut outcome = Ok(());
        while let Some(exit) = self.next_exit().await {
            outcome = outcome.and(exit);
        }
        outcome
    }
}

pub fn run(mut flags: Flags, matches: &ArgMatches) -> Result<(), Error> {
    // Found here, a mistake is reported once rather than by each node.
    let config = flags.tuning.config(1, flags.ids().collect())?;
    let founded = (1..).take_while(|&id| flags.node_dir(id).exists()).count();
    if founded != 0 && founded != usize::from(flags.nodes) {
        return Err(format!(
            "{:?} holds a cluster of {founded}; run with --nodes {founded}, choose another \
             --data-dir, or delete it",
            flags.data_dir
        )
        .into());
    }
    flags.settle_ports()?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let mut nodes = Nodes::default();
        let outcome = supervise(&flags, matches, config.active_set_size, &mut nodes).await;
        let stopped = nodes.stop().await;
        outcome.and(stopped.map_err(Into::into))
    })
}

async fn supervise(
    flags: &Flags,
    matches: &ArgMatches,
    active_set_size: usize,
    nodes: &mut Nodes,
) -> Result<(), Error> {
    let mut signal = pin!(signals::stop_signal()?);
    let mut banner = String::from("\n");
    for id in flags.ids() {
        let pid = nodes.start(id, flags.command(id, matches)?)?;
        let redis = flags.redis_address(id).map(|it| format!("  redis://{it}")).unwrap_or_default();
        writeln!(banner, "node {id}  http://{}{redis}  pid {pid}", flags.address(id, 0))?;
    }
    let url = format!("http://{}/v1/kv/greeting", flags.address(1, 0));
    writeln!(
        banner,
        "\nThe data is in {}. Ctrl-C stops the cluster. Try:\n",
        flags.data_dir.display()
    )?;
    writeln!(banner, "  curl -X PUT -d hello {url}\n  curl {url}")?;
    if let Some(address) = flags.redis_address(1) {
        writeln!(banner, "  redis-cli -p {} get greeting", address.port())?;
    }
    let endpoints: Vec<_> = flags.ids().map(|id| flags.address(id, 0).to_string()).collect();
    if flags.port != DEFAULT_PORT {
        writeln!(banner, "  export RATCHET_ENDPOINTS={}", endpoints.join(","))?;
    }
    let program = std::env::args_os().next().unwrap_or_default();
    writeln!(banner, "  {} status\n", program.display())?;
    let cluster = Client::new(endpoints)?;

    tokio::select! {
        biased;
        () = &mut signal => return Ok(()),
        Some(exit) = nodes.next_exit() => return Ok(exit?),
        () = formed(&cluster, active_set_size) => {}
    }
    let _ = std::io::stdout().write_all(banner.as_bytes());

    loop {
        tokio::select! {
            biased;
            () = &mut signal => return Ok(()),
            exit = nodes.next_exit() => match exit {
                Some(Ok(())) => {}
                Some(Err(how)) => drop(writeln!(std::io::stderr(), "{how}; it rejoins when `ratchet dev` next starts")),
                None => return Err("no node is left".into()),
            },
        }
    }
}

async fn formed(cluster: &Client, active_set_size: usize) {
    loop {
        let answers = cluster.status().await;
        let statuses = || answers.iter().filter_map(|(_, answer)| answer.as_ref().ok());
        if statuses().filter(|status| status.leader.is_some()).count() == answers.len()
            && statuses().filter(|it| it.active).count() >= active_set_size.min(answers.len())
        {
            return;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
