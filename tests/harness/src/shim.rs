//! Slow, failing and lying fsyncs and a jumping wall clock, for one node, through `shim.c`.

use std::fs::{self, File};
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
        settings.set_len(3 * 8).unwrap();
        Self { library, path, settings }
    }

    pub(super) fn load_into(&self, command: &mut Command) {
        command.env("LD_PRELOAD", &self.library).env("SHIM_SETTINGS", &self.path);
    }

    fn set(&self, setting: u64, value: i64) {
        self.settings.write_all_at(&value.to_ne_bytes(), setting * 8).unwrap();
    }

    /// Also shortens the fsyncs that are under way.
    pub fn delay_fsync(&self, delay: Duration) {
        self.set(0, delay.as_millis() as i64);
    }

    pub fn set_fsync(&self, mode: Fsync) {
        self.set(1, mode as i64);
    }

    pub fn offset_wall_clock(&self, seconds: i64) {
        self.set(2, seconds);
    }
}
