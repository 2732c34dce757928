//! Cuts commands out of a client's bytes, as arrays of bulk strings or as lines.
//!
//! The crates for this protocol can only parse a frame once it is all in memory, and recurse into
//! nested ones. This judges each length as it arrives.

use bytes::{Buf, Bytes, BytesMut};

use crate::data::canonical_integer;
use crate::types::{MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};

const MAX_LINE_BYTES: usize = 64 << 10;
/// Redis's own limits. A command between ours and these is read past, and the connection goes on.
const MAX_PLAUSIBLE_BULK_BYTES: i64 = 512 << 20;
const MAX_PLAUSIBLE_ARGUMENTS: i64 = i32::MAX as i64;
/// Until a client has authenticated.
const MAX_STRANGERS_BULK_BYTES: i64 = 16 << 10;
const MAX_STRANGERS_ARGUMENTS: i64 = 10;
const BOOKKEEPING_BYTES: usize = 64;
pub const MAX_COMMAND_WEIGHT: usize = MAX_TRANSACTION_BYTES + (2 << 20);

#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    /// Never empty.
    Command(Vec<Bytes>),
    Oversized,
}

/// Nothing after it can be trusted to start a command.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed(pub String);

pub fn weigh(arguments: &[Bytes]) -> usize {
    arguments.iter().map(|it| BOOKKEEPING_BYTES + it.len()).sum()
}

#[derive(Default)]
pub struct Parser {
    arguments: Vec<Bytes>,
    weight: usize,
    missing_arguments: usize,
    /// What is left of the argument whose length has been read.
    bulk: Option<usize>,
    oversized: bool,
}

impl Parser {
    /// Of the unfinished command.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn is_between_commands(&self) -> bool {
        self.missing_arguments == 0
    }

    /// Takes what it can off the front of `input`. `None` asks for more.
    pub fn next(
        &mut self,
        input: &mut BytesMut,
        trusted: bool,
    ) -> Result<Option<Request>, Malformed> {
        while self.missing_arguments == 0 {
            let Some((line, length)) = first_line(input)? else { return Ok(None) };
            let mut words = Vec::new();
            match line.strip_prefix(b"*") {
                Some(count) => self.missing_arguments = argument_count(count, trusted)?,
                None => words = split(line)?,
            }
            input.advance(length);
            if !words.is_empty() {
                return Ok(Some(Request::Command(words)));
            }
        }
        while self.missing_arguments > 0 {
            if !self.take_argument(input, trusted)? {
                return Ok(None);
            }
            self.missing_arguments -= 1;
        }
        let Self { arguments, oversized, .. } = std::mem::take(self);
        Ok(Some(if oversized { Request::Oversized } else { Request::Command(arguments) }))
    }

    fn take_argument(&mut self, input: &mut BytesMut, trusted: bool) -> Result<bool, Malformed> {
        if self.bulk.is_none() {
            let Some((line, line_length)) = first_line(input)? else { return Ok(false) };
            let length = bulk_length(line, trusted)?;
            input.advance(line_length);
            if length > MAX_VALUE_BYTES || self.weight + length > MAX_COMMAND_WEIGHT {
                (self.oversized, self.arguments, self.weight) = (true, Vec::new(), 0);
            }
            self.bulk = Some(length);
        }
        let length = self.bulk.get_or_insert_default();
        if self.oversized {
            let skipped = input.len().min(*length);
            input.advance(skipped);
            *length -= skipped;
        }
        let Some((bytes, end)) = input.get(..*length + 2).map(|it| it.split_at(*length)) else {
            return Ok(false);
        };
        if end != b"\r\n" {
            return Err(Malformed("a bulk string is longer than it said".into()));
        }
        if !self.oversized {
            // A slice would keep the whole buffer alive for as long as the value is cached.
            self.arguments.push(Bytes::copy_from_slice(bytes));
            self.weight += BOOKKEEPING_BYTES + bytes.len();
        }
        input.advance(*length + 2);
        self.bulk = None;
        Ok(true)
    }
}

/// The line without its ending, and its length with it.
fn first_line(input: &[u8]) -> Result<Option<(&[u8], usize)>, Malformed> {
    let Some(end) = input.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') else {
        let too_long = input.len() >= MAX_LINE_BYTES;
        return if too_long { Err(Malformed("too big inline request".into())) } else { Ok(None) };
    };
    let line = &input[..end];
    Ok(Some((line.strip_suffix(b"\r").unwrap_or(line), end + 1)))
}

