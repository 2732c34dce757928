//! Text as editors and shells save it: with a byte-order mark, in UTF-16, or with any line ends.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

/// Reads a file of settings, and turns CRLF and CR into LF. The error never quotes the file.
pub fn read_file(path: &Path, max_bytes: u64) -> Result<String, String> {
    let read = || io::read_to_string(utf8(BufReader::new(File::open(path)?))?.take(max_bytes + 1));
    let text = read().map_err(|error| format!("cannot read {path:?}: {error}"))?;
    match text.len() as u64 > max_bytes {
        true => Err(format!("{path:?} is over {max_bytes} bytes; is it the right file?")),
        false => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
    }
}

/// Turns `source` into UTF-8 without a mark. UTF-16 needs none either, if it starts in ASCII.
pub fn utf8<'a>(mut source: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    let (mark, unit): (_, Option<Unit>) = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [_, 0, 0, 0] | [0, 0, 0, _] => {
            return Err(invalid("this is not text in UTF-8 or UTF-16"));
        }
        [0xef, 0xbb, 0xbf, ..] => (3, None),
        [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
        [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
        [_, 0, ..] => (0, Some(u16::from_le_bytes)),
        [0, _, ..] => (0, Some(u16::from_be_bytes)),
        _ => (0, None),
    };
    let source = Cursor::new(start.split_off(mark)).chain(source);
    Ok(match unit {
        Some(unit) => Box::new(Utf16 { source, unit, decoded: Cursor::default(), line: 1 }),
        None => Box::new(source),
    })
}

type Unit = fn([u8; 2]) -> u16;

fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.into())
}

/// Refuses what is malformed. The usual decoders replace it, which would change a value silently.
struct Utf16<R> {
    source: R,
    unit: Unit,
    decoded: Cursor<String>,
    line: usize,
}

impl<R: Read> Utf16<R> {
    fn refill(&mut self) -> io::Result<()> {
        let mut bytes = Vec::new();
        self.source.by_ref().take(8 << 10).read_to_end(&mut bytes)?;
        if bytes.last_chunk().is_some_and(|&last| (0xd800..0xdc00).contains(&(self.unit)(last))) {
            self.source.by_ref().take(2).read_to_end(&mut bytes)?;
        }
        let (units, odd_byte) = bytes.as_chunks();
        let broken = |line| invalid(format!("line {line} is not valid UTF-16"));
        let mut text = String::new();
        for character in char::decode_utf16(units.iter().map(|&it| (self.unit)(it))) {
            let character = character.map_err(|_| broken(self.line))?;
            self.line += usize::from(character == '\n');
            text.push(character);
        }
        self.decoded = Cursor::new(text);
        if odd_byte.is_empty() { Ok(()) } else { Err(broken(self.line)) }
    }
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.fill_buf()?.is_empty() {
            self.refill()?;
        }
        self.decoded.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> io::Result<String> {
        io::read_to_string(utf8(bytes)?)
    }

    #[test]
    fn every_spelling_gives_the_same_text() {
        // An odd period, so that some pair of surrogates straddles the end of a buffer.
        let text = "{é😀\n".repeat(5000);
        for source in [text.clone(), format!("\u{feff}{text}")] {
            assert_eq!(decode(source.as_bytes()).unwrap(), text);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<_> = source.encode_utf16().flat_map(order).collect();
                assert_eq!(decode(&bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn broken_utf_16_is_refused_by_line() {
        for bytes in [&b"{\0\n\0\0\xd8}\0"[..], b"{\0\n\0}"] {
            assert_eq!(decode(bytes).unwrap_err().to_string(), "line 2 is not valid UTF-16");
        }
    }
}
