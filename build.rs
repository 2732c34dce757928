//! Tells the compiler which commit it builds, for `ratchet --version`.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

/// What goes into the binary. A commit that changes none of it causes no rebuild, so a binary that was
/// built before it keeps the name of the earlier commit.
const SOURCES: [&str; 4] = ["src", "build.rs", "Cargo.toml", "Cargo.lock"];
const DIGITS: usize = 12;

fn main() {
    println!("cargo::rerun-if-env-changed=RATCHET_COMMIT");
    for path in SOURCES.iter().filter(|path| Path::new(path).exists()) {
        println!("cargo::rerun-if-changed={path}");
    }
    let given = env::var("RATCHET_COMMIT").ok().filter(|it| !it.is_empty());
    let commit = given.or_else(of_package).or_else(of_checkout);
    println!(
        "cargo::rustc-env=RATCHET_BUILT_FROM={}",
        commit.as_deref().unwrap_or("unknown commit")
    );
}

/// `cargo package` records the commit in the crate.
fn of_package() -> Option<String> {
    let facts = fs::read_to_string(".cargo_vcs_info.json").ok()?;
    name(facts.split_once(r#""sha1": ""#)?.1, facts.contains(r#""dirty": true"#))
}

fn of_checkout() -> Option<String> {
    // Without this, a copy of the source would take the commit of any repository around it.
    Path::new(".git").exists().then_some(())?;
    let changes = git(&[&["status", "--porcelain", "--"], &SOURCES[..]].concat())?;
    name(&git(&["rev-parse", "HEAD"])?, !changes.is_empty())
}

fn name(hash: &str, is_changed: bool) -> Option<String> {
    Some(format!("{}{}", hash.get(..DIGITS)?, if is_changed { "-changed" } else { "" }))
}

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").arg("--no-optional-locks").args(arguments).output().ok()?;
    String::from_utf8(output.stdout).ok().filter(|_| output.status.success())
}
