//! Opens the parts of a stopped node's directory, in any format, without changing a file in it.
//!
//! RocksDB never opens the originals, only [shadows](shadow) of them in a temporary directory.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::pages::Pages;
use crate::store::database::{Changes, Database, Kind, shadow};
use crate::store::findings::Findings;
use crate::store::log::contents::Record;
use crate::store::{Directory, Entry, Error, Position, decode, format_1, journal};

pub struct Source {
    pub directory: Directory,
    pub format: u32,
    scratch: TempDir,
}

/// How a log starts and ends.
#[derive(Default)]
pub struct LogBounds {
    pub purged: Option<Position>,
    /// Entries may be missing from its end.
    pub cut_short: bool,
    /// It is known to have had the slots before this one.
    pub next_slot: u64,
}

/// What a log holds, in the order in which it was written.
pub enum Logged {
    Entry(Entry),
    TruncateFrom(u64),
    /// Records of any kind are lost here.
    Gap,
}

impl Source {
    pub fn open(path: &Path, findings: &mut Findings) -> Result<Self, Error> {
        let (directory, format) = Directory::open_stopped(path, findings)?;
        // A container may have no other place to write to than shared memory.
        let scratch = TempDir::new().or_else(|error| TempDir::new_in("/dev/shm").or(Err(error)));
        Ok(Self { directory, format, scratch: scratch.map_err(Error::io(&std::env::temp_dir()))? })
    }

    /// Has a message name the original files, and not their shadows.
    pub fn translate(&self, text: &str) -> String {
        let [shadows, originals] =
            [self.scratch.path(), &self.directory.path].map(Path::to_string_lossy);
        text.replace(&*shadows, originals.trim_end_matches('/'))
    }

    fn has_write_ahead_logs(&self, kind: &Kind) -> bool {
        self.format == format_1::FORMAT && !matches!(kind, Kind::State(_))
    }

    /// Makes a shadow at `copy`. Returns the valid records of its write-ahead logs if those are
    /// damaged, and then they are no longer in the shadow.
    fn new_shadow(
        &self,
        original: &Path,
        copy: &Path,
        kind: &Kind,
        findings: &mut Findings,
    ) -> Result<Option<Vec<Changes>>, Error> {
        if copy.exists() {
            fs::remove_dir_all(copy).map_err(Error::io(copy))?;
        }
        let damage_before = findings.damage.len();
        shadow(original, copy, findings)?;
        if !self.has_write_ahead_logs(kind) {
            return Ok(None);
        }
        findings.tolerate(format_1::check_write_ahead_logs(copy))?;
        let is_whole = findings.damage.len() == damage_before;
        if is_whole { Ok(None) } else { format_1::take_valid_records(copy).map(Some) }
    }

    /// Opens the database without its damaged tables. One bad block fails every scan across its
    /// range, and so hides what all the other tables hold there.
    pub fn whole_tables(&self, original: &Path, kind: Kind) -> Result<Database, Error> {
        let path = self.scratch.path().join("whole-tables");
        let records = self.new_shadow(original, &path, &kind, &mut Findings::salvaging())?;
        Database::rebuild_manifest(&path, &kind)?;
        let database = Database::open_shadow(path, kind)?;
        records.into_iter().flatten().try_for_each(|changes| database.write(changes))?;
        Ok(database)
    }

    /// Opens a database that passes `check`. Failing that, a salvage makes what it can of the
    /// tables, and says what may be missing from `what`.
    pub fn database(
        &self,
        original: &Path,
        kind: Kind,
        what: &str,
        findings: &mut Findings,
        check: impl Fn(&Database) -> Result<(), Error>,
    ) -> Result<Option<Database>, Error> {
        let open = |rebuild: bool, findings: &mut Findings| {
            let path = self.scratch.path().join(original.file_name().unwrap_or_default());
            let records = self.new_shadow(original, &path, &kind, findings)?;
            if records.is_some() && matches!(kind, Kind::Causal(_)) {
                findings.missing.push(format!("some changes to {what}, in any partition"));
            }
            if !rebuild && self.has_write_ahead_logs(&kind) {
                format_1::check_manifest(&path)?;
            }
            let lost = if rebuild { Database::rebuild_manifest(&path, &kind)? } else { Vec::new() };
            let database = Database::open_shadow(path, kind.clone())?;
            records.into_iter().flatten().try_for_each(|changes| database.write(changes))?;
            if rebuild {
                let tables = match lost.is_empty() {
                    true => "any table that is gone".into(),
                    false => lost.join(", "),
                };
                findings.missing.push(format!(
                    "what {tables} held of {what}: those keys are missing or have older values"
                ));
                return Ok(database);
            }
            check(&database).map(|()| database)
        };
        for rebuild in [false, true] {
            let outcome = open(rebuild, findings);
            if let Some(database) = findings.tolerate(outcome)? {
                return Ok(Some(database));
            }
        }
        findings.missing.push(format!("all that the tables held of {what}"));
        Ok(None)
    }

    pub fn read_log(
        &self,
        findings: &mut Findings,
        mut visit: impl FnMut(Logged),
    ) -> Result<LogBounds, Error> {
        let (path, mut purged) = (self.directory.log_path(), None);
        if self.format == format_1::FORMAT {
            return self.read_old_log(&path, findings, visit);
        }
        let (mut next_slot, mut gap_after_entries) = (0, false);
        let ending = journal::scan_with_gaps(&path, findings, |_, body, after_gap| {
            if after_gap {
                gap_after_entries = true;
                visit(Logged::Gap);
            }
            match decode(&path, body)? {
                Record::Entry(entry) => {
                    (next_slot, gap_after_entries) = (entry.position.slot + 1, false);
                    visit(Logged::Entry(entry));
                }
                Record::TruncateFrom(slot) => {
                    next_slot = next_slot.min(slot);
                    visit(Logged::TruncateFrom(slot));
                }
                Record::Purge(last) => purged = Some(last),
                Record::Summary(summary) => {
                    (purged, next_slot) = (summary.purged, summary.next_slot);
                    // This stands in for a truncation whose record was damaged.
                    visit(Logged::TruncateFrom(next_slot));
                }
                Record::Vote(_) => {}
            }
            Ok(())
        });
        let ends_early = findings.tolerate(ending)?.is_none_or(|ending| ending.cut_short);
        Ok(LogBounds { purged, cut_short: ends_early || gap_after_entries, next_slot })
    }

    fn read_old_log(
        &self,
        path: &Path,
        findings: &mut Findings,
        mut visit: impl FnMut(Logged),
    ) -> Result<LogBounds, Error> {
        let (damage, mut bounds) = (findings.damage.len(), LogBounds::default());
        if let Some(log) = self.database(path, Kind::Log, "the log", findings, |_| Ok(()))? {
            bounds.purged = findings.tolerate(log.get(format_1::PURGED_KEY))?.flatten();
            let mut pages = Pages::new(&log, format_1::ENTRIES[0], format_1::ENTRIES[1]);
            while let Some(page) = pages.next_page(findings, |_, bytes| log.decode(bytes))? {
                page.into_iter().map(Logged::Entry).for_each(&mut visit);
            }
        }
        // Format 1 has no mark that would show where the log should end.
        Ok(LogBounds { cut_short: findings.damage.len() > damage, ..bounds })
    }
}
