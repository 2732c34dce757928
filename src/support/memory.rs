//! How much memory the process takes, as Linux counts it.

use std::fs;

use bytesize::ByteSize;

pub fn resident() -> Option<ByteSize> {
    read("VmRSS:")
}

/// The most that was ever resident.
pub fn peak() -> Option<ByteSize> {
    read("VmHWM:")
}

fn read(label: &str) -> Option<ByteSize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(label))?;
    line.split_whitespace().next()?.parse().ok().map(ByteSize::kib)
}
