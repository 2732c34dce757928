//! One member of a cluster, through all its restarts.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rustix::process::Signal;

use super::process::deaf;
use super::{Client, Disk, Process, RedisConnection, Release, Sandbox, Shim, wait_until};

pub type Flags = BTreeMap<&'static str, String>;

pub(super) fn host_name(id: u64) -> String {
    format!("node-{id}.test")
}

/// Dereferences to its [`Client`]. Faults take `&self`, so that other threads can keep sending.
pub struct Node {
    pub id: u64,
    pub data_dir: PathBuf,
    pub peer_address: SocketAddr,
    /// It listens there only in a cluster built with `redis`.
    pub redis_address: SocketAddr,
    pub flags: Flags,
    client: Client,
    process: Mutex<Option<Process>>,
    release: Mutex<Release>,
    runs: AtomicU32,
    pub(super) shim: Option<Shim>,
    // After the process, so that it is unmounted once that has gone.
    pub(super) disk: Option<Disk>,
}

impl Node {
    pub(super) fn new(id: u64, sandbox: &Sandbox, mut flags: Flags) -> Self {
        let data_dir = sandbox.path(&format!("node-{id}"));
        let address = sandbox.ports.http(id);
        let peer_address = sandbox.ports.peer(id);
        flags.extend([
            ("--id", id.to_string()),
            ("--data-dir", data_dir.display().to_string()),
            ("--listen", address.to_string()),
            ("--peer-listen", peer_address.to_string()),
        ]);
        Self {
            id,
            data_dir,
            peer_address,
            redis_address: sandbox.ports.redis(id),
            flags,
            client: Client::new(address),
            process: Mutex::default(),
            release: Mutex::new(Release::Current),
            runs: AtomicU32::new(0),
            shim: None,
            disk: None,
        }
    }

    /// What its peers call this node, in a cluster built with `named`.
    pub fn host_name(&self) -> String {
        host_name(self.id)
    }

    /// Has the node run this release from its next start on.
    pub fn install(&self, release: Release) {
        *self.release.lock() = release;
    }

    /// The release that was last installed.
    pub fn release(&self) -> Release {
        *self.release.lock()
    }

