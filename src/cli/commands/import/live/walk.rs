//! Reads every key of one database of the source, in pipelined rounds of bounded size.
//!
//! `SCAN` gives some keys, and two pipelines give their types and their lengths. Each round then
//! fetches the next page of as many of those keys as fit. `SCAN` can give a key twice while the
//! source's table shrinks. It is then read twice, which does no harm.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use itertools::Itertools;
use redis::{Cmd, cmd};

use super::connection::Connection;
use super::field_deadlines;
use super::pace::{Pace, TARGET_BYTES};
use super::reading::{Page, Reading, Setback};
use super::reply::{self, Fault, Reply};
use super::report::Problem;
use super::survey::Route;
use crate::cli::commands::Outcome;
use crate::types::{Key, Kind};

/// How often a key may be replaced under the reader before it is given up.
const MAX_RESTARTS: u8 = 3;
/// What `PTTL` answers for a missing key.
const NO_SUCH_KEY: i64 = -2;

/// What has been learnt of a key. The events of one key come in order, between those of others.
pub enum Event {
    /// A page at offset 0 makes void any earlier ones of the key.
    Read(Piece),
    /// The key has expired or was deleted, perhaps after some of its pages were read.
    Vanished,
    /// The key cannot be copied, though some of its pages may have been read.
    Unfit(Problem),
}

pub struct Piece {
    pub page: Page,
    /// The key's deadline, on this machine's clock. The source's clock plays no part.
    pub deadline: Option<Instant>,
    /// Whether this page, or an earlier one, has a hash's field with a deadline of its own.
    pub has_field_deadlines: bool,
}

pub struct Walk<'s, 'a> {
    source: &'s mut Connection<'a>,
    route: Route,
    /// For the next `SCAN`, or `None` after the last.
    cursor: Option<u64>,
    scan_pace: Pace,
    round_pace: Pace,
    /// Keys whose type is yet to be asked, each with its number of restarts.
    unknown: Vec<(Bytes, u8)>,
    readings: VecDeque<Reading>,
    events: Vec<(Bytes, Event)>,
    asks_for_field_deadlines: bool,
}

impl<'s, 'a> Walk<'s, 'a> {
    pub fn new(source: &'s mut Connection<'a>, route: Route) -> Outcome<Self> {
        source.select(route.from)?;
        Ok(Self {
            asks_for_field_deadlines: field_deadlines::are_supported(source)?,
            source,
            route,
            cursor: Some(0),
            scan_pace: Pace::FIRST,
            round_pace: Pace::FIRST,
            unknown: Vec::new(),
            readings: VecDeque::new(),
            events: Vec::new(),
        })
    }

    /// The next events, each with its key. `None` at the end of the database.
    pub fn next(&mut self) -> Outcome<Option<Vec<(Bytes, Event)>>> {
        while self.events.is_empty() {
            if !self.unknown.is_empty() {
                self.identify()?;
            } else if !self.readings.is_empty() {
                self.read_round()?;
            } else if let Some(cursor) = self.cursor {
                self.scan(cursor)?;
            } else {
                return Ok(None);
            }
        }
        Ok(Some(std::mem::take(&mut self.events)))
    }

    fn scan(&mut self, cursor: u64) -> Outcome {
        let command = cmd("SCAN").arg(cursor).arg("COUNT").arg(self.scan_pace.items).take();
        let page = self.source.call(command)?.and_then(|value| {
            let [cursor, keys] = reply::tuple(value)?;
            Ok((reply::number(cursor)?, reply::each(keys, reply::bytes)?))
        });
        let (cursor, mut keys) = match page {
            Ok(page) => page,
            Err(Fault::TooLarge) if self.scan_pace.back_off() => return Ok(()),
            Err(fault) => {
                return Err(self
                    .source
                    .dialer
                    .unusable(format_args!("cannot be scanned: {fault}")));
            }
        };
        self.cursor = Some(cursor).filter(|&it| it != 0);
        self.scan_pace.learn(keys.len(), self.source.received_bytes);
        // Two readings of one key at a time would mix their pages.
        keys.sort_unstable();
        keys.dedup();
        for key in keys {
            match (self.route.to, Key::try_from(key.clone())) {
                (None, _) => self.events.push((key, Event::Unfit(Problem::NoSuchDatabase))),
                (_, Err(error)) => {
                    self.events.push((key, Event::Unfit(Problem::InvalidKey(error))))
                }
                _ => self.unknown.push((key, 0)),
            }
        }
        Ok(())
    }

