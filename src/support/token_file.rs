//! Files of tokens, one on each line. No error quotes what the file holds.

use std::path::Path;

use crate::support::text;
use crate::wire;

const MAX_BYTES: u64 = 64 << 10;

/// Returns at least one token.
pub fn read(path: &Path) -> Result<Vec<String>, String> {
    let text = text::read_file(path, MAX_BYTES)?;
    let lines = (1..).zip(text.lines().map(str::trim));
    let token = |(number, line): (usize, &str)| match wire::is_token(line) {
        true => Ok(line.to_owned()),
        false => Err(format!("line {number} of {path:?} is not a token: {}", wire::TOKEN_RULE)),
    };
    let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    match lines.map(token).collect::<Result<Vec<_>, _>>()? {
        tokens if tokens.is_empty() => Err(format!("{path:?} has no token; put one on a line")),
        tokens => Ok(tokens),
    }
}
