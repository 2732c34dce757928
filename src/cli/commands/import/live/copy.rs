//! Stores what the source has.
//!
//! A key's first page replaces whatever Ratchet has under that name, so a second run is safe.

use std::collections::HashSet;
use std::time::Instant;

use bytes::Bytes;
use tokio::runtime::Runtime;

use super::super::batch::{Batches, Expiry, Put};
use super::super::collections::Part;
use super::connection::Connection;
use super::reading::Page;
use super::report::{Problem, Report, Tally};
use super::survey::{Route, Survey};
use super::walk::{Event, Walk};
use crate::cli::commands::Outcome;
use crate::client::{Client, Database, Index, Op, Txn};
use crate::data::elements::Element;
use crate::http::elements::to_wire;

/// A page is stored in parts of at most this weight, or of one element. Even with every byte escaped,
/// such a part fits in a request.
const MAX_PART_WEIGHT: usize = 256 << 10;

/// Also returns the index at which the copy is durable. Without a client, nothing is stored.
pub fn run(
    source: &mut Connection,
    survey: &Survey,
    client: Option<&Client>,
    runtime: &Runtime,
) -> Outcome<(Tally, Option<Index>)> {
    let mut report = Report::new("importing", "not copied", survey);
    let mut writer = client.map(|client| Writer::new(client, runtime));
    let mut copy_all = || {
        for &route in &survey.routes {
            copy_database(source, route, writer.as_mut(), &mut report)?;
        }
        writer.as_mut().map(Writer::finish).transpose()
    };
    match (copy_all(), report.finish()) {
        (Ok(index), tally) => Ok((tally, index)),
        (Err(failure), _) if writer.is_some_and(|it| it.batches.sent) => {
            Err(failure
                .and("some keys may be stored, or partly so, and it is safe to import again"))
        }
        (Err(failure), _) => Err(failure.and("nothing was imported")),
    }
}

fn copy_database(
    source: &mut Connection,
    route: Route,
    mut writer: Option<&mut Writer>,
    report: &mut Report,
) -> Outcome {
    let mut walk = Walk::new(source, route)?;
    while let Some(events) = walk.next()? {
        report.tick();
        for (key, event) in events {
            match &event {
                Event::Read(piece) if piece.page.is_last() => {
                    report.count();
                    if piece.has_field_deadlines {
                        report.flag(route.from, &key, &Problem::FieldDeadlines);
                    }
                }
                Event::Unfit(problem) => report.fail(route.from, &key, problem),
                Event::Read(_) | Event::Vanished => {}
            }
            let Some((writer, database)) = writer.as_mut().zip(route.to) else { continue };
            match event {
                Event::Read(piece) => writer.store(database, key, piece.page, piece.deadline)?,
                Event::Vanished | Event::Unfit(_) => writer.abandon(database, &key)?,
            }
        }
    }
    Ok(())
}

struct Writer<'a> {
    client: &'a Client,
    runtime: &'a Runtime,
    batches: Batches<'a>,
    /// The collections of the current database of which only some pages are stored or queued.
    unfinished: HashSet<Bytes>,
}

impl<'a> Writer<'a> {
    fn new(client: &'a Client, runtime: &'a Runtime) -> Self {
        Self { client, runtime, batches: Batches::new(client), unfinished: HashSet::new() }
    }

    fn store(
        &mut self,
        database: Database,
        key: Bytes,
        page: Page,
        deadline: Option<Instant>,
    ) -> Outcome {
        if page.is_last() {
            self.unfinished.remove(&key);
        }
        let mut add = |value, collection: Option<Part>| {
            // Only the last part has the deadline, or the key could expire while it is imported.
            let is_last = collection.as_ref().is_none_or(|part| !part.more);
            let expiry = deadline.filter(|_| is_last).map(Expiry::At);
            let put = Put { database, key: key.clone(), value, collection, expiry };
            self.batches.add(put, self.runtime)
        };
        match page {
            Page::Value(value) => add(value, None),
            Page::Elements { elements, is_last: false, .. } if elements.is_empty() => Ok(()),
            Page::Elements { kind, mut offset, elements, is_last } => {
                let mut rest = &elements[..];
                loop {
                    let part = rest.split_off(..part_length(rest)).unwrap_or_default();
                    let elements = part.iter().map(to_wire).collect();
                    let more = !(is_last && rest.is_empty());
                    add(Bytes::new(), Some(Part { kind, offset, more, elements }))?;
                    offset += part.len() as u64;
                    if rest.is_empty() {
                        break;
                    }
                }
                self.unfinished.extend((!is_last).then_some(key));
                Ok(())
            }
        }
    }

    /// Removes the pages that a key has so far, if any, lest they pass for the whole collection.
    fn abandon(&mut self, database: Database, key: &Bytes) -> Outcome {
        if self.unfinished.remove(key) {
            self.runtime.block_on(self.batches.flush())?;
            let delete = Txn::new().then(Op::delete(key));
            let client = self.client.clone().with_database(database);
            self.runtime.block_on(client.txn(delete).into_future())?;
        }
        Ok(())
    }

    /// Returns once everything is durable.
    fn finish(&mut self) -> Outcome<Index> {
        self.runtime.block_on(self.batches.flush())?;
        Ok(self.runtime.block_on(self.client.sync())?)
    }
}

/// How many of these elements go into the next part. The first goes whatever its weight.
fn part_length(elements: &[Element]) -> usize {
    let mut weight = 0;
    let overflowing = elements.iter().position(|element| {
        weight += element.weight();
        weight > MAX_PART_WEIGHT
    });
    overflowing.map_or(elements.len(), |at| at.max(1))
}
