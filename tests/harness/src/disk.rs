//! A data directory on a small ext4 file system of its own, which can fill up and lose power.
//! `kill -9` leaves the page cache intact, and so says nothing about fsync.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{FallocateFlags, fallocate};

use super::process::run;

const SIZE_BYTES: u64 = 256 << 20;
const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587d;
/// Stops at once, writing neither data nor the journal.
const NO_LOG_FLUSH: u32 = 2;

/// Whether this process can make disks. If not, says that the test is skipped, or fails in CI.
#[track_caller]
pub fn disks_are_available() -> bool {
    let available = rustix::process::geteuid().is_root() && Path::new("/dev/loop-control").exists();
    if !available {
        let caller = std::panic::Location::caller();
        let notice = format!("SKIPPED, for want of root and loop devices: {caller}\n");
        assert!(std::env::var_os("CI").is_none(), "{notice}");
        // Not `eprintln!`, which the test runner would swallow.
        io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    available
}

pub struct Disk {
    image: PathBuf,
    mount_point: PathBuf,
}

impl Disk {
    pub(super) fn new(mount_point: &Path) -> Self {
        let image = mount_point.with_extension("image");
        File::create_new(&image).unwrap().set_len(SIZE_BYTES).unwrap();
        run(Command::new("mkfs.ext4").args(["-q", "-b", "4096", "-m", "0"]).arg(&image));
        fs::create_dir(mount_point).unwrap();
        let disk = Self { image, mount_point: mount_point.to_owned() };
        disk.mount();
        disk
    }

    fn mount(&self) {
        // No periodic commit of the journal, which would save some of what was never synced.
        let options = ["-t", "ext4", "-o", "loop,noinit_itable,commit=3600"];
        run(Command::new("mount").args(options).args([&self.image, &self.mount_point]));
    }

    fn unmount(&self) -> Command {
        let mut command = Command::new("umount");
        command.arg(&self.mount_point);
        command
    }

    /// What was not synced is gone.
    pub(super) fn cut_power(&self) {
        // A descriptor that another thread's child inherits for a moment would hold the mount.
        let _no_spawns = super::process::SPAWNING.write();
        let root = File::open(&self.mount_point).unwrap();
        // SAFETY: this request reads one `u32` through the pointer, which outlives the call.
        let failed =
            unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &NO_LOG_FLUSH) };
        assert_eq!(failed, 0, "{}", io::Error::last_os_error());
    }

    pub(super) fn restore_power(&self) {
        run(&mut self.unmount());
        self.mount();
    }

    /// Unlike a file's permissions, this binds root too.
    pub fn make_read_only(&self) {
        run(Command::new("mount").args(["-o", "remount,ro"]).arg(&self.mount_point));
    }

    fn filler(&self) -> PathBuf {
        self.mount_point.join("lost+found/filler")
    }

    pub fn fill(&self) {
        let _no_spawns = super::process::SPAWNING.write();
        let filler = File::create(self.filler()).unwrap();
        let mut length = 0;
        for step in [16 << 20, 256 << 10, 4 << 10] {
            while fallocate(&filler, FallocateFlags::empty(), length, step).is_ok() {
                length += step;
            }
        }
    }

    pub fn make_room(&self) {
        fs::remove_file(self.filler()).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // The loop device goes with the mount.
        let _ = self.unmount().arg("--lazy").status();
    }
}
