//! What the commands print. Stored text never reaches a table as anything but text.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tabwriter::TabWriter;

use super::{Failure, Outcome};
use crate::client::Item;
use crate::wire::{self, Ttl};

const VALUE_WIDTH: usize = 60;

pub fn print(bytes: impl AsRef<[u8]>) -> Outcome {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()).map_err(Failure::output)
}

/// On standard error, where a failure has nowhere to be reported.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", escape(text.to_string().as_bytes(), "\\'\""));
}

pub fn json_lines(objects: impl IntoIterator<Item = impl Serialize>) -> Vec<u8> {
    let mut lines = Vec::new();
    for object in objects {
        serde_json::to_writer(&mut lines, &object).expect("output is plain data");
        lines.push(b'\n');
    }
    lines
}

pub fn print_json(object: impl Serialize) -> Outcome {
    print(json_lines([object]))
}

pub fn to_wire(item: &Item) -> wire::Item {
    wire::Item::of_kind(&item.key, item.kind, &item.value, item.index, item.ttl.map(Ttl))
}

pub fn table(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = TabWriter::new(Vec::new());
    for row in rows {
        writeln!(table, "{}", row.join("\t")).expect("it is in memory");
    }
    let table = table.into_inner().expect("it is in memory");
    String::from_utf8_lossy(&table).lines().flat_map(|line| [line.trim_end(), "\n"]).collect()
}

pub fn text(bytes: &[u8]) -> String {
    escape(bytes, "'\"")
}

/// The start of a value.
pub fn preview(value: &[u8]) -> String {
    let shown = text(&value[..value.len().min(4 * (VALUE_WIDTH + 1))]);
    match shown.char_indices().nth(VALUE_WIDTH) {
        Some((end, _)) => format!("{}... ({} bytes)", &shown[..end], value.len()),
        None => shown,
    }
}

/// Spells out whatever a terminal would not show as it is, except for the `plain` characters.
fn escape(bytes: &[u8], plain: &str) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        // By runs, since an accent that stood alone would be escaped.
        for run in chunk.valid().split_inclusive(|it| plain.contains(it)) {
            let body = run.strip_suffix(|it| plain.contains(it)).unwrap_or(run);
            let _ = write!(text, "{}{}", body.escape_debug(), &run[body.len()..]);
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

pub fn whole_seconds(duration: Duration) -> String {
    let seconds = duration.as_millis().div_ceil(1000) as u64;
    humantime::format_duration(Duration::from_secs(seconds)).to_string().replace(' ', "")
}

pub fn count_of_keys(count: u64) -> String {
    format!("{count} key{}", if count == 1 { "" } else { "s" })
}

/// Shown only on a terminal, and cleared when it is dropped.
pub fn progress(template: &str, length: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("templates are constants");
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style.progress_chars("=> ")).with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_bytes_cannot_steer_a_terminal_or_break_a_table() {
        let shown = text(b"a\tb\n\x1b[2J\xff\\ \"it's\" \xe2\x80\xae e\xcc\x81");
        assert_eq!(shown, "a\\tb\\n\\u{1b}[2J\\xff\\\\ \"it's\" \\u{202e} e\u{301}");
    }
}