    /// Asks for the types and lengths of the unknown keys, and begins to read them.
    fn identify(&mut self) -> Outcome {
        let keys = std::mem::take(&mut self.unknown);
        let commands: Vec<_> = keys.iter().map(|(key, _)| on_key("TYPE", key)).collect();
        let (mut typed, mut lengths) = (Vec::new(), Vec::new());
        for ((key, restarts), reply) in keys.into_iter().zip(self.source.pipeline(&commands)?) {
            match kind(reply) {
                Ok(Some(kind)) => {
                    lengths.push(Reading::length_command(&key, kind));
                    typed.push((key, kind, restarts));
                }
                Ok(None) => self.events.push((key, Event::Vanished)),
                Err(setback) => self.handle(setback, key, restarts),
            }
        }
        for ((key, kind, restarts), reply) in typed.into_iter().zip(self.source.pipeline(&lengths)?)
        {
            let length = reply.and_then(reply::number).map_err(Setback::from);
            match length.and_then(|length| Reading::new(key.clone(), kind, length, restarts)) {
                Ok(reading) => self.readings.push_back(reading),
                Err(setback) => self.handle(setback, key, restarts),
            }
        }
        Ok(())
    }

    /// Takes readings from the front of the queue while their pages fit in a round, and at least one.
    /// Also returns how many items those pages should have.
    fn next_round(&mut self) -> (Vec<Reading>, usize) {
        let (mut count, mut items, mut bytes) = (0, 0, 0);
        for (more_items, more_bytes) in self.readings.iter().map(Reading::expected_size) {
            let fits =
                items + more_items <= self.round_pace.items && bytes + more_bytes <= TARGET_BYTES;
            if count > 0 && !fits {
                break;
            }
            (count, items, bytes) = (count + 1, items + more_items, bytes + more_bytes);
        }
        (self.readings.drain(..count).collect(), items)
    }

    fn read_round(&mut self) -> Outcome {
        let (round, items) = self.next_round();
        let is_alone = round.len() == 1;
        let commands: Vec<_> =
            round.iter().flat_map(|it| [it.command(), on_key("PTTL", &it.key)]).collect();
        let replies = self.source.pipeline(&commands)?;
        let now = Instant::now();
        if matches!(replies.last(), Some(Err(Fault::TooLarge))) {
            self.round_pace.back_off();
        } else {
            self.round_pace.learn(items, self.source.received_bytes);
        }

        let mut pieces = Vec::new();
        for (mut reading, (page, ttl)) in round.into_iter().zip(replies.into_iter().tuples()) {
            let piece = ttl.and_then(reply::number).map_err(Setback::from).and_then(|ttl: i64| {
                let page = if ttl == NO_SUCH_KEY { return Err(Setback::Replaced) } else { page? };
                let deadline = ttl.try_into().ok().map(|ttl| now + Duration::from_millis(ttl));
                Ok((reading.advance(page)?, deadline))
            });
            match piece {
                Ok((page, deadline)) => pieces.push((reading, page, deadline)),
                // The next round has only one key. If that is too much, it has only one element.
                Err(Setback::Fault(Fault::TooLarge)) if !is_alone || reading.pace.back_off() => {
                    self.readings.push_front(reading);
                }
                Err(setback) => self.handle(setback, reading.key, reading.restarts),
            }
        }

        if self.asks_for_field_deadlines {
            let pages = pieces.iter_mut().map(|(reading, page, _)| (reading, &*page));
            self.asks_for_field_deadlines = field_deadlines::look_for(self.source, pages)?;
        }
        for (reading, page, deadline) in pieces {
            let (key, has_field_deadlines) = (reading.key.clone(), reading.has_field_deadlines);
            if !page.is_last() {
                self.readings.push_front(reading);
            }
            self.events.push((key, Event::Read(Piece { page, deadline, has_field_deadlines })));
        }
        Ok(())
    }

    /// Has a key that was replaced read again, and gives up any other.
    fn handle(&mut self, setback: Setback, key: Bytes, restarts: u8) {
        let problem = match setback {
            Setback::Replaced if restarts < MAX_RESTARTS => {
                return self.unknown.push((key, restarts + 1));
            }
            Setback::Replaced => Problem::KeepsChanging,
            Setback::Fault(Fault::TooLarge) => Problem::ElementTooLarge,
            Setback::Fault(fault) => Problem::Unreadable(fault),
            Setback::Unfit(problem) => problem,
        };
        self.events.push((key, Event::Unfit(problem)));
    }
}

pub fn on_key(name: &str, key: &[u8]) -> Cmd {
    cmd(name).arg(key).take()
}

/// The type in a reply to `TYPE`, or `None` if there is no such key.
fn kind(reply: Reply) -> Result<Option<Kind>, Setback> {
    let name = reply::bytes(reply?)?;
    match Kind::ALL.into_iter().find(|kind| name == kind.name()) {
        None if name != "none" => Err(Setback::Unfit(Problem::UnknownType(name))),
        kind => Ok(kind),
    }
}
