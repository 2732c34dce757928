//! `lock`

mod family;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::time::Duration;

use clap::Args;
use rustix::process::Signal;
use tokio::time::{Instant, timeout, timeout_at};

use self::family::{Ending, Family};
use super::failure::Code;
use super::output::{note, text};
use super::{Context, Failure, Outcome, Raw};
use crate::cli::flags;
use crate::client::{self, Error};
use crate::support::exit::die_of_interrupt;

const DETAILS: &str = "The command gets RATCHET_FENCING_INDEX, which is higher than that of every \
    earlier holder, and its exit code is passed on. The lock is held until the command and all that \
    it started have ended. If the lock is lost, they get SIGTERM, and SIGKILL a fifth of --ttl \
    later; the exit code is then 8.";

#[derive(Args)]
#[command(after_help = DETAILS)]
pub struct Lock {
    /// The lock's key
    name: Raw,

    /// How long the lock outlasts a holder that has died
    #[arg(long, default_value = "10s", value_name = "DURATION", value_parser = ttl)]
    ttl: Duration,

    /// If the lock is taken, exit with code 3
    #[arg(long)]
    no_wait: bool,

    /// The same, if it is still taken after this long [default: wait for ever]
    #[arg(long, value_name = "DURATION", value_parser = flags::duration, conflicts_with = "no_wait")]
    wait: Option<Duration>,

    /// The command and its arguments, which no shell sees
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

fn ttl(text: &str) -> Result<Duration, String> {
    let ttl = Some(flags::duration(text)?).filter(|&ttl| ttl >= Duration::from_secs(1));
    ttl.ok_or_else(|| "the least is 1s".into())
}

impl Lock {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let mut lock = self.acquire(context).await?;
        let fence = ("RATCHET_FENCING_INDEX", lock.fencing_index().to_string());
        let ending = match Family::start(&self.command, fence) {
            Ok(family) => self.supervise(family, &mut lock).await?,
            Err(error) => {
                note(format_args!("error: cannot run {:?}: {error}", self.command[0]));
                // As a shell has it.
                Ending::Exit(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
            }
        };
        match lock.release().await {
            Ok(()) => {}
            Err(Error::ConditionFailed) => {
                let cause = "the lock was found to be lost when the command had ended";
                return Err(Failure::Explained(Code::LockLost, cause.into()));
            }
            Err(error) => note(format_args!("warning: the lock is left to expire: {error}")),
        }
        match ending {
            Ending::Exit(code) => Err(Failure::Exit(code)),
            Ending::Interrupted => die_of_interrupt(),
        }
    }

    async fn acquire(&self, context: &Context) -> Outcome<client::Lock> {
        let taken = format!("the lock `{}` is taken", text(&self.name.0));
        let give_up = || Failure::Explained(Code::ConditionFailed, taken.clone());
        match context.client.try_lock(&self.name, self.ttl).await? {
            Some(lock) => return Ok(lock),
            None if self.no_wait => return Err(give_up()),
            None => note(format_args!("{taken}; waiting for it")),
        }
        if context
            .client
            .get(&self.name)
            .await
            .is_ok_and(|it| it.is_some_and(|it| it.ttl.is_none()))
        {
            note("warning: that key has no time to live, so it stays until it is deleted");
        }
        let waiting =
            timeout(self.wait.unwrap_or(Duration::MAX), context.client.lock(&self.name, self.ttl));
        Ok(waiting.await.map_err(|_| give_up())??)
    }

    async fn supervise(&self, mut family: Family, lock: &mut client::Lock) -> Outcome<Ending> {
        let error = tokio::select! {
            ending = family.run() => return Ok(ending),
            error = lock.keep() => error,
        };
        let deadline = Instant::from(lock.held_until()).min(Instant::now() + self.ttl / 5);
        family.signal(Signal::TERM);
        if timeout_at(deadline, family.run()).await.is_err() {
            family.kill().await;
        }
        let cause = match error {
            Error::ConditionFailed => "its key has expired, or was changed".into(),
            Error::NotDone(cause) | Error::OutcomeUnknown(cause) => cause,
            error => error.to_string(),
        };
        let cause = format!("the lock was lost, and the command was stopped: {cause}");
        Err(Failure::Explained(Code::LockLost, cause))
    }
}
