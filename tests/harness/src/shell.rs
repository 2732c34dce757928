//! Bash scripts, with `ratchet` on the path and pointed at a cluster.

use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, thread};

use rustix::process::{Signal, kill_process_group};

use super::process::deaf;
use super::{Cluster, Process, Release, wait_until};

/// Scripts run in the cluster's sandbox. `$NODE` is the URL of its first node.
pub struct Shell<'a> {
    cluster: &'a Cluster,
    pub variables: Vec<(&'static str, String)>,
}

impl<'a> Shell<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self::of_release(cluster, Release::Current)
    }

    /// With the programs of `release` first on the path.
    pub fn of_release(cluster: &'a Cluster, release: Release) -> Self {
        let programs = release.binary().with_file_name("");
        let path = format!("{}:{}", programs.display(), env::var("PATH").unwrap());
        let (endpoints, node) = (cluster.endpoints().join(","), cluster.node(1).url(""));
        Self {
            cluster,
            variables: vec![("PATH", path), ("RATCHET_ENDPOINTS", endpoints), ("NODE", node)],
        }
    }

    pub fn spawn(&self, script: &str) -> Script {
        static SCRIPTS: AtomicU32 = AtomicU32::new(0);
        let (sandbox, number) = (&self.cluster.sandbox, SCRIPTS.fetch_add(1, Ordering::Relaxed));
        let mut command = deaf("bash");
        command.args(["-euo", "pipefail", "-c", script]).envs(self.variables.clone());
        command.current_dir(sandbox.path("")).process_group(0);
        Script(Process::spawn(&mut command, &sandbox.path(&format!("script-{number}"))))
    }

    /// Expects success, and returns the output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let mut script = self.spawn(script);
        script.exits_with(0);
        script.0.stdout()
    }

    /// Returns what it said on standard error.
    #[track_caller]
    pub fn fail(&self, code: i32, script: &str) -> String {
        self.spawn(script).exits_with(code)
    }
}

pub struct Script(pub Process);

impl Script {
    /// Returns what it said on standard error.
    #[track_caller]
    pub fn exits_with(&mut self, code: i32) -> String {
        let (status, errors) = (self.0.wait(), self.0.stderr());
        assert!(status.code() == Some(code) && !errors.contains("panicked"), "{status}: {errors}");
        errors
    }

    /// On either stream.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        wait_until(text, || self.0.stdout().contains(text) || self.0.stderr().contains(text));
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        if thread::panicking() || self.0.exit_status().is_none() {
            let _ = kill_process_group(self.0.pid(), Signal::KILL);
        }
    }
}
