//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a]`, and `\` before a byte that stands for itself.

use bytes::Bytes;

enum Token {
    Byte(u8),
    /// A bit for each byte.
    Set([u64; 4]),
    Star,
}

pub struct Glob(Vec<Token>);

impl Glob {
    pub fn new(mut pattern: &[u8]) -> Self {
        let mut tokens = Vec::new();
        loop {
            let token;
            (token, pattern) = match pattern {
                [] => return Self(tokens),
                [b'*', rest @ ..] => (Token::Star, rest),
                [b'?', rest @ ..] => (Token::Set([u64::MAX; 4]), rest),
                [b'[', b'^', rest @ ..] => class(rest, u64::MAX),
                [b'[', rest @ ..] => class(rest, 0),
                [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (Token::Byte(*byte), rest),
            };
            tokens.push(token);
        }
    }

    /// What every match starts with.
    pub fn prefix(&self) -> Bytes {
        self.0
            .iter()
            .map_while(|it| if let Token::Byte(byte) = it { Some(*byte) } else { None })
            .collect()
    }

    /// The most comparisons that [`Self::matches`] makes for a text of this length.
    pub fn cost(&self, length: usize) -> usize {
        self.0.len().saturating_mul(length)
    }

    /// Only ever goes back to the last star, so no pattern takes exponential time.
    pub fn matches(&self, text: &[u8]) -> bool {
        let (mut token, mut at, mut last_star) = (0, 0, None);
        while let Some(&byte) = text.get(at) {
            (token, at) = match (self.0.get(token), last_star) {
                (Some(Token::Star), _) => *last_star.insert((token + 1, at)),
                (Some(Token::Byte(expected)), _) if *expected == byte => (token + 1, at + 1),
                (Some(Token::Set(bits)), _)
                    if bits[usize::from(byte / 64)] >> (byte % 64) & 1 == 1 =>
                {
                    (token + 1, at + 1)
                }
                (_, Some((after_star, start))) => *last_star.insert((after_star, start + 1)),
                (_, None) => return false,
            };
        }
        self.0[token..].iter().all(|it| matches!(it, Token::Star))
    }
}

/// A class that is not closed runs to the end of the pattern.
fn class(mut pattern: &[u8], inversion: u64) -> (Token, &[u8]) {
    let mut bits = [0_u64; 4];
    loop {
        let (from, to);
        (from, to, pattern) = match pattern {
            [b'\\', byte, rest @ ..] => (byte, byte, rest),
            rest @ [] | [b']', rest @ ..] => {
                return (Token::Set(bits.map(|it| it ^ inversion)), rest);
            }
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [byte, rest @ ..] => (byte, byte, rest),
        };
        (*from..=*to).for_each(|byte| bits[usize::from(byte / 64)] |= 1 << (byte % 64));
    }
}
