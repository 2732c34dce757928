//! A command, and every process that it starts.
//!
//! A process group would cut the command off from the terminal, and is easily left. Instead this
//! process adopts the orphans, so that the family is exactly its own descendants.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use futures_util::FutureExt;
use futures_util::future::select_all;
use rustix::process::{self, Pid, Signal, WaitOptions};
use tokio::signal::unix::{self, SignalKind};
use tokio::time::sleep;

use crate::cli::commands::output::note;

const PASSED_ON: [Signal; 4] = [Signal::TERM, Signal::INT, Signal::HUP, Signal::QUIT];
const KILL_INTERVAL: Duration = Duration::from_millis(20);
/// A process that belongs to another user, or hangs in the kernel, cannot be killed.
const KILL_ROUNDS: usize = 100;

#[derive(Clone, Copy)]
pub enum Ending {
    /// As a shell would report it.
    Exit(i32),
    Interrupted,
}

pub struct Family {
    head: Pid,
    ending: Option<Ending>,
    exits: unix::Signal,
    orders: Vec<(Signal, unix::Signal)>,
}

impl Family {
    pub fn start(words: &[OsString], (name, value): (&str, String)) -> io::Result<Self> {
        let listen = |signal: Signal| unix::signal(SignalKind::from_raw(signal.as_raw()));
        let heeded = PASSED_ON.into_iter().filter(|&it| it != Signal::HUP || !is_under_nohup());
        let orders = heeded.map(|it| Ok((it, listen(it)?))).collect::<io::Result<_>>()?;
        let exits = listen(Signal::CHILD)?;
        let mut command = Command::new(&words[0]);
        tie(command.args(&words[1..]).env(name, value))?;
        let head = Pid::from_child(&command.spawn()?);
        Ok(Self { head, ending: None, exits, orders })
    }

    /// Passes signals on until all have ended, and returns how the command did.
    pub async fn run(&mut self) -> Ending {
        let mut explained = false;
        loop {
            let all_gone = self.reap();
            if let Some(ending) = self.ending.filter(|_| all_gone) {
                return ending;
            }
            let orders =
                self.orders.iter_mut().map(|(signal, it)| Box::pin(it.recv().map(|_| *signal)));
            let order = tokio::select! {
                (signal, ..) = select_all(orders) => Some(signal),
                _ = self.exits.recv() => None,
                () = sleep(Duration::from_secs(1)), if self.ending.is_some() && !explained => {
                    let pids: Vec<_> = descendants().into_iter().map(|it| Pid::as_raw(Some(it))).collect();
                    note(format_args!("waiting for the processes that the command left: {pids:?}"));
                    explained = true;
                    None
                }
            };
            order.into_iter().for_each(|signal| self.signal(signal));
        }
    }

    /// Returns whether none is left.
    fn reap(&mut self) -> bool {
        loop {
            match process::wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) if pid == self.head => {
                    self.ending = match status.terminating_signal() {
                        Some(libc::SIGINT) => Some(Ending::Interrupted),
                        Some(signal) => Some(Ending::Exit(128 + signal)),
                        None => status.exit_status().map(Ending::Exit),
                    };
                }
                Ok(Some(_)) => {}
                Ok(None) => return false,
                Err(_) => return true,
            }
        }
    }

    pub fn signal(&self, signal: Signal) {
        let head = self.ending.is_none().then_some(self.head);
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
            sleep(KILL_INTERVAL).await;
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

/// Catching the signal would undo that, for the command too.
fn is_under_nohup() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|it| u64::from_str_radix(it.trim(), 16).ok()).is_some_and(|it| it & 1 == 1)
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
