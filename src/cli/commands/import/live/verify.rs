//! `--verify`. It reads the source again and looks each key up in Ratchet, which finds the keys that
//! are missing or differ. It then scans Ratchet and looks each key up in the source, which finds the
//! extra ones.
//!
//! The two sides are read at different moments, so a write to either can show as a difference. An
//! expiry cannot: a key that only one side has is forgiven if it is due within the tolerance.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::runtime::Runtime;

use super::connection::Connection;
use super::fingerprint::Fingerprint;
use super::reading::Page;
use super::reply;
use super::report::{Problem, Report, Tally};
use super::stored::{self, State};
use super::survey::{Route, Survey};
use super::walk::{Event, Walk, on_key};
use crate::cli::commands::Outcome;
use crate::cli::commands::export::needs_upgrade;
use crate::cli::commands::pages::Pages;
use crate::client::{Client, Consistency, Database};
use crate::http::elements::to_wire;
use crate::types::Kind;

const SCAN_ITEMS: usize = 1000;
/// Deadlines beyond this count as equal, since Redis's reach further than Ratchet's.
const HORIZON: Duration = Duration::from_hours(100_000 * 365 * 24);

pub fn run(
    source: &mut Connection,
    survey: &Survey,
    tolerance: Duration,
    client: &Client,
    runtime: &Runtime,
) -> Outcome<Tally> {
    let report = Report::new("verifying", "differs", survey);
    let mut verifier = Verifier { client, runtime, tolerance, report };
    let mut verify_all = || -> Outcome {
        survey.routes.iter().try_for_each(|&route| verifier.compare_database(source, route))?;
        survey.targets.iter().try_for_each(|&to| {
            let route = survey.routes.iter().find(|route| route.to == Some(to));
            verifier.find_extra_keys(source, route.map(|route| route.from), to)
        })
    };
    let (outcome, tally) = (verify_all(), verifier.report.finish());
    outcome.map(|()| tally).map_err(|failure| failure.and("the verification did not finish"))
}

struct Verifier<'a> {
    client: &'a Client,
    runtime: &'a Runtime,
    tolerance: Duration,
    report: Report,
}

impl Verifier<'_> {
    fn compare_database(&mut self, source: &mut Connection, route: Route) -> Outcome {
        let (mut walk, mut unfinished) = (Walk::new(source, route)?, HashMap::new());
        while let Some(events) = walk.next()? {
            self.report.tick();
            let mut finished = Vec::new();
            for (key, event) in events {
                let so_far = unfinished.remove(&key);
                match event {
                    Event::Read(piece) if !piece.page.is_last() => {
                        unfinished.insert(key, fingerprint(so_far, piece.page));
                    }
                    Event::Read(piece) if piece.has_field_deadlines => {
                        self.report.fail(route.from, &key, &Problem::FieldDeadlines);
                    }
                    Event::Read(piece) => {
                        let contents = fingerprint(so_far, piece.page);
                        finished.push((key, State { contents, deadline: piece.deadline }));
                    }
                    Event::Unfit(problem) => self.report.fail(route.from, &key, &problem),
                    Event::Vanished => {}
                }
            }
            if let Some(to) = route.to {
                self.compare_keys(route.from, to, &finished)?;
            }
        }
        Ok(())
    }

    /// Compares keys of the source's database `from` with their copies in `to`.
    fn compare_keys(&mut self, from: u32, to: Database, originals: &[(Bytes, State)]) -> Outcome {
        let client = self.client.clone().with_database(to);
        let (strings, collections): (Vec<_>, Vec<_>) =
            originals.iter().partition(|(_, state)| state.contents.kind == Kind::String);
        for (originals, are_strings) in [(strings, true), (collections, false)] {
            let keys: Vec<_> = originals.iter().map(|(key, _)| key).collect();
            let copies = self.runtime.block_on(stored::states(&client, &keys, are_strings))?;
            for ((key, original), copy) in originals.into_iter().zip(copies) {
                match difference(original, copy.as_ref(), Instant::now(), self.tolerance) {
                    Some(problem) => self.report.fail(from, key, &problem),
                    None => self.report.count(),
                }
            }
        }
        Ok(())
    }

    /// `from` is `None` if the source has nothing for this database.
    fn find_extra_keys(
        &mut self,
        source: &mut Connection,
        from: Option<u32>,
        to: Database,
    ) -> Outcome {
        let scan = self.client.clone().with_database(to).scan("");
        let pages = Pages::new(scan.consistency(Consistency::Linearizable), usize::MAX);
        let mut pages = pages.with_collections_if(true).of_at_most(SCAN_ITEMS);
        loop {
            let items = match self.runtime.block_on(pages.next()) {
                Ok(Some(page)) => page.items,
                Err(error) if !needs_upgrade(&error) => return Err(error.into()),
                // A cluster that has not been upgraded has nothing outside database 0.
                Ok(None) | Err(_) => return Ok(()),
            };
            self.report.tick();
            let scanned_at = Instant::now();
            let mut is_absent = vec![true; items.len()];
            if let Some(from) = from {
                source.select(from)?;
                let commands: Vec<_> = items.iter().map(|it| on_key("TYPE", &it.key)).collect();
                // A key that the source has and will not show has been reported already.
                let types = source.pipeline(&commands)?.into_iter().map(|it| reply::bytes(it?));
                is_absent = types.map(|name| name.is_ok_and(|it| it == "none")).collect();
            }
            let forgiven_ttl = self.tolerance + scanned_at.elapsed();
            for (item, is_absent) in items.iter().zip(is_absent) {
                if is_absent && item.ttl.is_none_or(|ttl| ttl > forgiven_ttl) {
                    let database = from.unwrap_or(to.number().into());
                    self.report.flag(database, &item.key, &Problem::Extra);
                }
            }
        }
    }
}

