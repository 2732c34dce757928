//! Slow, failing and lying fsyncs, a jumping wall clock and a bad resolver, for one node, through
//! `shim.c`.
//!
//! The shim itself resolves every name that ends in `.test`, by default to 127.0.0.1. Lookup faults
//! touch only those names.

use std::fs::{self, File};
use std::net::IpAddr;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use super::process::run;

#[derive(Clone, Copy)]
pub enum Fsync {
    Works,
    Fails,
    /// Reports success, and does nothing.
    Lies,
}

pub struct Shim {
    library: PathBuf,
    path: PathBuf,
    settings: File,
    /// A directory with one file for each name that has addresses of its own.
    hosts: PathBuf,
}

impl Shim {
    pub(super) fn new(data_dir: &Path) -> Self {
        let library = data_dir.with_file_name("shim.so");
        if !library.exists() {
            let source = library.with_extension("c");
            fs::write(&source, include_str!("shim.c")).unwrap();
            let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"];
            run(Command::new("cc").args(flags).args([&library, &source]).arg("-ldl"));
        }
        let path = data_dir.with_extension("shim");
        let settings = File::create(&path).unwrap();
        settings.set_len(6 * 8).unwrap();
        let hosts = data_dir.with_extension("hosts");
        fs::create_dir_all(&hosts).unwrap();
        Self { library, path, settings, hosts }
    }

    /// Gives another program, such as a client, the same faults as the node.
    pub fn load_into(&self, command: &mut Command) {
        command.env("LD_PRELOAD", &self.library).env("SHIM_SETTINGS", &self.path);
        command.env("SHIM_HOSTS", &self.hosts);
    }

    fn set(&self, setting: u64, value: i64) {
        self.settings.write_all_at(&value.to_ne_bytes(), setting * 8).unwrap();
    }

    /// Also shortens the fsyncs that are under way.
    pub fn delay_fsync(&self, delay: Duration) {
        self.set(0, delay.as_millis() as i64);
    }

    /// Keeps RocksDB from finishing any table, while the log works as ever.
    pub fn hang_tables(&self, hang: bool) {
        self.set(5, hang.into());
    }

    pub fn set_fsync(&self, mode: Fsync) {
        self.set(1, mode as i64);
    }

    pub fn offset_wall_clock(&self, seconds: i64) {
        self.set(2, seconds);
    }

    /// Also shortens the lookups that are under way, so a long delay is a hang that zero ends.
    pub fn delay_lookups(&self, delay: Duration) {
        self.set(3, delay.as_millis() as i64);
    }

    /// Lookups fail after their delay, as when no nameserver answers.
    pub fn fail_lookups(&self, fail: bool) {
        self.set(4, fail.into());
    }

    /// Gives `name` these loopback addresses, in this order. With none, the name does not exist.
    pub fn resolve(&self, name: &str, addresses: &[IpAddr]) {
        assert!(name.ends_with(".test") && addresses.iter().all(IpAddr::is_loopback));
        let addresses: Vec<_> = addresses.iter().map(IpAddr::to_string).collect();
        let draft = self.hosts.join("draft");
        fs::write(&draft, addresses.join(" ")).unwrap();
        fs::rename(draft, self.hosts.join(name)).unwrap();
    }
}
