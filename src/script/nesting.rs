//! Refuses source text whose blocks nest so deeply, for so long, that it would be slow to compile.
//!
//! Luau's compiler walks a statement once for each block around it. A megabyte of statements inside
//! hundreds of blocks takes many seconds. So a scanner first adds up the depth of every token. Its
//! count has to be right only for valid text, since the parser refuses the rest.

/// Enough for the longest text to have a token in every byte, 16 blocks deep.
const MAX_TOTAL_DEPTH: usize = 16 * super::MAX_SOURCE_BYTES;

/// Returns what is wrong with the text, if its blocks nest too deeply or cannot be counted.
pub fn check(mut rest: &[u8]) -> Result<(), &'static str> {
    let (mut depth, mut total_depth) = (0_usize, 0);
    while let [first, ..] = rest {
        let length = match first {
            // One of Luau's interpolated strings, which Lua 5.1 lacks. They hold code of their own.
            b'`' => return Err("unexpected symbol near '`'"),
            b'"' | b'\'' => quoted_length(rest),
            b'[' => bracketed_length(rest).unwrap_or(1),
            b'-' if rest.starts_with(b"--") => 2 + comment_length(&rest[2..]),
            _ => length_while(rest, |byte| byte.is_ascii_alphanumeric() || byte == b'_').max(1),
        };
        let token;
        (token, rest) = rest.split_at(length.min(rest.len()));
        rest = rest.trim_ascii_start();
        match token {
            b"do" | b"function" | b"if" | b"repeat" => depth += 1,
            b"end" | b"until" => depth = depth.saturating_sub(1),
            _ => {}
        }
        total_depth += depth;
        if total_depth > MAX_TOTAL_DEPTH {
            return Err("chunk has too many syntax levels");
        }
    }
    Ok(())
}

/// The length of the quoted string with which the text starts.
fn quoted_length(text: &[u8]) -> usize {
    let mut index = 1;
    while index < text.len() && text[index] != text[0] {
        index += if text[index] == b'\\' { 2 } else { 1 };
    }
    index + 1
}

/// The length of the long string, such as `[==[text]==]`, with which the text starts, if it does.
fn bracketed_length(text: &[u8]) -> Option<usize> {
    // The number of equals signs between two of the given bracket.
    let level_at = |index: usize, bracket: u8| {
        let inside = text[index..].strip_prefix(&[bracket])?;
        let level = length_while(inside, |byte| byte == b'=');
        (inside.get(level) == Some(&bracket)).then_some(level)
    };
    let level = level_at(0, b'[')?;
    let close = (level + 2..text.len()).find(|&index| level_at(index, b']') == Some(level));
    Some(close.map_or(text.len(), |index| index + level + 2))
}

/// The length of a comment, given the text after its `--`.
fn comment_length(text: &[u8]) -> usize {
    bracketed_length(text).unwrap_or_else(|| length_while(text, |byte| !b"\r\n".contains(&byte)))
}

fn length_while(text: &[u8], is_included: impl Fn(u8) -> bool) -> usize {
    text.iter().take_while(|&&byte| is_included(byte)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    const DECOYS: [&str; 6] =
        ["'WORD'", r#""\" WORD""#, "[=[ ]] WORD ]=]", "-- WORD\n", "--[[\nWORD]]", "x_WORD"];

    #[test]
    fn text_may_be_long_or_deep_but_not_both() {
        let blocks = "if a then repeat until b else for i = 1, 2 do f(function() end) end end ";
        assert!(check(blocks.repeat(10_000).as_bytes()).is_ok());
        assert!(check(("do ".repeat(900) + &"f() ".repeat(1000)).as_bytes()).is_ok());
        assert!(check(("do ".repeat(900) + &"f() ".repeat(10_000)).as_bytes()).is_err());
    }

    #[test]
    fn keywords_count_only_in_code() {
        for decoy in DECOYS {
            let opening = format!("{} ", decoy.replace("WORD", "do"));
            assert!(check(opening.repeat(10_000).as_bytes()).is_ok(), "{decoy}");
            let closing = format!("do {} ", decoy.replace("WORD", "end"));
            assert!(check(closing.repeat(10_000).as_bytes()).is_err(), "{decoy}");
        }
    }

    #[test]
    fn text_may_end_anywhere() {
        for decoy in DECOYS {
            (0..decoy.len()).for_each(|end| assert!(check(&decoy.as_bytes()[..end]).is_ok()));
        }
    }
}
