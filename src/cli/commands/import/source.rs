//! The text of an export, with a count of its lines and a bound on what the parser can pile up.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use crate::support::text;
use crate::types::MAX_VALUE_BYTES;

const HEAD_BYTES: u64 = 64 << 10;
/// The largest key and value, with every byte escaped.
const MAX_ENTRY_BYTES: usize = 7 * MAX_VALUE_BYTES;

pub struct Source<'a> {
    text: BufReader<Box<dyn Read + 'a>>,
    pub line: usize,
    /// Whoever takes an entry sets this back to zero.
    entry_bytes: &'a Cell<usize>,
}

impl<'a> Source<'a> {
    /// Also returns how the text begins.
    pub fn open(
        input: impl BufRead + 'a,
        entry_bytes: &'a Cell<usize>,
    ) -> io::Result<(Self, Vec<u8>)> {
        let (mut text, mut head) = (text::utf8(input)?, Vec::new());
        text.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
        let text: Box<dyn Read> = Box::new(Cursor::new(head.clone()).chain(text));
        Ok((Self { text: BufReader::new(text), line: 1, entry_bytes }, head))
    }

    /// Skips what may stand between two documents. Returns the byte that follows.
    pub fn skip_blanks(&mut self) -> io::Result<Option<u8>> {
        loop {
            match self.text.fill_buf()?.first() {
                Some(b'\n') => self.line += 1,
                // The last three are a byte-order mark, which joined files have in the middle.
                Some(b' ' | b'\t' | b'\r' | 0xef | 0xbb | 0xbf) => {}
                next => return Ok(next.copied()),
            }
            self.text.consume(1);
        }
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.text.read(buffer)?;
        self.line += buffer[..count].iter().filter(|&&byte| byte == b'\n').count();
        self.entry_bytes.set(self.entry_bytes.get() + count);
        match self.entry_bytes.get() {
            ..=MAX_ENTRY_BYTES => Ok(count),
            _ => Err(io::Error::other(format!("a value may have at most {MAX_VALUE_BYTES} bytes"))),
        }
    }
}
