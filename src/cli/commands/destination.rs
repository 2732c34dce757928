//! Where a command's bulk output goes. A file is replaced only by a whole output.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use super::failure::Code;
use super::{Failure, Outcome, is_dash};
use crate::cli::signals::stop_signal;

/// Standard output if there is no `path`.
pub async fn write_to<T>(
    path: Option<&Path>,
    write: impl AsyncFnOnce(File) -> Outcome<T>,
) -> Outcome<T> {
    write_with_care(path, write, |_, _| Ok(())).await
}

/// Calls `before_replacing` once the output is whole and on disk, with the path that it is about
/// to take.
pub async fn write_with_care<T>(
    path: Option<&Path>,
    write: impl AsyncFnOnce(File) -> Outcome<T>,
    before_replacing: impl FnOnce(&Path, &T) -> Outcome,
) -> Outcome<T> {
    let Some(path) = path.filter(|path| !is_dash(path)) else {
        let stdout = io::stdout().as_fd().try_clone_to_owned();
        return write(stdout.map_err(Failure::output)?.into()).await;
    };
    // Caught, so that the draft is removed.
    tokio::select! {
        biased;
        () = stop_signal().map_err(Failure::input)? => {
            Err(Failure::Explained(Code::NotDone, format!("stopped; {path:?} is as it was")))
        }
        outcome = replace(path, write, before_replacing) => outcome,
    }
}

async fn replace<T>(
    path: &Path,
    write: impl AsyncFnOnce(File) -> Outcome<T>,
    before_replacing: impl FnOnce(&Path, &T) -> Outcome,
) -> Outcome<T> {
    let failed = |error| Failure::input(format!("cannot write {path:?}: {error}"));
    // A device or a pipe is written to, never replaced.
    if fs::metadata(path).is_ok_and(|it| !it.is_file()) {
        return write(File::create(path).map_err(failed)?).await;
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
    let folder = File::open(path.with_file_name(".")).map_err(failed)?;
    let draft =
        tempfile::Builder::new().prefix(".ratchet-draft").tempfile_in(path.with_file_name("."));
    let draft = draft.map_err(failed)?;
    let outcome = write(draft.as_file().try_clone().map_err(failed)?).await?;
    draft.as_file().sync_all().map_err(failed)?;
    before_replacing(&path, &outcome)?;
    draft.persist(&path).map_err(|it| failed(it.error))?;
    folder.sync_all().map_err(failed)?;
    Ok(outcome)
}
