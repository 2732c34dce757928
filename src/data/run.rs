//! Runs a program over a view, and hands what came of it to the protocol.

use super::{Abort, Miss, Source, View};
use crate::cad::{Disclosure, Evaluation, Examiner};

/// Something that runs over a view, all at one index.
pub trait Run {
    type Output;

    fn run(&self, view: &mut View) -> Result<Self::Output, Miss>;

    /// Roughly the memory that its writes will take, going by what it carries. Zero if it only reads.
    fn weight(&self) -> usize;

    /// Roughly how many records it will write.
    fn writes(&self) -> usize;
}

/// Makes one attempt. `None` if the source or the examiner could not answer.
pub fn evaluate<'a, R: Run>(
    program: &R,
    examiner: Examiner<'a>,
    source: &'a mut dyn Source,
) -> Option<Evaluation<R::Output, Abort>> {
    let mut view = View::new(examiner, source);
    Some(match program.run(&mut view) {
        Ok(output) => {
            let update = view.overlay.into_update();
            Evaluation { outcome: Ok(output), update, disclosure: view.disclosure }
        }
        Err(Miss::Aborted(abort)) => {
            Evaluation { outcome: Err(abort), update: Vec::new(), disclosure: Disclosure::Examined }
        }
        Err(Miss::Unknown) => return None,
    })
}
