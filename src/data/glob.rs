//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a]`, and `\` before a byte that stands for itself.

use bytes::Bytes;

enum Token {
    Byte(u8),
    /// A bit for each byte.
    Set([u64; 4]),
    Star,
}

/// Parsing one byte of a pattern takes about as long as this many comparisons.
const PARSING_COST: usize = 16;

pub struct Glob {
    tokens: Vec<Token>,
    /// Of the pattern as it was written. A class of any length is one token.
    bytes: usize,
}

impl Glob {
    pub fn new(mut pattern: &[u8]) -> Self {
        let (mut tokens, bytes) = (Vec::new(), pattern.len());
        loop {
            let token;
            (token, pattern) = match pattern {
                [] => return Self { tokens, bytes },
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
        self.tokens
            .iter()
            .map_while(|it| if let Token::Byte(byte) = it { Some(*byte) } else { None })
            .collect()
    }

    /// The most comparisons that [`Self::matches`] makes for a text of this length.
    pub fn cost(&self, length: usize) -> usize {
        self.tokens.len().saturating_mul(length)
    }

    /// What [`Self::new`] cost, in comparisons.
    pub fn parsing_cost(&self) -> usize {
        PARSING_COST * self.bytes
    }

    /// Only ever goes back to the last star, so no pattern takes exponential time.
    pub fn matches(&self, text: &[u8]) -> bool {
        let (mut token, mut at, mut last_star) = (0, 0, None);
        while let Some(&byte) = text.get(at) {
            (token, at) = match (self.tokens.get(token), last_star) {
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
        self.tokens[token..].iter().all(|it| matches!(it, Token::Star))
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
        for word in from / 64..=to / 64 {
            let (first, last) = (from.saturating_sub(word * 64), (to - word * 64).min(63));
            bits[usize::from(word)] |= (u64::MAX << first) & (u64::MAX >> (63 - last));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_holds_exactly_the_bytes_between_its_ends() {
        let ends = [0, 1, 62, 63, 64, 65, 127, 128, 191, 192, 254, 255];
        for (from, to) in ends.into_iter().flat_map(|from| ends.map(|to| (from, to))) {
            let glob = Glob::new(&[b'[', from, b'-', to, b']']);
            let matched = (0..=u8::MAX).filter(|&byte| glob.matches(&[byte]));
            assert!(matched.eq(from.min(to)..=from.max(to)), "{from}-{to}");
        }
    }
}
