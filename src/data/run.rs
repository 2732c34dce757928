//! Runs a program over a view, and hands what came of it to the protocol.

use super::{Abort, Miss, Source, Staging, View};
use crate::cad::{Disclosure, Evaluation, Examiner};

/// Something that runs over a view, all at one index.
pub trait Run {
    type Output;

    fn run(&self, view: &mut View) -> Result<Self::Output, Miss>;

    /// Roughly the memory that its writes will take, going by what it carries. Zero if it only reads.
    fn weight(&self) -> usize;

    /// Roughly how many records it will write.
    fn writes(&self) -> usize;

    /// Such a program is always long work, and has the time limit of scripts.
    fn has_scripts(&self) -> bool {
        false
    }

    /// False for a program that needs the leader only to read, as after a `WATCH`.
    fn may_write(&self) -> bool {
        true
    }
}

/// Makes one attempt. `None` if the source or the examiner could not answer, or if the writes are too
/// many for one update, which makes the program long work.
pub fn evaluate<R: Run>(
    program: &R,
    examiner: Examiner,
    source: &mut dyn Source,
) -> Option<Evaluation<R::Output, Abort>> {
    let (evaluation, staging) = evaluate_in_stages(program, examiner, source)?;
    if !staging.is_empty() {
        source.allows_long_work();
        return None;
    }
    Some(evaluation)
}

/// Like [`evaluate`], for a caller that has the writer's turn, and so can make several updates.
pub fn evaluate_in_stages<R: Run>(
    program: &R,
    examiner: Examiner,
    source: &mut dyn Source,
) -> Option<(Evaluation<R::Output, Abort>, Staging)> {
    let mut view = View::new(examiner, source);
    let ran = program.run(&mut view).and_then(|output| {
        let (mut update, time) = (view.overlay.into_update(), view.examiner.moment().time);
        update.extend(view.outbox.into_write(time));
        let staging = view.part_writes.finish(&mut update, time.unwrap_or_default())?;
        Ok((Evaluation { outcome: Ok(output), update, disclosure: view.disclosure }, staging))
    });
    match ran {
        Ok(ran) => Some(ran),
        Err(Miss::Aborted(abort)) => {
            let (update, staging) = Default::default();
            Some((
                Evaluation { outcome: Err(abort), update, disclosure: Disclosure::Examined },
                staging,
            ))
        }
        Err(Miss::Unknown) => None,
    }
}
