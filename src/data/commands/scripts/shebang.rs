//! The first line of a script or a library, such as `#!lua name=mylib`.

use bytes::Bytes;

use crate::data::interpreter::{Code, sha1_hex};
use crate::data::{Reply, excerpt};

/// The compiler cannot be interrupted, so its input is bounded.
const MAX_CODE_BYTES: usize = 1 << 20;
/// Names are the keys of records.
const MAX_NAME_BYTES: usize = 1024;
pub const NO_WRITES: &str = "no-writes";
/// Only the first changes anything here. The others are about Redis's eviction, replicas and cluster.
const FLAGS: [&str; 5] =
    [NO_WRITES, "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

pub struct Script {
    pub code: Code,
    /// Whether it declares that it writes. `None` if it has no shebang.
    pub writes: Option<bool>,
}

/// The words after `#!`, and the text from the end of that line on.
type Parts<'a> = (Vec<&'a [u8]>, Bytes);

/// `None` if there is no shebang. `complaint` is the error for one that has no end.
fn split<'a>(text: &'a Bytes, complaint: &str) -> Result<Option<Parts<'a>>, Reply> {
    if text.len() > MAX_CODE_BYTES {
        return Err(Reply::error(format_args!(
            "ERR over the limit of {MAX_CODE_BYTES} bytes for a script or a library"
        )));
    }
    if !text.starts_with(b"#!") {
        return Ok(None);
    }
    let end = text.iter().position(|&byte| byte == b'\n').ok_or_else(|| Reply::error(complaint))?;
    let mut words = text[2..end].split(u8::is_ascii_whitespace);
    let engine = words.next();
    Ok(Some((
        engine.into_iter().chain(words.filter(|it| !it.is_empty())).collect(),
        text.slice(end..),
    )))
}

fn unexpected<T>(what: &str, word: &[u8]) -> Result<T, Reply> {
    Err(Reply::error(format_args!("ERR {what}{}", excerpt(word))))
}

impl Script {
    /// `sha` is that of `text`, if the caller knows it.
    pub fn parse(text: &Bytes, sha: Option<String>) -> Result<Self, Reply> {
        let shebang = split(text, "ERR Invalid script shebang")?;
        let code = |rest| Code { sha: sha.unwrap_or_else(|| sha1_hex(text)), text: rest };
        let Some((words, rest)) = shebang else {
            return Ok(Self { code: code(text.clone()), writes: None });
        };
        if words[0] != b"lua" {
            return unexpected("Unexpected engine in script shebang: #!", words[0]);
        }
        let mut writes = true;
        for option in &words[1..] {
            let Some(flags) = option.strip_prefix(b"flags=") else {
                return unexpected("Unknown lua shebang option: ", option);
            };
            for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
                if !FLAGS.iter().any(|known| known.as_bytes() == flag) {
                    return unexpected("Unexpected flag in script shebang: ", flag);
                }
                writes &= flag != NO_WRITES.as_bytes();
            }
        }
        Ok(Self { code: code(rest), writes: Some(writes) })
    }
}

/// The name of a library, and its text without the shebang.
pub fn parse_library(text: &Bytes) -> Result<(String, Bytes), Reply> {
    let parts = split(text, "ERR Invalid library metadata")?;
    let (words, rest) = parts.ok_or_else(|| Reply::error("ERR Missing library metadata"))?;
    let mut name = None;
    for option in &words[1..] {
        match option.split_at_checked(5) {
            Some((key, value)) if key.eq_ignore_ascii_case(b"name=") => {
                let unquoted = value.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\""));
                if name.replace(unquoted.unwrap_or(value)).is_some() {
                    return Err(Reply::error(
                        "ERR Invalid metadata value, name argument was given multiple times",
                    ));
                }
            }
            _ => return unexpected("Invalid metadata value given: ", option),
        }
    }
    let name = name.ok_or_else(|| Reply::error("ERR Library name was not given"))?;
    let name = checked_name(name).ok_or_else(|| {
        Reply::error(
            "ERR Library names can only contain letters, numbers, or underscores(_) and must be at \
             least one character long",
        )
    })?;
    if !words[0].eq_ignore_ascii_case(b"lua") {
        return Err(Reply::error(format_args!("ERR Engine '{}' not found", excerpt(words[0]))));
    }
    Ok((name.into(), rest))
}

/// `None` if no library or function can have this name.
pub fn checked_name(name: &[u8]) -> Option<&str> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let is_valid = (1..=MAX_NAME_BYTES).contains(&name.len()) && name.iter().all(is_plain);
    str::from_utf8(name).ok().filter(|_| is_valid)
}
