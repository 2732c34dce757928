//! BITFIELD, which takes a string for integers of any width, at any bit.

use bytes::Bytes;

use super::arguments::{integer, lowercase};
use super::bits::{bit, edit, offset, set_bit};
use super::strings::text;
use super::{Class, Outcome};
use crate::data::edits::EditError;
use crate::data::{Reply, View, canonical_integer, refuse};
use crate::types::MAX_VALUE_BYTES;

#[derive(Clone, Copy)]
struct Field {
    offset: u64,
    width: u32,
    is_signed: bool,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Increment(i64, Overflow),
}

impl Field {
    fn parse(kind: &[u8], position: &[u8]) -> Result<Self, Reply> {
        let (is_signed, width) = match kind
            .split_first()
            .map(|(sign, it)| (sign, canonical_integer(it)))
        {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(Reply::error(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported \
                     but i64 is.",
                ));
            }
        };
        Ok(Self { offset: offset(position, Some(width))?, width, is_signed })
    }

    fn end(self) -> u64 {
        self.offset + u64::from(self.width)
    }

    fn least(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(self, number: i128) -> i128 {
        (number - self.least()).rem_euclid(1 << self.width) + self.least()
    }

    fn read(self, bytes: &[u8]) -> i128 {
        self.wrap(
            (self.offset..self.end())
                .fold(0, |number, at| number << 1 | i128::from(bit(bytes, at))),
        )
    }

    /// Returns what was written, if anything was.
    fn write(self, bytes: &mut [u8], number: i128, overflow: Overflow) -> Option<i128> {
        let fitted = match overflow {
            Overflow::Wrap => self.wrap(number),
            Overflow::Saturate => number.clamp(self.least(), self.least() + (1 << self.width) - 1),
            Overflow::Fail => Some(number).filter(|&number| self.wrap(number) == number)?,
        };
        for at in self.offset..self.end() {
            set_bit(bytes, at, fitted >> (self.end() - 1 - at) & 1 == 1);
        }
        Some(fitted)
    }

    fn run(self, bytes: &mut [u8], action: Action) -> Option<i128> {
        let old = self.read(bytes);
        match action {
            Action::Get => Some(old),
            Action::Increment(by, overflow) => self.write(bytes, old + i128::from(by), overflow),
            Action::Set(new, overflow) => {
                // As in Redis, a negative number is too large for an unsigned field, not too small.
                let new = if self.is_signed { new.into() } else { (new as u64).into() };
                self.write(bytes, new, overflow).map(|_| old)
            }
        }
    }
}

fn parse(mut arguments: &[Bytes]) -> Result<Vec<(Field, Action)>, Reply> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let [word, rest @ ..] = arguments {
        arguments = match (&*lowercase(word), rest) {
            ("get", [kind, at, rest @ ..]) => {
                steps.push((Field::parse(kind, at)?, Action::Get));
                rest
            }
            (word @ ("set" | "incrby"), [kind, at, number, rest @ ..]) => {
                let action = if word == "set" { Action::Set } else { Action::Increment };
                steps.push((Field::parse(kind, at)?, action(integer(number)?, overflow)));
                rest
            }
            ("overflow", [how, rest @ ..]) => {
                overflow = match &*lowercase(how) {
                    "wrap" => Overflow::Wrap,
                    "sat" => Overflow::Saturate,
                    "fail" => Overflow::Fail,
                    _ => return Err(Reply::error("ERR Invalid OVERFLOW type specified")),
                };
                rest
            }
            _ => return Err(Reply::syntax_error()),
        };
    }
    Ok(steps)
}

/// The length that the writes need. `None` if there are none.
fn length_written(steps: &[(Field, Action)]) -> Option<usize> {
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| field.end().div_ceil(8) as usize).max()
}

pub fn class_of_bitfield(arguments: &[Bytes]) -> Class {
    let writes =
        |word: &Bytes| [&b"set"[..], b"incrby"].iter().any(|it| word.eq_ignore_ascii_case(it));
    if arguments[1..].iter().any(writes) { Class::Revealing } else { Class::Read }
}

pub fn bitfield(view: &mut View, arguments: &[Bytes], may_write: bool) -> Outcome {
    view.spend(arguments.len())?;
    let steps = parse(&arguments[1..])?;
    let reply = |number: Option<i128>| number.map_or(Reply::Null, |it| Reply::Integer(it as i64));
    match length_written(&steps) {
        None => {
            let bytes = text(view, &arguments[0])?;
            Ok(Reply::array(steps.iter().map(|(field, _)| reply(Some(field.read(&bytes))))))
        }
        Some(_) if !may_write => refuse("ERR BITFIELD_RO only supports the GET subcommand"),
        Some(length) if length > MAX_VALUE_BYTES => Err(EditError::TooLong.into()),
        Some(length) => edit(view, &arguments[0], length, |bytes| {
            Reply::array(steps.iter().map(|&(field, action)| reply(field.run(bytes, action))))
        }),
    }
}
