//! A child process whose output goes to files, and which does not outlive its handle.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use parking_lot::RwLock;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::wait_for;

pub fn binary() -> PathBuf {
    std::env::var_os("CARGO_BIN_EXE_ratchet").expect("cargo names the binary").into()
}

/// The binary under test.
pub fn ratchet(subcommand: &str) -> Command {
    let mut command = deaf(binary());
    command.arg(subcommand);
    command
}

/// Deaf to any settings in the developer's environment.
pub fn deaf(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        let lowercase = name.to_string_lossy().to_lowercase();
        if ["ratchet_", "etcd", "http_proxy", "all_proxy"]
            .iter()
            .any(|it| lowercase.starts_with(it))
        {
            command.env_remove(name);
        }
    }
    command
}

/// Read-locked while a child may hold copies of this process's descriptors.
pub static SPAWNING: RwLock<()> = RwLock::new(());

/// Runs a tool that must succeed.
#[track_caller]
pub fn run(command: &mut Command) {
    let _spawning = SPAWNING.read();
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

pub struct Process {
    child: Child,
    output: PathBuf,
}

impl Process {
    /// Writes to `output` with the extensions `stdout` and `stderr`. Pipes would fill and block.
    pub fn spawn(command: &mut Command, output: &Path) -> Self {
        let file = |extension| File::create_new(output.with_extension(extension)).unwrap();
        let _spawning = SPAWNING.read();
        let child = command
            .stdin(Stdio::null())
            .stdout(file("stdout"))
            .stderr(file("stderr"))
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let output = output.to_owned();
        Self { child, output }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, extension: &str) -> String {
        let bytes = fs::read(self.output.with_extension(extension)).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        // Once reaped, the pid may be someone else's.
        assert_eq!(self.exit_status(), None, "the process has already exited");
        kill_process(self.pid(), signal).unwrap();
    }

    /// Returns once every thread has stopped, which is some time after the signal is sent.
    #[track_caller]
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(self.pid()), options).unwrap();
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process exits", || self.exit_status())
    }

    /// Expects an orderly exit with an error, and returns the reason given.
    #[track_caller]
    pub fn refusal(mut self) -> String {
        let status = self.wait();
        let reason = self.stderr();
        let refused = status.code().is_some_and(|code| code != 0) && !reason.contains("panicked");
        assert!(refused, "expected a refusal, got {status}");
        reason
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
