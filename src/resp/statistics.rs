//! Counts of commands and errors, for `INFO` and the metrics.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

use parking_lot::Mutex;
use prometheus::Histogram;

use crate::data::Reply;
use crate::data::commands::{COMMANDS, Command};
use crate::support::metrics::METRICS;

/// Errors with further codes count only toward the total.
const MAX_ERROR_CODES: usize = 128;

pub struct Statistics {
    /// One for each command, since finding a histogram by its label takes a lock. It is made at the
    /// first call, or the metrics would list hundreds that are empty.
    durations: Vec<OnceLock<Histogram>>,
    period: Mutex<Period>,
    error_codes: Mutex<BTreeSet<String>>,
}

/// The time since the last `CONFIG RESETSTAT`, which does not reset the metrics.
#[derive(Clone, Default)]
pub struct Period {
    pub connections_before: u64,
    /// By the command's name. Here the calls and the seconds are those from before the period.
    commands: BTreeMap<&'static str, Usage>,
    pub errors: u64,
    pub errors_by_code: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub calls: u64,
    pub seconds: f64,
    /// Refused before it ran. These are not among the calls.
    pub rejected: u64,
    pub failed: u64,
}

impl Default for Statistics {
    fn default() -> Self {
        Self {
            durations: vec![OnceLock::new(); COMMANDS.len()],
            period: Mutex::default(),
            error_codes: Mutex::default(),
        }
    }
}

impl Statistics {
    /// There is no command if the request was refused before it ran.
    pub fn on_reply(&self, command: Option<&Command>, reply: &Reply, seconds: f64) {
        if let Some(command) = command {
            let make =
                || METRICS.request_seconds.with_label_values(&[format!("redis_{}", command.name)]);
            self.durations[command.number()].get_or_init(make).observe(seconds);
        }
        let Reply::Error(text) = reply else { return };
        let (code, period) = (code_of(text), &mut *self.period.lock());
        period.errors += 1;
        // A script can make up any number of codes, and the metrics never forget one.
        let mut known = self.error_codes.lock();
        if known.contains(code) || (known.len() < MAX_ERROR_CODES && known.insert(code.into())) {
            *period.errors_by_code.entry(code.into()).or_default() += 1;
            METRICS.request_errors.with_label_values(&[format!("redis_{code}")]).inc();
        }
        command.inspect(|command| period.commands.entry(command.name).or_default().failed += 1);
    }

    pub fn on_rejected(&self, command: &Command) {
        self.period.lock().commands.entry(command.name).or_default().rejected += 1;
    }

    pub fn period(&self) -> Period {
        self.period.lock().clone()
    }

    /// The commands that have been sent in this period.
    pub fn commands(&self) -> Vec<(&'static str, Usage)> {
        let period = self.period.lock();
        let in_period = self.totals().map(|(name, total)| {
            let noted = period.commands.get(name).copied().unwrap_or_default();
            (
                name,
                Usage {
                    calls: total.calls - noted.calls,
                    seconds: total.seconds - noted.seconds,
                    ..noted
                },
            )
        });
        in_period.filter(|(_, usage)| usage.calls + usage.rejected > 0).collect()
    }

    /// `connections` is how many the node has had so far.
    pub fn reset(&self, connections: u64) {
        let mut period = self.period.lock();
        *period = Period {
            connections_before: connections,
            commands: self.totals().collect(),
            ..Period::default()
        };
    }

    fn totals(&self) -> impl Iterator<Item = (&'static str, Usage)> {
        COMMANDS.iter().zip(&self.durations).map(|(command, durations)| {
            let (calls, seconds) =
                durations.get().map_or((0, 0.0), |it| (it.get_sample_count(), it.get_sample_sum()));
            (command.name, Usage { calls, seconds, ..Usage::default() })
        })
    }
}

/// An error's first word. That of a script can be any text, which then counts as `ERR`.
fn code_of(error: &str) -> &str {
    let is_plain = |code: &&str| {
        (1..=32).contains(&code.len())
            && code.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
    };
    error.split(' ').next().filter(is_plain).unwrap_or("ERR")
}
