//! Splits JSON into tokens.

use std::borrow::Cow;

#[derive(PartialEq)]
pub enum Token<'a> {
    ObjectBegin,
    ObjectEnd,
    ArrayBegin,
    ArrayEnd,
    Colon,
    Comma,
    Null,
    Boolean(bool),
    Number(f64),
    String(Cow<'a, [u8]>),
    End,
    /// Text that is no token, and what is wrong with it.
    Invalid(&'static str),
}

impl Token<'_> {
    /// What cjson's error messages call the token.
    pub fn name(&self) -> &'static str {
        match self {
            Self::ObjectBegin => "T_OBJ_BEGIN",
            Self::ObjectEnd => "T_OBJ_END",
            Self::ArrayBegin => "T_ARR_BEGIN",
            Self::ArrayEnd => "T_ARR_END",
            Self::Colon => "T_COLON",
            Self::Comma => "T_COMMA",
            Self::Null => "T_NULL",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Number(_) => "T_NUMBER",
            Self::String(_) => "T_STRING",
            Self::End => "T_END",
            Self::Invalid(fault) => fault,
        }
    }
}

pub struct Scanner<'a> {
    rest: &'a [u8],
    length: usize,
    position: usize,
    /// Whether to accept numbers that JSON does not, such as `+1`, `01`, `0x1F` and `inf`.
    is_lenient: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a [u8], is_lenient: bool) -> Self {
        Self { rest: text, length: text.len(), position: 1, is_lenient }
    }

    /// Where the last token began, or where it went wrong, counting from 1.
    pub fn position(&self) -> usize {
        self.position
    }

    pub fn next_token(&mut self) -> Token<'a> {
        self.skip_while(|byte| b" \t\r\n".contains(byte));
        self.mark();
        let (token, length) = match self.rest {
            [] | [0, ..] => (Token::End, 0),
            [b'{', ..] => (Token::ObjectBegin, 1),
            [b'}', ..] => (Token::ObjectEnd, 1),
            [b'[', ..] => (Token::ArrayBegin, 1),
            [b']', ..] => (Token::ArrayEnd, 1),
            [b':', ..] => (Token::Colon, 1),
            [b',', ..] => (Token::Comma, 1),
            [b'"', ..] => return self.string(),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            [b'+' | b'-' | b'0'..=b'9', ..] => return self.number_or("invalid number"),
            _ => return self.number_or("invalid token"),
        };
        self.rest = &self.rest[length..];
        token
    }

    fn string(&mut self) -> Token<'a> {
        let is_plain = |byte: &u8| !matches!(byte, b'"' | b'\\' | 0);
        self.eat(b"\"");
        let mut bytes = Cow::Borrowed(self.skip_while(is_plain));
        while !self.eat(b"\"") {
            let escape_starts = self.rest;
            match self.escape() {
                Ok(character) => {
                    bytes.to_mut().extend(character.encode_utf8(&mut [0; 4]).as_bytes());
                    bytes.to_mut().extend(self.skip_while(is_plain));
                }
                Err(fault) => {
                    self.rest = escape_starts;
                    self.mark();
                    return Token::Invalid(fault);
                }
            }
        }
        Token::String(bytes)
    }

    fn escape(&mut self) -> Result<char, &'static str> {
        let character = match self.rest {
            [b'\\', b'u', ..] => return self.unicode_escape().ok_or("invalid unicode escape code"),
            [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => char::from(*byte),
            [b'\\', b'b', ..] => '\x08',
            [b'\\', b'f', ..] => '\x0C',
            [b'\\', b'n', ..] => '\n',
            [b'\\', b'r', ..] => '\r',
            [b'\\', b't', ..] => '\t',
            [b'\\', ..] => return Err("invalid escape code"),
            _ => return Err("unexpected end of string"),
        };
        self.rest = &self.rest[2..];
        Ok(character)
    }

    /// Reads one `\uXXXX`, or two if they are a surrogate pair.
    fn unicode_escape(&mut self) -> Option<char> {
        let units = std::iter::from_fn(|| {
            let [b'\\', b'u', digits @ ..] = self.rest.split_off(..6)? else { return None };
            digits.iter().try_fold(0, |unit: u16, &digit| {
                Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
            })
        });
        char::decode_utf16(units).next()?.ok()
    }

    fn number_or(&mut self, fault: &'static str) -> Token<'a> {
        self.number().map_or(Token::Invalid(fault), Token::Number)
    }

    /// Reads as much as spells a number, as C's `strtod` does.
    fn number(&mut self) -> Option<f64> {
        let is_standard = match self.rest.strip_prefix(b"-").unwrap_or(self.rest) {
            [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
            [first, ..] => first.is_ascii_digit(),
            [] => false,
        };
        if (!is_standard && !self.is_lenient) || self.rest.starts_with(b".") {
            return None;
        }
        let sign = if !self.eat(b"+") && self.eat(b"-") { -1.0 } else { 1.0 };
        let magnitude = if self.eat(b"infinity") || self.eat(b"inf") {
            f64::INFINITY
        } else if self.eat(b"nan") {
            f64::NAN
        } else if self.rest.get(2).is_some_and(u8::is_ascii_hexdigit) && self.eat(b"0x") {
            let digits = self.skip_while(u8::is_ascii_hexdigit).iter();
            let digits = digits.filter_map(|&digit| char::from(digit).to_digit(16));
            digits.fold(0.0, |number, digit| number * 16.0 + f64::from(digit))
        } else {
            self.decimal()?
        };
        Some(magnitude.copysign(sign))
    }

    fn decimal(&mut self) -> Option<f64> {
        let start = self.rest;
        self.skip_while(u8::is_ascii_digit);
        if self.eat(b".") {
            self.skip_while(u8::is_ascii_digit);
        }
        if let [b'e' | b'E', b'+' | b'-', b'0'..=b'9', rest @ ..]
        | [b'e' | b'E', b'0'..=b'9', rest @ ..] = self.rest
        {
            self.rest = rest;
            self.skip_while(u8::is_ascii_digit);
        }
        str::from_utf8(&start[..start.len() - self.rest.len()]).ok()?.parse().ok()
    }

    fn mark(&mut self) {
        self.position = self.length - self.rest.len() + 1;
    }

    /// Skips `word`, in either case, if it comes next. Returns whether it did.
    fn eat(&mut self, word: &[u8]) -> bool {
        let is_next = self.rest.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word));
        if is_next {
            self.rest = &self.rest[word.len()..];
        }
        is_next
    }

    /// Returns what it skipped.
    fn skip_while(&mut self, is_skipped: impl Fn(&u8) -> bool) -> &'a [u8] {
        let length = self.rest.iter().take_while(|byte| is_skipped(byte)).count();
        let skipped;
        (skipped, self.rest) = self.rest.split_at(length);
        skipped
    }
}
