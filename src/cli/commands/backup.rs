//! `backup`

use std::fs::{self, File};
use std::io::{ErrorKind, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::destination::write_with_care;
use super::failure::Code;
use super::output::{note, print_json, progress};
use super::{Context, Failure, Outcome, is_dash};
use crate::cad::{Fate, History};
use crate::store::backup::{Reader, Summary, Unusable};

/// More than the records take that say whose a backup is.
const HEAD_BYTES: u64 = 1 << 20;

#[derive(Args)]
pub struct Backup {
    /// It is replaced only by a whole backup, and set aside if it is another cluster's. `-` is
    /// standard output
    file: PathBuf,
}

impl Backup {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let mut set_aside = None;
        let protect = |path: &Path, new: &Summary| {
            set_aside = set_aside_if_foreign(path, new)?;
            Ok(())
        };
        let summary =
            write_with_care(Some(&self.file), |file| save(context, file), protect).await?;
        if context.json && !is_dash(&self.file) {
            return print_json(json!({
                "keys": summary.keys,
                "index": summary.history.last_index(),
                "causal_values": summary.siblings,
                "cluster_id": summary.origin.cluster_id.map(|id| id.to_string()),
                "set_aside": set_aside.as_deref().map(Path::to_string_lossy),
            }));
        }
        note(format_args!("backed up {summary}"));
        Ok(())
    }
}

/// Checks the backup on its way, so that one that is kept is known to restore.
async fn save(context: &Context, mut output: File) -> Outcome<Summary> {
    if output.is_terminal() {
        return Err(Failure::input("a backup is not text; name a file, or redirect the output"));
    }
    let unusable = |cause| {
        Failure::Explained(Code::NotDone, format!("the node's backup is of no use: {cause}"))
    };
    let bar = progress("backing up {spinner} {bytes}, {elapsed}", None);
    let (mut backup, mut reader) = (context.client.backup().await?, Reader::default());
    while let Some(bytes) = backup.next().await? {
        reader.feed(&bytes).map_err(unusable)?;
        // A closed pipe is a failure too: a part of a backup is worth nothing.
        output
            .write_all(&bytes)
            .map_err(|it| Failure::input(format!("cannot write the backup: {it}")))?;
        bar.inc(bytes.len() as u64);
    }
    reader.finish().map_err(unusable)
}

/// Renames a backup at `path` that `new` does not supersede, and returns its new name. After a
/// cluster has been founded anew by mistake, that file may be the only copy of the data.
fn set_aside_if_foreign(path: &Path, new: &Summary) -> Outcome<Option<PathBuf>> {
    let failed =
        |error| Failure::input(format!("cannot check the earlier backup {path:?}: {error}"));
    let mut head = Vec::new();
    match File::open(path).and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        outcome => outcome.map_err(failed)?,
    };
    let mut reader = Reader::default();
    if head.is_empty() || matches!(reader.feed(&head), Err(Unusable::Foreign)) {
        return Ok(None);
    }
    let old_id = reader.head().and_then(|(_, origin)| origin.cluster_id);
    let is_continued = |(old, _)| continues(&new.history, old, old_id.is_some());
    // A backup by the first release is the only way back from an upgrade. Only those lack a time.
    let is_way_back = reader.head().is_some_and(|(_, origin)| origin.taken_at_ms.is_none())
        && new.origin.taken_at_ms.is_some();
    if old_id == new.origin.cluster_id && !is_way_back && reader.head().is_some_and(is_continued) {
        return Ok(None);
    }

    let label = old_id.map_or("unknown".into(), |id| id.to_string());
    let mut aside = path.with_added_extension(format!("cluster-{label}"));
    for number in 2.. {
        if aside.symlink_metadata().is_err() {
            break;
        }
        aside = path.with_added_extension(format!("cluster-{label}.{number}"));
    }
    fs::rename(path, &aside)
        .map_err(|error| Failure::input(format!("cannot set {path:?} aside: {error}")))?;
    let what = match old_id.zip(new.origin.cluster_id) {
        Some((old, new)) if old != new => {
            format!("is of another cluster, {old}, than this one, {new}")
        }
        _ => "may be of another cluster".into(),
    };
    note(format_args!("warning: the earlier backup {what}, so it is kept as {aside:?}"));
    Ok(Some(aside))
}

/// Whether `new` goes on from `old`. Without a cluster id to go by, a later index does not show it:
/// a cluster that was founded anew, empty, is ahead of the old one after enough elections.
fn continues(new: &History, old: &History, has_same_id: bool) -> bool {
    match has_same_id {
        true => old.last_index() <= new.last_index(),
        false => new.fate(old.last_index()) == Fate::Kept,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::codec;
    use crate::types::Index;

    /// A history whose epochs, from 0 on, had these numbers of writes.
    fn history(writes: &[u64]) -> History {
        let mut ends: Vec<_> = (0..).zip(writes).map(|(epoch, &n)| Index::new(epoch, n)).collect();
        let last = ends.pop().unwrap();
        codec::decode(&codec::encode(&(ends, last, None::<u8>))).unwrap()
    }

    #[test]
    fn without_ids_a_later_index_is_not_enough_to_replace_a_backup() {
        let old = history(&[0, 5000]);
        assert!(!continues(&history(&[0, 0, 0]), &old, false));
        assert!(!continues(&history(&[0, 4999]), &old, false));
        assert!(continues(&history(&[0, 5000, 0]), &old, false));
        assert!(continues(&old, &old, false));
    }
}
