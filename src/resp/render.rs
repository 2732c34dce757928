//! Spells replies in each version of the protocol. A long reply is spelt a piece at a time, so that
//! it is never in memory twice.

use std::fmt::{Display, Write};

use bytes::{Buf, Bytes};

use super::outgoing::Outgoing;
use crate::data::Reply;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Two = 2,
    Three = 3,
}

/// What is left to spell of one reply.
pub struct Renderer {
    version: Version,
    first: Option<Reply>,
    /// The items that remain of each aggregate that has been begun, the innermost last.
    open: Vec<Box<dyn Iterator<Item = Reply> + Send + Sync>>,
}

impl Renderer {
    pub fn new(reply: Reply, version: Version) -> Self {
        Self { version, first: Some(reply), open: Vec::new() }
    }

    /// Adds about `bytes` to the output, or less if the reply ends. Returns whether it has.
    pub fn write(&mut self, output: &mut Outgoing, bytes: usize) -> bool {
        let end = output.remaining().saturating_add(bytes);
        while output.remaining() < end {
            match self.first.take().or_else(|| self.open.last_mut()?.next()) {
                Some(reply) => self.begin(reply, output),
                None if self.open.pop().is_none() => return true,
                None => {}
            }
        }
        false
    }

    fn begin(&mut self, reply: Reply, output: &mut Outgoing) {
        use Version::{Three, Two};
        let flat = |pairs: Vec<(Reply, Reply)>| pairs.into_iter().flat_map(<[_; 2]>::from);
        let nested = |pairs: Vec<(Reply, Reply)>| {
            pairs.into_iter().map(|it| Reply::array(<[_; 2]>::from(it)))
        };
        match (reply, self.version) {
            (Reply::Status(text), _) => plain_line(output, b'+', text.as_bytes()),
            (Reply::Error(text), _) => plain_line(output, b'-', text.as_bytes()),
            (Reply::Integer(number), _) => number_line(output, ':', number),
            (Reply::Bulk(bytes), _) => bulk(output, '$', bytes),
            (Reply::Text(text) | Reply::Decimal(text), Two) => bulk(output, '$', text),
            (Reply::Text(text), Three) => bulk(output, '=', format!("txt:{text}")),
            (Reply::Decimal(text), Three) => line(output, ',', text),
            (Reply::Double(number), Two) => bulk(output, '$', number.to_string()),
            (Reply::Double(number), Three) => line(output, ',', number),
            (Reply::Boolean(truth), Two) => line(output, ':', u8::from(truth)),
            (Reply::Boolean(truth), Three) => line(output, '#', if truth { 't' } else { 'f' }),
            (Reply::BigNumber(digits), Two) => bulk(output, '$', digits),
            (Reply::BigNumber(digits), Three) => line(output, '(', digits),
            (Reply::Verbatim(_, text), Two) => bulk(output, '$', text),
            (Reply::Verbatim(format, text), Three) => {
                bulk(output, '=', [&format[..], b":", &text].concat());
            }
            (Reply::Null, Two) => output.push_copy(b"$-1\r\n"),
            (Reply::NullArray | Reply::NotYet(_), Two) => output.push_copy(b"*-1\r\n"),
            (Reply::Null | Reply::NullArray | Reply::NotYet(_), Three) => {
                output.push_copy(b"_\r\n")
            }
            (Reply::Set(items), Three) => self.open(output, '~', items.len(), items.into_iter()),
            (Reply::Push(items), Three) => self.open(output, '>', items.len(), items.into_iter()),
            (Reply::Array(items) | Reply::Set(items) | Reply::Push(items), _) => {
                self.open(output, '*', items.len(), items.into_iter())
            }
            (Reply::Map(pairs) | Reply::Keyed(pairs), Three) => {
                self.open(output, '%', pairs.len(), flat(pairs))
            }
            (Reply::Map(pairs) | Reply::Pairs(pairs), Two) => {
                self.open(output, '*', 2 * pairs.len(), flat(pairs))
            }
            (Reply::Pairs(pairs), Three) | (Reply::Keyed(pairs), Two) => {
                self.open(output, '*', pairs.len(), nested(pairs));
            }
        }
    }

    fn open(
        &mut self,
        output: &mut Outgoing,
        mark: char,
        count: usize,
        items: impl Iterator<Item = Reply> + Send + Sync + 'static,
    ) {
        number_line(output, mark, count);
        self.open.push(Box::new(items));
    }
}

fn plain_line(output: &mut Outgoing, mark: u8, text: &[u8]) {
    [&[mark], text, b"\r\n"].iter().for_each(|bytes| output.push_copy(bytes));
}

fn line(output: &mut Outgoing, mark: char, text: impl Display) {
    write!(output, "{mark}{text}\r\n").expect("the buffer grows to fit");
}

/// Nearly every reply has one, and [`line`] takes several times as long.
fn number_line(output: &mut Outgoing, mark: char, number: impl itoa::Integer) {
    plain_line(output, mark as u8, itoa::Buffer::new().format(number).as_bytes());
}

fn bulk(output: &mut Outgoing, mark: char, bytes: impl Into<Bytes>) {
    let bytes = bytes.into();
    number_line(output, mark, bytes.len());
    output.push(bytes);
    output.push_copy(b"\r\n");
}
