//! Reads a journal back, and tells damage from a torn tail. It changes no file.
//!
//! A power cut can tear only the one group whose fsync had not returned, and may leave any of that
//! group's sectors unwritten. So bytes that are invalid or missing are damage if either of two
//! witnesses shows that their fsync did return:
//!
//! - a valid record of a later group, since a group is written only once the last is synced;
//! - the mark in `SYNCED`, which also speaks for the last group and for whole files.

use std::ops::Range;
use std::path::Path;

use super::frame::{Frame, Framing};
use super::mark::Mark;
use super::segment::{self, Head};
use super::{Extent, Place};
use crate::store::findings::Findings;
use crate::store::{Error, files};

/// How a journal ends.
pub struct Ending {
    pub(super) mark: Mark,
    /// Just past the last record that counts.
    pub(super) end: Place,
    /// Whether a part of an unsynced group lies beyond `end`.
    pub torn: bool,
    /// Whether synced records may have followed `end`. Only a salvage gets this far if so.
    pub cut_short: bool,
}

/// Visits the records in order. The summary at the head of each segment is one of them.
pub fn scan(
    journal: &Path,
    findings: &mut Findings,
    mut visit: impl FnMut(Extent, &[u8]) -> Result<(), Error>,
) -> Result<Ending, Error> {
    scan_with_gaps(journal, findings, |extent, body, _| visit(extent, body))
}

/// Also tells `visit` whether records are lost just before this one, which only a salvage allows.
pub fn scan_with_gaps(
    journal: &Path,
    findings: &mut Findings,
    mut visit: impl FnMut(Extent, &[u8], bool) -> Result<(), Error>,
) -> Result<Ending, Error> {
    let numbers = segment::numbers(journal)?;
    let read = |number, findings: &mut Findings| {
        files::read_around_damage(&segment::path(journal, number), findings)
    };
    // Damage is reported once, when the records are visited.
    let peek = |number| read(number, &mut Findings::salvaging()).ok();
    let found_mark = findings.tolerate(Mark::read(journal))?;
    let mark = found_mark.or_else(|| {
        let salt = numbers.iter().find_map(|&it| Head::salt_of(it, &peek(it)?))?;
        Some(Mark { salt, synced: Place::default() })
    });
    let (Some(mark), Some(&first)) = (mark, numbers.first()) else {
        return Err(Error::damaged(journal, "its segments are missing"));
    };
    let framing = |segment| Framing { salt: mark.salt, segment };
    let last_group = numbers.iter().rev().find_map(|&segment| {
        let offset = framing(segment).frames(&peek(segment)?).last()?.group_start;
        Some(Place { segment, offset })
    });
    let Some(last_group) = last_group else {
        return Err(Error::damaged(journal, "it has no valid record"));
    };

    let start = Place { segment: first, offset: 0 };
    let (mut end, mut torn) = (start, false);
    // Whether an invalid record follows the last valid one of the segment before.
    let mut previous_ends_badly = false;
    // Of the spare segments, only the first can have been written to.
    for &number in numbers.iter().take_while(|&&it| it <= last_group.segment + 1) {
        let bytes = read(number, findings);
        let bytes = findings.tolerate(bytes)?.unwrap_or_default();
        for frame in framing(number).frames(&bytes) {
            let head = Head::parse(frame.body).filter(|_| frame.extent.start == 0);
            let place = Place { segment: number, offset: frame.extent.start };
            let follows =
                |head: &Head| end.segment + 1 == number && end.offset == head.previous_end;
            let after_gap = place != end && !head.as_ref().is_some_and(follows);
            if after_gap {
                // A segment is begun only once all of the one before is synced.
                let left_behind = end.segment < number && previous_ends_badly;
                let unsynced = found_mark.is_some() && mark.synced <= end && !left_behind;
                if unsynced && gap_is_within(last_group, end, number, &frame) {
                    break;
                }
                findings.note(gap(journal, end, place))?;
            }
            let Range { start, end: offset } = frame.extent;
            let body = head.map_or(frame.body, |head| head.summary);
            let extent = Extent { segment: number, bytes: start..offset };
            findings.tolerate(visit(extent, body, after_gap))?;
            end = Place { segment: number, offset };
        }
        let from = if end.segment == number { end.offset as usize } else { 0 };
        previous_ends_badly = framing(number).find_tag(&bytes, from).is_some();
        torn |= previous_ends_badly && number >= last_group.segment;
    }

    let lost = end < mark.synced || end == start;
    if lost {
        findings.note(gap(journal, end, mark.synced))?;
    }
    Ok(Ending { mark, end, torn: torn && !lost, cut_short: lost || found_mark.is_none() })
}

/// Whether all that is missing between `end` and a valid `frame` belongs to the last group.
fn gap_is_within(last_group: Place, end: Place, segment: u64, frame: &Frame) -> bool {
    let opens_the_segment = last_group.offset == 0 && end.segment + 1 == segment;
    last_group == Place { segment, offset: frame.group_start }
        && (last_group <= end || opens_the_segment && frame.extent.start > 0)
}

fn gap(journal: &Path, from: Place, to: Place) -> Error {
    Error::damaged(journal, format_args!("records that were synced are lost, from {from} to {to}"))
}
