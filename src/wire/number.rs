//! Integers in JSON, where some languages write 2 as 2.0.

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Number;

pub fn whole<'de, D: Deserializer<'de>, T: TryFrom<i128>>(input: D) -> Result<T, D::Error> {
    convert(Number::deserialize(input)?)
}

pub fn optional<'de, D: Deserializer<'de>, T: TryFrom<i128>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    Option::deserialize(input)?.map(convert).transpose()
}

fn convert<T: TryFrom<i128>, E: Error>(number: Number) -> Result<T, E> {
    const FIRST_INEXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
    let exact = |float: &f64| float.fract() == 0.0 && float.abs() < FIRST_INEXACT;
    let whole = number.as_i128().or(number.as_f64().filter(exact).map(|float| float as i128));
    let refusal = || E::custom(format_args!("{number} is not a 64-bit integer that fits here"));
    whole.and_then(|it| it.try_into().ok()).ok_or_else(refusal)
}
