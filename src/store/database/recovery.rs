//! Ways to open a database that may be damaged, without making it worse.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rocksdb::{DB, WriteBatch};

use super::{Changes, Database, Kind, options, record_file};
use crate::store::{Error, Findings, files};

/// Refuses a damaged `CURRENT` or `MANIFEST`, and cuts a torn record off the `MANIFEST`.
///
/// If that record was in fact synced, the database opens as it was before its last flush or
/// compaction. Then either a table is missing, or the journal in front of the database shows
/// whether it still has all that the flush held. So no data is lost in silence.
pub(super) fn check_manifest(database: &Path) -> Result<(), Error> {
    let manifest = manifest_path(database)?;
    record_file::enforce(&manifest, record_file::read(&files::read(&manifest)?, |_| ()))
}

/// That of the `MANIFEST` which `CURRENT` names.
pub fn manifest_path(database: &Path) -> Result<PathBuf, Error> {
    let current = database.join("CURRENT");
    let contents = files::read(&current)?;
    let number = str::from_utf8(&contents).ok().and_then(|text| {
        let number = text.strip_prefix("MANIFEST-")?.strip_suffix('\n')?;
        number.bytes().all(|byte| byte.is_ascii_digit()).then_some(number)
    });
    let number = number.ok_or_else(|| Error::damaged(&current, "it names no MANIFEST"))?;
    Ok(database.join(format!("MANIFEST-{number}")))
}

/// Makes a database at `copy` that can be opened and written while `original` stays as it is.
/// Tables never change, so they are only linked.
pub fn shadow(original: &Path, copy: &Path, findings: &mut Findings) -> Result<(), Error> {
    let original = fs::canonicalize(original).map_err(Error::unreadable(original))?;
    fs::create_dir(copy).map_err(Error::io(copy))?;
    for name in files::names(&original)? {
        let (from, to) = (original.join(&name), copy.join(&name));
        if name.ends_with(".sst") || name.ends_with(".blob") {
            symlink(from, &to).map_err(Error::io(&to))?;
        } else if name == "CURRENT" || name.starts_with("MANIFEST-") || name.ends_with(".log") {
            // Not `fs::copy`, which would make the copy of a read-only file read-only too.
            fs::write(&to, files::read_around_damage(&from, findings)?).map_err(Error::io(&to))?;
        }
    }
    Ok(())
}

impl Database {
    /// Opens the database only to read it. It changes no file but a torn `MANIFEST`.
    pub fn inspect(path: PathBuf, kind: Kind) -> Result<Self, Error> {
        check_manifest(&path)?;
        Self::with(path, kind, |options, path| DB::open_for_read_only(options, path, false))
    }

    /// Opens a [`shadow`]. It is never compacted, which would copy its tables.
    pub fn open_shadow(path: PathBuf, kind: Kind) -> Result<Self, Error> {
        check_manifest(&path)?;
        Self::with(path, kind, |options, path| {
            options.set_disable_auto_compactions(true);
            DB::open(options, path)
        })
    }

    /// Gives a [`shadow`] a new `MANIFEST` that lists all its readable tables, and returns the
    /// names of the others.
    pub fn rebuild_manifest(path: &Path, kind: &Kind) -> Result<Vec<String>, Error> {
        DB::repair(&options(kind), path).map_err(|error| Error::damaged(path, error))?;
        let set_aside = files::names(&path.join("lost")).unwrap_or_default();
        Ok(set_aside.into_iter().filter(|name| name.ends_with(".sst")).collect())
    }
}

impl Changes {
    /// In the encoding of RocksDB's write batches, which its own logs have kept since LevelDB.
    pub fn as_bytes(&self) -> &[u8] {
        self.batch.data()
    }

    /// Only for bytes whose checksum has been verified.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self { batch: WriteBatch::from_data(bytes), scratch: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow;

    use tempfile::TempDir;

    use super::*;
    use crate::store::database::BlockCache;

    fn kind() -> Kind {
        Kind::State(BlockCache::new(0))
    }

    /// By lookups, which use the filter, and by a scan, which does not.
    fn values(path: &Path) -> Result<Vec<Option<u8>>, Error> {
        let database = Database::inspect(path.into(), kind())?;
        let mut values = (0..10).map(|key| database.get(&[key])).collect::<Result<Vec<_>, _>>()?;
        database.scan(&[0], &[10], |_, bytes| {
            values.push(Some(database.decode(bytes)?));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(values)
    }

    #[test]
    fn a_table_with_any_byte_changed_gives_the_right_answer_or_none() {
        let root = TempDir::new().unwrap();
        let database = Database::create(root.path().into(), kind()).unwrap();
        let mut changes = Changes::default();
        (0..10_u8).for_each(|key| changes.set(&[key], Some(&key)));
        changes.delete_range(&[3], &[5]);
        database.write(changes).and_then(|()| database.flush()).unwrap();
        drop(database);

        let name = files::names(root.path()).unwrap().into_iter().find(|it| it.ends_with(".sst"));
        let table = root.path().join(name.unwrap());
        let (whole, expected) = (fs::read(&table).unwrap(), values(root.path()).unwrap());
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1 << (at % 8);
            fs::write(&table, flipped).unwrap();
            match values(root.path()) {
                Ok(values) => assert_eq!(values, expected, "byte {at}"),
                Err(error) => assert!(matches!(error, Error::Damaged { .. }), "byte {at}: {error}"),
            }
        }
    }
}
