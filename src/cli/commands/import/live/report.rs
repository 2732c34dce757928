//! What a pass over the source tells the user: its progress, and the keys that have a problem.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use indicatif::ProgressBar;
use serde::Serialize;

use super::reply::Fault;
use super::survey::{Closed, Survey};
use crate::cli::commands::output::{count_of_keys, note, preview, progress, text, whole_seconds};
use crate::types::{Database, InvalidKey, Kind, MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::wire::split;

/// How many keys are named for each kind of problem, so that a common one cannot hide a rare one.
const MAX_NAMED: u64 = 20;
/// A longer key is cut short in a line of text.
const MAX_SHOWN_KEY_BYTES: usize = 200;

/// Why a key was not copied whole, or how its copy differs.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("Ratchet's last database is {}; see --db", Database::COUNT - 1)]
    NoSuchDatabase,
    #[error("{0}")]
    InvalidKey(InvalidKey),
    #[error("the value has {0} bytes, and the limit is {MAX_VALUE_BYTES}")]
    ValueTooLarge(usize),
    #[error("an element is too large; the limit is {MAX_VALUE_BYTES} bytes")]
    ElementTooLarge,
    #[error("Ratchet has no type `{}`", preview(.0))]
    UnknownType(Bytes),
    #[error(
        "the deadlines of its fields; the hash itself is copied, and those fields do not expire"
    )]
    FieldDeadlines,
    #[error("it was replaced each time that it was read")]
    KeepsChanging,
    #[error("{0}")]
    Unreadable(Fault),
    #[error("it is missing from Ratchet")]
    Missing,
    #[error("it is only in Ratchet")]
    Extra,
    #[error("it is a {} in the source, and a {} in Ratchet", .0.name(), .1.name())]
    OtherType(Kind, Kind),
    #[error("the contents differ")]
    OtherContents,
    #[error("it {} in the source, and {} in Ratchet", expires(.0), expires(.1))]
    OtherDeadline(Option<Duration>, Option<Duration>),
}

fn expires(ttl: &Option<Duration>) -> String {
    ttl.map_or("never expires".into(), |ttl| format!("expires in {}", whole_seconds(ttl)))
}

impl Problem {
    /// The name for programs.
    fn code(&self) -> &'static str {
        match self {
            Self::NoSuchDatabase => "no_such_database",
            Self::InvalidKey(_) => "invalid_key",
            Self::ValueTooLarge(_) => "value_too_large",
            Self::ElementTooLarge => "element_too_large",
            Self::UnknownType(_) => "unknown_type",
            Self::FieldDeadlines => "field_deadlines",
            Self::KeepsChanging => "keeps_changing",
            Self::Unreadable(_) => "unreadable",
            Self::Missing => "missing",
            Self::Extra => "extra",
            Self::OtherType(..) => "other_type",
            Self::OtherContents => "other_contents",
            Self::OtherDeadline(..) => "other_deadline",
        }
    }
}

/// The outcome of a pass.
#[derive(Default, Serialize)]
pub struct Tally {
    /// How many keys were copied, or found equal.
    pub keys: u64,
    /// How many keys have a problem, named or not.
    pub problem_keys: u64,
    problems: Vec<Named>,
}

/// A problem, as JSON. It has no key if it concerns a whole database.
#[derive(Serialize)]
struct Named {
    db: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
    code: &'static str,
    detail: String,
}

pub struct Report {
    bar: ProgressBar,
    /// Starts each line about a problem.
    label: &'static str,
    tally: Tally,
    /// How many problems there were with each code.
    counts: BTreeMap<&'static str, u64>,
}

impl Report {
    /// Starts the progress bar, and reports the databases that cannot be read.
    pub fn new(verb: &str, label: &'static str, survey: &Survey) -> Self {
        let template = match survey.keys {
            Some(_) => "[{wide_bar}] {human_pos} of {human_len} keys, {eta} left {spinner}",
            None => "{spinner} {human_pos} keys, {elapsed}",
        };
        let bar = progress(&format!("{verb} {template}"), survey.keys);
        let mut report = Self { bar, label, tally: Tally::default(), counts: BTreeMap::new() };
        for Closed { database, keys, refusal } in &survey.closed {
            report.tally.problem_keys += keys;
            let what = format!("all of its {}", count_of_keys(*keys));
            report.name(*database, None, &what, &Problem::Unreadable(refusal.clone()));
        }
        report
    }

    /// Shows that work goes on, as within one large collection.
    pub fn tick(&self) {
        self.bar.tick();
    }

    /// Counts a key that was copied, or found equal.
    pub fn count(&mut self) {
        self.tally.keys += 1;
        self.bar.inc(1);
    }

    /// Counts a key that was not copied at all, or differs.
    pub fn fail(&mut self, database: u32, key: &[u8], problem: &Problem) {
        self.bar.inc(1);
        self.flag(database, key, problem);
    }

    /// Reports a problem, without moving the progress bar.
    pub fn flag(&mut self, database: u32, key: &[u8], problem: &Problem) {
        self.tally.problem_keys += 1;
        let shown = &key[..key.len().min(MAX_SHOWN_KEY_BYTES)];
        let what = format!("key `{}`{}", text(shown), if shown == key { "" } else { "..." });
        self.name(database, Some(&key[..key.len().min(MAX_KEY_BYTES)]), &what, problem);
    }

    fn name(&mut self, db: u32, key: Option<&[u8]>, what: &str, problem: &Problem) {
        let code = problem.code();
        let count = self.counts.entry(code).or_default();
        *count += 1;
        if *count <= MAX_NAMED {
            let ((key, key_base64), detail) =
                (key.map(split).unwrap_or_default(), problem.to_string());
            self.bar
                .suspend(|| note(format_args!("{}: database {db}, {what}: {detail}", self.label)));
            self.tally.problems.push(Named { db, key, key_base64, code, detail });
        }
    }

    pub fn finish(self) -> Tally {
        self.bar.finish_and_clear();
        for (code, count) in self.counts.into_iter().filter(|&(_, count)| count > MAX_NAMED) {
            note(format_args!(
                "{}: {} more like those above ({code})",
                self.label,
                count - MAX_NAMED
            ));
        }
        self.tally
    }
}
