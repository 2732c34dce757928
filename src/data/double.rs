//! Scores and other 64-bit floats, as Redis 7.0 reads and prints them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Parsing takes time with every digit.
const MAX_TEXT_BYTES: usize = 5 << 10;
const DIGITS: usize = 17;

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

impl Double {
    /// Prints the number as C's `%.*g` does.
    pub fn with_digits(self, digits: usize) -> impl fmt::Display {
        let (Self(number), digits) = (self, digits.max(1) as i32);
        fmt::from_fn(move |f| {
            // Rust prints the fewest digits that read back the same, and pads with zeros. So past 15
            // digits, it differs from C, which prints them all.
            if number.fract() == 0.0 && number.abs() < 10f64.powi(digits.min(15)) {
                return write!(f, "{number}");
            }
            let scientific = format!("{number:.*e}", digits as usize - 1);
            let Some((mantissa, exponent)) = scientific.split_once('e') else {
                return f.write_str(&scientific.to_lowercase()); // Infinity or NaN.
            };
            let exponent: i32 = exponent.parse().or(Err(fmt::Error))?;
            if (-4..digits).contains(&exponent) {
                let decimals = (digits - 1 - exponent) as usize;
                f.write_str(without_trailing_zeros(&format!("{number:.decimals$}")))
            } else {
                write!(f, "{}e{exponent:+03}", without_trailing_zeros(mantissa))
            }
        })
    }
}

impl fmt::Display for Double {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.with_digits(DIGITS).fmt(f)
    }
}

pub fn without_trailing_zeros(number: &str) -> &str {
    if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[allow(unsafe_code)]
    fn printed_by_c(number: f64, digits: usize) -> String {
        let mut text = [0_u8; 64];
        // SAFETY: the arguments match the format, and snprintf is told the size of the buffer.
        let length = unsafe {
            let start = text.as_mut_ptr().cast();
            libc::snprintf(start, text.len(), c"%.*g".as_ptr(), digits as libc::c_int, number)
        };
        String::from_utf8_lossy(&text[..length as usize]).into_owned()
    }

    proptest! {
        #[test]
        fn numbers_print_as_in_c(any: f64, whole: i64, shift in 0..64, digits in 1..=DIGITS) {
            for number in [any, (whole >> shift) as f64, -4.538576125672433e16, f64::INFINITY] {
                let printed = Double(number).with_digits(digits).to_string();
                prop_assert_eq!(printed, printed_by_c(number, digits));
            }
        }
    }
}
