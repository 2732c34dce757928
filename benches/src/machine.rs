//! What the run ran on.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::statistics::median;

const FSYNC_SAMPLES: usize = 51;

pub fn hardware() -> Result<String> {
    let cores = std::thread::available_parallelism()?;
    let processor =
        field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.to_owned());
    let memory_kibibytes: f64 = field("/proc/meminfo", "MemTotal")
        .context("cannot read /proc/meminfo")?
        .trim_end_matches(" kB")
        .parse()?;
    let memory_gibibytes = memory_kibibytes / (1024.0 * 1024.0);
    let kernel = output_of(Command::new("uname").arg("-sr"))?;
    Ok(format!("{cores} cores of {processor}, {memory_gibibytes:.1} GiB of memory, {kernel}"))
}

/// The file system and the time of an fsync, which bounds a store that waits for one.
pub fn disk(directory: &Path) -> Result<String> {
    let mut file = tempfile::tempfile_in(directory)
        .with_context(|| format!("cannot write to --data-dir {}", directory.display()))?;
    let listing = output_of(Command::new("df").args(["--output=fstype", "--"]).arg(directory))?;
    let file_system = listing.lines().last().unwrap_or_default().trim();
    ensure!(
        !matches!(file_system, "tmpfs" | "ramfs" | "devtmpfs"),
        "{} is in memory, where fsync is free; name a directory on a disk with --data-dir",
        directory.display()
    );
    let samples =
        (0..FSYNC_SAMPLES).map(|_| append_milliseconds(&mut file)).collect::<Result<Vec<_>>>()?;
    let milliseconds = median(samples).expect("there are samples");
    Ok(format!("{file_system}, {milliseconds:.2} ms to append and fsync 4 KiB (median)"))
}

fn append_milliseconds(file: &mut File) -> Result<f64> {
    let start = Instant::now();
    file.write_all(&[1; 4096])?;
    file.sync_data()?;
    Ok(start.elapsed().as_secs_f64() * 1000.0)
}

/// Of one process.
pub struct Usage {
    /// Resident.
    pub megabytes: f64,
    pub peak_megabytes: f64,
    pub processor_time: Duration,
}

impl Usage {
    pub fn of(pid: u32) -> Result<Self> {
        let megabytes = |name| {
            let text = field(&format!("/proc/{pid}/status"), name).context("a node has gone")?;
            anyhow::Ok(text.trim_end_matches(" kB").parse::<f64>()? * 1024.0 / 1e6)
        };
        Ok(Self {
            megabytes: megabytes("VmRSS")?,
            peak_megabytes: megabytes("VmHWM")?,
            processor_time: processor_time(pid)?,
        })
    }
}

/// Of all the threads that a process has ever had.
pub fn processor_time(pid: u32) -> Result<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call only writes to the variable that it is lent.
    let status = unsafe {
        [libc::clock_getcpuclockid(pid as i32, &mut clock), libc::clock_gettime(clock, &mut time)]
    };
    ensure!(status == [0, 0], "a node has gone");
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// What a command that must succeed prints, trimmed.
pub fn output_of(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}
