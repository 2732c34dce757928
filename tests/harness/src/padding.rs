//! The bytes that stand for the workload's values, which are numbers. Some are padded to a large
//! size, in a way that shows if one comes back cut short or mixed with another.

/// One value in this many is large, when large values are asked for.
pub const LARGE_EVERY: u64 = 50;

pub fn is_large(number: u64) -> bool {
    number.is_multiple_of(LARGE_EVERY)
}

/// The number and a dot, over and over, up to 16 KiB or one of its doublings as far as 4 MiB.
pub fn pad(number: u64) -> String {
    let (unit, bytes) = (format!("{number}."), (16 << 10) << (number / LARGE_EVERY % 9));
    unit.repeat(bytes / unit.len())
}

/// The number that a value stands for, padded or not.
#[track_caller]
pub fn parse(value: &[u8]) -> u64 {
    let text = str::from_utf8(value).expect("a value that a client wrote");
    let Some((digits, _)) = text.split_once('.') else { return text.parse().unwrap() };
    let number = digits.parse().unwrap();
    assert!(text == pad(number), "the value {number} came back changed, in {} bytes", text.len());
    number
}
