//! Finds hashes whose fields have deadlines of their own, as they can from Redis 7.4 and Valkey 9 on.
//! Ratchet has no such deadlines, and must not drop them without saying so.

use redis::{Cmd, cmd};

use super::connection::Connection;
use super::reading::{Page, Reading};
use super::reply;
use crate::cli::commands::Outcome;
use crate::cli::commands::output::note;
use crate::data::elements::Element;

/// Asks about a made-up key. An older Redis quotes the arguments in its error, and if those were a
/// real key's, they might be binary, and the error could not be parsed.
pub fn are_supported(source: &mut Connection) -> Outcome<bool> {
    let reply = source.call(command(b"ratchet-import", &[b"field"]))?;
    Ok(!reply.is_err_and(|fault| fault.says("ERR")))
}

/// Marks each reading whose page has a field with a deadline. Returns whether the source is willing
/// to tell.
pub fn look_for<'a>(
    source: &mut Connection,
    pages: impl Iterator<Item = (&'a mut Reading, &'a Page)>,
) -> Outcome<bool> {
    let (mut readings, mut commands) = (Vec::new(), Vec::new());
    for (reading, page) in pages {
        let fields = field_names(page);
        if !fields.is_empty() && !reading.has_field_deadlines {
            commands.push(command(&reading.key, &fields));
            readings.push(reading);
        }
    }
    for (reading, reply) in readings.into_iter().zip(source.pipeline(&commands)?) {
        match reply.and_then(|ttls| reply::each(ttls, reply::number::<i64>)) {
            Ok(ttls) => reading.has_field_deadlines = ttls.iter().any(|&ttl| ttl >= 0),
            Err(fault) if fault.says("NOPERM") => {
                note(format_args!("warning: deadlines of fields go unnoticed, since {fault}"));
                return Ok(false);
            }
            // The key has just been replaced.
            Err(_) => {}
        }
    }
    Ok(true)
}

fn command(key: &[u8], fields: &[&[u8]]) -> Cmd {
    cmd("HPTTL").arg(key).arg("FIELDS").arg(fields.len()).arg(fields).take()
}

fn field_names(page: &Page) -> Vec<&[u8]> {
    let Page::Elements { elements, .. } = page else { return Vec::new() };
    let names = elements.iter().filter_map(|element| match element {
        Element::Field { name, .. } => Some(&name[..]),
        _ => None,
    });
    names.collect()
}
