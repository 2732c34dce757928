//! A command, and every process that it starts.
//!
//! A process group would cut the command off from the terminal, and is easily left. Instead this
//! process adopts the orphans, so that the family is exactly its own descendants.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use futures_util::future::select_all;
use rustix::process::{self, Pid, Signal, WaitOptions};
use tokio::signal::unix::{self, SignalKind};

const PASSED_ON: [Signal; 4] = [Signal::TERM, Signal::INT, Signal::HUP, Signal::QUIT];
const KILL_INTERVAL: Duration = Duration::from_millis(20);
/// A process that belongs to another user, or hangs in the kernel, cannot be killed.
const KILL_ROUNDS: usize = 100;

pub struct Family {
    head: Pid,
    code: Option<i32>,
    exits: unix::Signal,
    orders: Vec<unix::Signal>,
}

impl Family {
    pub fn start(words: &[OsString], (name, value): (&str, String)) -> io::Result<Self> {
        let listen = |signal: Signal| unix::signal(SignalKind::from_raw(signal.as_raw()));
        let orders = PASSED_ON.into_iter().map(listen).collect::<Result<_, _>>()?;
        let exits = listen(Signal::CHILD)?;
        let mut command = Command::new(&words[0]);
        tie(command.args(&words[1..]).env(name, value))?;
        let head = Pid::from_child(&command.spawn()?);
        Ok(Self { head, code: None, exits, orders })
    }

    /// Passes signals on until all have ended, and returns the command's exit code.
    pub async fn run(&mut self) -> i32 {
        loop {
            let all_gone = self.reap();
            if let Some(code) = self.code.filter(|_| all_gone) {
                return code;
            }
            let orders = select_all(self.orders.iter_mut().map(|it| Box::pin(it.recv())));
            let order = tokio::select! {
                (_, at, _) = orders => Some(PASSED_ON[at]),
                _ = self.exits.recv() => None,
            };
            order.into_iter().for_each(|signal| self.signal(signal));
        }
    }

    /// Returns whether none is left.
    fn reap(&mut self) -> bool {
        loop {
            match process::wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) if pid == self.head => {
                    self.code =
                        status.exit_status().or(status.terminating_signal().map(|it| 128 + it));
                }
                Ok(Some(_)) => {}
                Ok(None) => return false,
                Err(_) => return true,
            }
        }
    }

    pub fn signal(&self, signal: Signal) {
        let head = self.code.is_none().then_some(self.head);
        let rest = descendants().into_iter().filter(|&pid| Some(pid) != head);
        for pid in head.into_iter().chain(rest) {
            let _ = process::kill_process(pid, signal);
        }
    }

    /// In rounds, since one may fork as it is killed.
    pub async fn kill(&mut self) {
        for _ in 0..KILL_ROUNDS {
            if self.reap() {
                return;
            }
            self.signal(Signal::KILL);
            tokio::time::sleep(KILL_INTERVAL).await;
        }
    }
}

/// Has orphans come to this process, and the command die with it, since nobody would renew the lock.
#[allow(unsafe_code)]
fn tie(command: &mut Command) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        process::set_child_subreaper(Some(process::getpid()))?;
        let die_with_parent = || Ok(process::set_parent_process_death_signal(Some(Signal::KILL))?);
        // SAFETY: it makes one system call, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(die_with_parent) };
    }
    Ok(())
}

fn descendants() -> Vec<Pid> {
    let with_parent = |entry: io::Result<fs::DirEntry>| {
        let entry = entry.ok()?;
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        // "PID (NAME) STATE PARENT ...", where the name can hold anything.
        let stat = fs::read(entry.path().join("stat")).ok()?;
        let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        Some((pid, Pid::from_raw(fields.split_whitespace().nth(1)?.parse().ok()?)?))
    };
    let mut others: Vec<_> =
        fs::read_dir("/proc").into_iter().flatten().filter_map(with_parent).collect();
    let (mut found, mut parents) = (Vec::new(), vec![process::getpid()]);
    while let Some(parent) = parents.pop() {
        for (child, _) in others.extract_if(.., |it| it.1 == parent) {
            found.push(child);
            parents.push(child);
        }
    }
    found
}