/// Adds a page to the fingerprint of the key's earlier pages.
fn fingerprint(so_far: Option<Fingerprint>, page: Page) -> Fingerprint {
    match page {
        Page::Value(value) => Fingerprint::of_string(&value),
        Page::Elements { kind, offset, elements, .. } => {
            let mut sum = so_far.filter(|_| offset > 0).unwrap_or(Fingerprint::of_empty(kind));
            elements.iter().for_each(|element| sum.add(to_wire(element)));
            sum
        }
    }
}

fn difference(
    original: &State,
    copy: Option<&State>,
    now: Instant,
    tolerance: Duration,
) -> Option<Problem> {
    let ttl = |state: &State| state.deadline.map(|it| it.duration_since(now).min(HORIZON));
    let Some(copy) = copy else {
        return ttl(original).is_none_or(|ttl| ttl > tolerance).then_some(Problem::Missing);
    };
    if original.contents.kind != copy.contents.kind {
        return Some(Problem::OtherType(original.contents.kind, copy.contents.kind));
    }
    match (ttl(original), ttl(copy)) {
        _ if original.contents != copy.contents => Some(Problem::OtherContents),
        (None, None) => None,
        (Some(one), Some(other)) if one.abs_diff(other) <= tolerance => None,
        (one, other) => Some(Problem::OtherDeadline(one, other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deadlines_may_differ_by_the_tolerance_and_a_key_that_is_due_may_be_missing() {
        let (now, tolerance) = (Instant::now(), Duration::from_secs(2));
        let state = |millis: Option<u64>| State {
            contents: Fingerprint::of_string(b""),
            deadline: millis.map(|it| now + Duration::from_millis(it)),
        };
        let differs = |original, copy: Option<_>| {
            difference(&state(original), copy.map(state).as_ref(), now, tolerance).is_some()
        };
        for (copy, expected) in [(2999, true), (3000, false), (7000, false), (7001, true)] {
            assert_eq!(differs(Some(5000), Some(Some(copy))), expected, "{copy}");
        }
        assert!(differs(None, Some(Some(1))) && differs(Some(1), Some(None)));
        assert_eq!([Some(2000), Some(2001), None].map(|it| differs(it, None)), [false, true, true]);
    }
}
