//! Sums of decimal text, in the 80-bit arithmetic that Redis uses on x86. In 64 bits, 0.1 and 0.2
//! would make 0.30000000000000004.

use bytes::Bytes;
use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round, Status};

use super::edits::EditError;

/// Parsing takes time with every digit, under the lock that leases need.
const MAX_TEXT_BYTES: usize = 128;
const DECIMALS: usize = 17;
const ONE: u128 = 10_u128.pow(DECIMALS as u32);
/// Of the mantissa's lowest bit.
const EXPONENT_BIAS: i32 = 16383 + 63;

pub fn add(one: &[u8], other: &[u8]) -> Result<Bytes, EditError> {
    let sum = (parse(one)? + parse(other)?).value;
    print(sum).map(Bytes::from).ok_or(EditError::FloatOutOfRange)
}

fn parse(text: &[u8]) -> Result<Extended, EditError> {
    let text = str::from_utf8(text).ok().filter(|it| it.len() <= MAX_TEXT_BYTES);
    let (text, rough) =
        text.and_then(|it| Some((it, it.parse::<f64>().ok()?))).ok_or(EditError::NotAFloat)?;
    if !text.bytes().any(|byte| byte.is_ascii_digit()) {
        return if rough.is_nan() { Err(EditError::NotAFloat) } else { Ok(Extended::INFINITY) };
    }
    // So does a large exponent.
    if rough.is_infinite() || rough == 0.0 {
        return Ok(if rough == 0.0 { Extended::ZERO } else { Extended::INFINITY });
    }
    let parsed = Extended::from_str_r(text, Round::NearestTiesToEven).ok();
    parsed
        .filter(|it| !it.status.contains(Status::INVALID_OP))
        .map(|it| it.value)
        .ok_or(EditError::NotAFloat)
}

/// With 17 decimals, less any trailing zeros. `None` from 2^128 on.
fn print(number: Extended) -> Option<String> {
    let bits = number.to_bits();
    let (mantissa, exponent) =
        (u128::from(bits as u64), ((bits >> 64) & 0x7fff) as i32 - EXPONENT_BIAS);
    let (whole, decimals) = match exponent {
        65.. => return None,
        0.. => (mantissa << exponent, 0),
        ..-127 => (0, 0),
        _ => {
            let (scaled, shift) = (mantissa * ONE, exponent.unsigned_abs());
            let (floor, rest, half) = (scaled >> shift, scaled % (1 << shift), 1 << (shift - 1));
            let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
            (rounded / ONE, rounded % ONE)
        }
    };
    let sign = if number.is_negative() && (whole, decimals) != (0, 0) { "-" } else { "" };
    Some(
        format!("{sign}{whole}.{decimals:0DECIMALS$}")
            .trim_end_matches('0')
            .trim_end_matches('.')
            .into(),
    )
}
