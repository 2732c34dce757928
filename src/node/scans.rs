//! A page of one database's keys, for HTTP.

use std::sync::Arc;

use super::answer::{Answer, Failure};
use super::deadline::{Origin, RequestDeadline};
use super::{Node, clock};
use crate::cad::{Page, Scan};
use crate::data::catalog::Location;
use crate::data::{Output, Program};
use crate::types::{Consistency, Database, Index};

impl Node {
    /// The scan's range is taken to be in `database`.
    pub async fn scan(
        self: &Arc<Self>,
        database: Database,
        scan: Scan,
    ) -> Result<Answer<Page>, Failure> {
        let deadline = &mut RequestDeadline::new(self, Origin::Client);
        let (answer, _) = self.scan_within(database, scan, deadline).await?;
        self.count_reads(1, answer.node, deadline);
        Ok(answer)
    }

    /// Also returns where the database was at the page's index.
    ///
    /// A page is of one space, and a flush or a swap gives the database another. So this guesses the
    /// space, reads the page, and then checks the guess. The check cannot see an older state than
    /// the page shows.
    pub(super) async fn scan_within(
        self: &Arc<Self>,
        database: Database,
        mut scan: Scan,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(Answer<Page>, Location), Failure> {
        let mut guess = self.locate(database, Consistency::Eventual, None, deadline).await?;
        loop {
            scan.range = scan.range.in_space(guess.space);
            let answer = self.query_within(scan.clone(), deadline).await?;
            let location = self.locate(database, scan.consistency, scan.after, deadline).await?;
            let is_unchecked = scan.consistency == Consistency::Eventual;
            if location.space == guess.space
                && (is_unchecked || location.since <= answer.found.index)
            {
                return Ok((answer, location));
            }
            guess = location;
            deadline.check(clock::now())?;
        }
    }

    async fn locate(
        self: &Arc<Self>,
        database: Database,
        consistency: Consistency,
        after: Option<Index>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Location, Failure> {
        let program = Program::Locate(database);
        match self.read_within(&program, consistency, after, deadline).await?.found.output {
            Output::Located(location) => Ok(location),
            _ => Err(Failure::Unavailable),
        }
    }
}