    /// The command that starts this node, with some flags added or replaced.
    pub fn command(&self, changes: &[(&'static str, &str)]) -> Command {
        let mut flags = self.flags.clone();
        flags.extend(changes.iter().map(|&(name, value)| (name, value.into())));
        let mut command = deaf(self.release().binary());
        command.arg("serve").args(flags.iter().map(|(name, value)| format!("{name}={value}")));
        command
    }

    /// Returns once the node listens, which may be long before it can serve.
    #[track_caller]
    pub fn start(&self) {
        self.launch(self.command(&[]));
        self.wait_until_listening();
    }

    /// Starts the node with a command of the test's choosing, and does not wait.
    #[track_caller]
    pub fn launch(&self, command: Command) {
        assert!(!self.is_started(), "node {} is running", self.id);
        *self.process.lock() = Some(self.spawn(command));
    }

    #[track_caller]
    pub fn wait_until_listening(&self) {
        wait_until("the node listens", || {
            assert_eq!(self.process().exit_status(), None, "node {}", self.id);
            self.try_status().is_some()
        });
    }

    /// Expects the node to refuse to run with these changes to its flags, and returns its reason.
    #[track_caller]
    pub fn refusal(&self, changes: &[(&'static str, &str)]) -> String {
        self.spawn(self.command(changes)).refusal()
    }

    fn spawn(&self, mut command: Command) -> Process {
        self.shim.iter().for_each(|shim| shim.load_into(&mut command));
        let run = self.runs.fetch_add(1, Ordering::Relaxed) + 1;
        let name = format!("node-{}-run-{run}", self.id);
        Process::spawn(&mut command, &self.data_dir.with_file_name(name))
    }

    #[track_caller]
    pub fn redis(&self) -> RedisConnection {
        RedisConnection::try_open(self.redis_address).unwrap()
    }

    /// `kill -9`. Returns once the process is gone.
    #[track_caller]
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        *self.process.lock() = None;
    }

    /// At one instant: every node is frozen before any disk fails. The nodes stay down.
    #[track_caller]
    pub fn cut_power(nodes: &[&Self]) {
        nodes.iter().for_each(|node| node.signal(Signal::STOP));
        nodes.iter().for_each(|node| node.pause());
        nodes.iter().for_each(|node| node.disk().cut_power());
        for node in nodes {
            node.kill();
            node.disk().restore_power();
        }
    }

    #[track_caller]
    pub fn shim(&self) -> &Shim {
        self.shim.as_ref().expect("a cluster built with `shim`")
    }

    #[track_caller]
    pub fn disk(&self) -> &Disk {
        self.disk.as_ref().expect("a cluster built with `disks`")
    }

    #[track_caller]
    pub fn has_exited(&self) -> bool {
        self.process().exit_status().is_some()
    }

    /// Expects the node to stop by itself, and to give this reason.
    #[track_caller]
    pub fn assert_halts(&self, reason: &str) {
        let process = self.process.lock().take().expect("a running node");
        let log = process.refusal();
        assert!(log.contains(reason), "node {} does not say {reason:?}", self.id);
    }

    /// SIGTERM. Returns once the process has exited with success.
    #[track_caller]
    pub fn terminate(&self) {
        self.signal(Signal::TERM);
        self.wait_for_clean_exit();
    }

    #[track_caller]
    pub fn wait_for_clean_exit(&self) {
        let status = self.process().wait();
        assert!(status.success(), "node {}: {status}", self.id);
        self.assert_no_panic();
        *self.process.lock() = None;
    }

    #[track_caller]
    pub fn pause(&self) {
        self.process().pause();
    }

    #[track_caller]
    pub fn resume(&self) {
        self.signal(Signal::CONT);
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        self.assert_no_panic();
        self.process().signal(signal);
    }

    /// Whether the test has started this node and not stopped it since.
    pub fn is_started(&self) -> bool {
        self.process.lock().is_some()
    }

    /// What the node has logged since it last started.
    #[track_caller]
    pub fn log(&self) -> String {
        self.process().stderr()
    }

    /// Repeats `write` until the node has purged its Raft log twice. Once would not do: a purge that is
    /// already under way can stop short of the entries that the test has just written. The node needs
    /// `--log-level debug`, and a `--log-retention` that is small beside the writes.
    #[track_caller]
    pub fn write_until_log_is_purged(&self, mut write: impl FnMut()) {
        let purges = || self.log().matches("compacted the log").count();
        let before = purges();
        wait_until("the log is purged", || {
            write();
            purges() >= before + 2
        });
    }

    /// The most that the process has ever had in memory.
    #[track_caller]
    pub fn peak_memory_bytes(&self) -> usize {
        self.memory_figure("VmHWM:")
    }

    /// What the process has in memory now: its resident set.
    #[track_caller]
    pub fn memory_bytes(&self) -> usize {
        self.memory_figure("VmRSS:")
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.process().pid().as_raw_nonzero().get().unsigned_abs()
    }

    #[track_caller]
    fn memory_figure(&self, label: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let kibibytes = status.lines().find_map(|it| it.strip_prefix(label)?.strip_suffix("kB"));
        kibibytes.unwrap().trim().parse::<usize>().unwrap() << 10
    }

    #[track_caller]
    pub fn assert_alive(&self) {
        self.assert_no_panic();
        assert_eq!(self.process().exit_status(), None, "node {}", self.id);
    }

    /// A debug build outlives a panic in one of its tasks, so only the log tells.
    #[track_caller]
    fn assert_no_panic(&self) {
        assert!(!self.log().contains("panicked"), "node {}", self.id);
    }

    #[track_caller]
    fn process(&self) -> MappedMutexGuard<'_, Process> {
        match MutexGuard::try_map(self.process.lock(), Option::as_mut) {
            Ok(process) => process,
            Err(_) => panic!("node {} is not running", self.id),
        }
    }
}

impl Deref for Node {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