fn argument_count(digits: &[u8], trusted: bool) -> Result<usize, Malformed> {
    match canonical_integer(digits).filter(|&count| count <= MAX_PLAUSIBLE_ARGUMENTS) {
        None => Err(Malformed("invalid multibulk length".into())),
        Some(count) if !trusted && count > MAX_STRANGERS_ARGUMENTS => {
            Err(Malformed("unauthenticated multibulk length".into()))
        }
        Some(count) => Ok(count.max(0) as usize),
    }
}

fn bulk_length(line: &[u8], trusted: bool) -> Result<usize, Malformed> {
    let Some(digits) = line.strip_prefix(b"$") else {
        let found = line.first().map_or(' ', |&byte| byte.into());
        return Err(Malformed(format!("expected '$', got '{found}'")));
    };
    match canonical_integer(digits).filter(|it| (0..=MAX_PLAUSIBLE_BULK_BYTES).contains(it)) {
        None => Err(Malformed("invalid bulk length".into())),
        Some(length) if !trusted && length > MAX_STRANGERS_BULK_BYTES => {
            Err(Malformed("unauthenticated bulk length".into()))
        }
        Some(length) => Ok(length as usize),
    }
}

/// The words of an inline command, quoted as redis-cli takes them.
fn split(mut line: &[u8]) -> Result<Vec<Bytes>, Malformed> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(words);
        }
        let ends = |byte: &u8| byte.is_ascii_whitespace() || b"\"'".contains(byte);
        let (bare, rest) = line.split_at(line.iter().position(ends).unwrap_or(line.len()));
        let mut word = bare.to_vec();
        line = match rest {
            [quote @ (b'"' | b'\''), quoted @ ..] => unquote(*quote, quoted, &mut word)
                .ok_or_else(|| Malformed("unbalanced quotes in request".into()))?,
            _ => rest,
        };
        words.push(word.into());
    }
}

/// Returns what follows the closing quote, which must end the word.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |high: u8, low: u8| {
        Some(char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?)
    };
    loop {
        let (byte, length) = match (quote, text) {
            (_, []) => return None,
            (b'"', &[b'\\', b'x', high, low, ..]) if let Some(byte) = hex(high, low) => {
                (byte as u8, 4)
            }
            (b'"', &[b'\\', escaped, ..]) => {
                let named = b"nrtba".iter().position(|&name| name == escaped);
                (named.map_or(escaped, |at| b"\n\r\t\x08\x07"[at]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (quote, 2),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest.first().is_none_or(u8::is_ascii_whitespace).then_some(rest);
            }
            (_, &[byte, ..]) => (byte, 1),
        };
        word.push(byte);
        text = &text[length..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Also returns the most that was ever held.
    fn parse(bytes: &[u8], piece: usize) -> (Vec<Request>, usize) {
        let (mut parser, mut input, mut requests, mut held) =
            (Parser::default(), BytesMut::new(), Vec::new(), 0);
        for piece in bytes.chunks(piece) {
            input.extend(piece);
            requests.extend(std::iter::from_fn(|| parser.next(&mut input, true).unwrap()));
            held = held.max(input.len() + parser.weight());
        }
        (requests, held)
    }

    fn command(words: &[&'static str]) -> Request {
        Request::Command(words.iter().map(|&word| word.into()).collect())
    }

    #[test]
    fn commands_read_the_same_in_pieces_of_any_size() {
        let bytes =
            b"*2\r\n$1\r\na\r\n$2\r\n\r\n\r\n\r\n*0\r\n b  c\"\\x41\\n\" '\\''\n*1\r\n$0\r\n\r\n";
        for piece in 1..=bytes.len() {
            let expected = [command(&["a", "\r\n"]), command(&["b", "cA\n", "'"]), command(&[""])];
            assert_eq!(parse(bytes, piece).0, expected);
        }
    }

    #[test]
    fn an_oversized_command_is_read_past_without_being_held() {
        let length = MAX_VALUE_BYTES + 1;
        let head = format!("*3\r\n$1\r\na\r\n${length}\r\n");
        let bytes = [head.as_bytes(), &vec![b'*'; length], b"\r\n$1\r\nb\r\nPING\r\n"].concat();
        let (requests, held) = parse(&bytes, 1000);
        assert_eq!(requests, [Request::Oversized, command(&["PING"])]);
        assert!(held < 1000, "{held}");
    }
}
