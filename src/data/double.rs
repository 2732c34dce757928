//! Scores and other 64-bit floats, as Redis 7.0 reads and prints them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Parsing takes time with every digit.
const MAX_TEXT_BYTES: usize = 5 << 10;
const DIGITS: i32 = 17;

/// It prints as C's `%.17g` does, which is enough digits to read the same number back.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Double(pub f64);

impl Double {
    /// Refuses NaN. A number too large for 64 bits becomes infinite.
    pub fn parse_loosely(text: &[u8]) -> Option<f64> {
        let text = str::from_utf8(text).ok().filter(|it| it.len() <= MAX_TEXT_BYTES)?;
        text.parse().ok().filter(|number: &f64| !number.is_nan())
    }

    /// Also refuses a number that is too large or too small for 64 bits.
    pub fn parse(text: &[u8]) -> Option<f64> {
        let number = Self::parse_loosely(text)?;
        let mut mantissa = text.iter().take_while(|byte| !b"eE".contains(byte));
        let is_rounded_away = (number.is_infinite() || number == 0.0)
            && mantissa.any(|byte| (b'1'..=b'9').contains(byte));
        (!is_rounded_away).then_some(number)
    }
}

impl PartialEq for Double {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

impl Eq for Double {}

impl fmt::Display for Double {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(number) = *self;
        if !number.is_finite() || (number.fract() == 0.0 && number.abs() < 1e15) {
            return write!(f, "{number}");
        }
        let scientific = format!("{number:.*e}", DIGITS as usize - 1);
        let (mantissa, exponent) = scientific.split_once('e').ok_or(fmt::Error)?;
        match exponent.parse().or(Err(fmt::Error))? {
            exponent @ -4..DIGITS => {
                let decimals = (DIGITS - 1 - exponent) as usize;
                f.write_str(without_trailing_zeros(&format!("{number:.decimals$}")))
            }
            exponent => write!(f, "{}e{exponent:+03}", without_trailing_zeros(mantissa)),
        }
    }
}

pub fn without_trailing_zeros(number: &str) -> &str {
    if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number }
}
