//! Server processes on loopback, and their data, for as long as a value lives.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tempfile::TempDir;

use crate::machine::output_of;
use crate::options::Options;

const LOG_LINES_SHOWN: usize = 10;

#[derive(Clone)]
pub struct Node {
    /// Counted from 1.
    pub id: usize,
    pub client_address: SocketAddr,
    pub peer_address: SocketAddr,
    /// For a store that needs a third.
    pub spare_address: SocketAddr,
    pub data_dir: PathBuf,
}

impl Node {
    fn log_path(&self) -> PathBuf {
        self.data_dir.with_extension("log")
    }
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    commands: Vec<Command>,
    processes: Vec<Child>,
    _directory: TempDir,
}

impl Cluster {
    /// Starts `size` processes. `command` is given one node and the list of all of them.
    pub fn start(
        options: &Options,
        size: usize,
        mut command: impl FnMut(&Node, &[Node]) -> Result<Command>,
    ) -> Result<Self> {
        let directory = TempDir::with_prefix_in("ratchet-bench-", &options.data_dir)?;
        let slow_disk = options.fsync.map(|time| slow_disk(directory.path(), time)).transpose()?;
        let addresses = free_addresses(3 * size)?;
        let nodes = (1..=size)
            .map(|id| Node {
                id,
                client_address: addresses[id - 1],
                peer_address: addresses[size + id - 1],
                spare_address: addresses[2 * size + id - 1],
                data_dir: directory.path().join(format!("node-{id}")),
            })
            .collect();
        // Built first, so that a failure to start one process stops those before it.
        let mut cluster =
            Self { nodes, commands: Vec::new(), processes: Vec::new(), _directory: directory };
        for node in &cluster.nodes {
            let mut command = prepare(command(node, &cluster.nodes)?, &node.log_path())?;
            command.envs(slow_disk.iter().map(|library| ("LD_PRELOAD", library)));
            cluster.processes.push(spawn(&mut command)?);
            cluster.commands.push(command);
        }
        Ok(cluster)
    }

    pub fn pid(&self, position: usize) -> u32 {
        self.processes[position].id()
    }

    pub fn kill(&mut self, position: usize) -> Result<()> {
        self.processes[position].kill()?;
        self.processes[position].wait()?;
        Ok(())
    }

    /// Unlike a kill, this closes no connection.
    pub fn freeze(&self, position: usize) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.processes[position]), Signal::STOP)?)
    }

    pub fn restart(&mut self, position: usize) -> Result<()> {
        self.processes[position] = spawn(&mut self.commands[position])?;
        Ok(())
    }

    /// Fails if a node has exited, quoting its log, which is about to be removed.
    pub fn check_running(&mut self) -> Result<()> {
        for (node, process) in self.nodes.iter().zip(&mut self.processes) {
            if let Some(status) = process.try_wait()? {
                let log = fs::read(node.log_path())?;
                let log = String::from_utf8_lossy(&log);
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
                bail!("node {} ended ({status}); its log ends:\n{tail}", node.id);
            }
        }
        Ok(())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // The data is thrown away, so there is nothing for a clean stop to save.
        for process in &mut self.processes {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

/// The ports lie below those that the kernel lends out, which a connection or a wire could take before their
/// node listens. They are handed out in turn, so that clusters that run side by side get different ones.
fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    const PORTS: Range<u16> = 8192..10240;
    static TURN: LazyLock<AtomicUsize> = LazyLock::new(|| (std::process::id() as usize).into());
    let addresses: Vec<_> = PORTS
        .map(|_| PORTS.start + (TURN.fetch_add(1, Ordering::Relaxed) % PORTS.len()) as u16)
        .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
        .filter(|address| TcpListener::bind(address).is_ok())
        .take(count)
        .collect();
    ensure!(addresses.len() == count, "too few of the ports {PORTS:?} are free");
    Ok(addresses)
}

/// Returns the library to preload.
fn slow_disk(directory: &Path, fsync: Duration) -> Result<PathBuf> {
    let [source, library] = ["slow_disk.c", "slow_disk.so"].map(|name| directory.join(name));
    fs::write(&source, include_str!("slow_disk.c"))?;
    let time = format!("-DNANOSECONDS={}L", fsync.as_nanos());
    output_of(
        Command::new("cc").args(["-shared", "-fPIC", &time, "-o"]).args([&library, &source]),
    )?;
    Ok(library)
}

fn prepare(mut command: Command, log_path: &Path) -> Result<Command> {
    // Servers take settings from the environment, where the report would not show them.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("RATCHET_") || text.starts_with("ETCD_") {
            command.env_remove(&name);
        }
    }
    let log = File::create(log_path)?;
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    // Ctrl-C then reaches only the generator, and is not mistaken for a server's crash.
    command.process_group(0);
    // No server outlives the generator, even one that is killed before it can clean up.
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe {
        command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?));
    }
    Ok(command)
}

fn spawn(command: &mut Command) -> Result<Child> {
    command.spawn().with_context(|| format!("cannot start {}", command.get_program().display()))
}
