//! LCS: the longest common subsequence of two strings.

use bytes::Bytes;

use super::arguments::{integer, lowercase};
use super::{Error, Outcome};
use crate::data::{Miss, Reply, View, is_string, refuse};

const CELLS_PER_STEP: usize = 256;

/// Bytes of the subsequence that are side by side in both strings.
struct Match {
    starts: [usize; 2],
    length: usize,
}

/// The last comes first.
fn matches(view: &mut View, one: &[u8], other: &[u8]) -> Result<Vec<Match>, Miss> {
    let (width, cells) = (other.len() + 1, (one.len() + 1) * (other.len() + 1));
    view.hold(cells * size_of::<u32>())?;
    view.spend(cells / CELLS_PER_STEP)?;
    // The length of the answer for the first `row` bytes of one and the first `column` of the other.
    let (mut lengths, at) = (vec![0_u32; cells], |row: usize, column: usize| row * width + column);
    for (row, byte) in one.iter().enumerate() {
        for (column, other_byte) in other.iter().enumerate() {
            lengths[at(row + 1, column + 1)] = match byte == other_byte {
                true => lengths[at(row, column)] + 1,
                false => lengths[at(row, column + 1)].max(lengths[at(row + 1, column)]),
            };
        }
    }
    let (mut row, mut column, mut matches) = (one.len(), other.len(), Vec::<Match>::new());
    while row > 0 && column > 0 {
        if one[row - 1] == other[column - 1] {
            let joined = matches.pop_if(|last| last.starts == [row, column]);
            (row, column) = (row - 1, column - 1);
            matches.push(Match {
                starts: [row, column],
                length: 1 + joined.map_or(0, |it| it.length),
            });
        } else if lengths[at(row - 1, column)] > lengths[at(row, column - 1)] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    Ok(matches)
}

fn string(view: &mut View, name: &Bytes) -> Result<Bytes, Error> {
    match view.find(name)? {
        Some((_, stored)) if !is_string(&stored) => {
            refuse("ERR The specified keys must contain string values")
        }
        found => Ok(found.map(|(_, stored)| stored.value).unwrap_or_default()),
    }
}

pub fn lcs(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (one, other) = (string(view, &arguments[0])?, string(view, &arguments[1])?);
    let (mut wants_length, mut wants_places, mut with_lengths, mut least) =
        (false, false, false, 0);
    let mut options = arguments[2..].iter();
    while let Some(option) = options.next() {
        match &*lowercase(option) {
            "len" => wants_length = true,
            "idx" => wants_places = true,
            "withmatchlen" => with_lengths = true,
            "minmatchlen" => least = integer(options.next().ok_or_else(Reply::syntax_error)?)?,
            _ => return Err(Reply::syntax_error().into()),
        }
    }
    if wants_length && wants_places {
        return refuse("ERR If you want both the length and indexes, please just use IDX.");
    }
    let matches = matches(view, &one, &other)?;
    let length = Reply::count(matches.iter().map(|it| it.length).sum::<usize>());
    if wants_length {
        return Ok(length);
    } else if !wants_places {
        let pieces = matches.iter().rev().flat_map(|it| &one[it.starts[0]..][..it.length]);
        return Ok(Reply::Bulk(pieces.copied().collect()));
    }
    let show = |Match { starts, length }| {
        let places =
            starts.map(|start| Reply::array([start, start + length - 1].map(Reply::count)));
        Reply::array(places.into_iter().chain(with_lengths.then(|| Reply::count(length))))
    };
    let shown = matches.into_iter().filter(|it| it.length as i64 >= least).map(show);
    Ok(Reply::fields([("matches", Reply::array(shown)), ("len", length)]))
}
