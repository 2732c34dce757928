//! `cjson.decode`: a recursive parser that builds Lua values from tokens.

use mlua::{Error, Lua, Result, Value};

use super::Settings;
use super::scan::{Scanner, Token};
use crate::script::libraries::MAX_NESTING;
use crate::script::{MAX_COPIED_BYTES, native, watchdog};

pub fn decode(lua: &Lua, text: &[u8], settings: Settings) -> Result<Value> {
    if text.len() > MAX_COPIED_BYTES {
        return Err(native::too_large());
    }
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let scanner = Scanner::new(text, settings.decode_invalid_numbers);
    let mut parser = Parser { lua, scanner, max_depth: settings.decode_max_depth.min(MAX_NESTING) };
    let first = parser.scanner.next_token();
    let value = parser.value(first, 0)?;
    match parser.scanner.next_token() {
        Token::End => Ok(value),
        other => Err(parser.unexpected(&other, "the end")),
    }
}

struct Parser<'a> {
    lua: &'a Lua,
    scanner: Scanner<'a>,
    max_depth: usize,
}

impl Parser<'_> {
    /// Parses the value that starts with `first`.
    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        watchdog::check(self.lua)?;
        match first {
            Token::Null => Ok(Value::NULL),
            Token::Boolean(flag) => Ok(Value::Boolean(flag)),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::String(bytes) => self.lua.create_string(bytes).map(Value::String),
            Token::ArrayBegin | Token::ObjectBegin if depth >= self.max_depth => {
                Err(Error::runtime(format!(
                    "Found too many nested data structures ({}) at character {}",
                    depth + 1,
                    self.scanner.position()
                )))
            }
            Token::ArrayBegin => self.array(depth + 1),
            Token::ObjectBegin => self.object(depth + 1),
            other => Err(self.unexpected(&other, "value")),
        }
    }

    fn array(&mut self, depth: usize) -> Result<Value> {
        let table = self.lua.create_table()?;
        let mut token = self.scanner.next_token();
        if token != Token::ArrayEnd {
            for index in 1.. {
                table.raw_seti(index, self.value(token, depth)?)?;
                token = match self.scanner.next_token() {
                    Token::Comma => self.scanner.next_token(),
                    Token::ArrayEnd => break,
                    other => return Err(self.unexpected(&other, "comma or array end")),
                };
            }
        }
        Ok(Value::Table(table))
    }

    fn object(&mut self, depth: usize) -> Result<Value> {
        let table = self.lua.create_table()?;
        let mut token = self.scanner.next_token();
        if token != Token::ObjectEnd {
            loop {
                let Token::String(key) = token else {
                    return Err(self.unexpected(&token, "object key string"));
                };
                let first = match self.scanner.next_token() {
                    Token::Colon => self.scanner.next_token(),
                    other => return Err(self.unexpected(&other, "colon")),
                };
                table.raw_set(self.lua.create_string(key)?, self.value(first, depth)?)?;
                token = match self.scanner.next_token() {
                    Token::Comma => self.scanner.next_token(),
                    Token::ObjectEnd => break,
                    other => return Err(self.unexpected(&other, "comma or object end")),
                };
            }
        }
        Ok(Value::Table(table))
    }

    /// The error for the token that was scanned last.
    fn unexpected(&self, token: &Token, expected: &str) -> Error {
        let (found, position) = (token.name(), self.scanner.position());
        Error::runtime(format!("Expected {expected} but found {found} at character {position}"))
    }
}
