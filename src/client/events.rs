//! Server-sent events, as a node writes them. A general parser would hide an id that comes without
//! data, and the absence of one, which are how a watch keeps its place.

use std::mem;

use super::{Bytes, Index};
use crate::wire::{self, join};

/// A durable write to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// The key.
    pub key: Bytes,
    /// `None` if it was deleted, or has expired.
    pub value: Option<Bytes>,
    /// Of the write.
    pub index: Index,
}

#[derive(Debug, Default)]
pub struct EventParser {
    line: Vec<u8>,
    id: Option<Index>,
    /// Those since the last id.
    events: Vec<Event>,
    bytes: usize,
}

impl EventParser {
    /// Returns each id that `bytes` completes, with the events that lead up to it.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Vec<(Index, Vec<Event>)>, String> {
        let mut complete = Vec::new();
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.bytes += piece.len();
            if self.bytes > wire::MAX_REPLY_BYTES {
                return Err("an event is too large".into());
            }
            self.line.extend(piece);
            if self.line.ends_with(b"\n") {
                let line = mem::take(&mut self.line);
                complete.extend(self.take_line(line.trim_ascii_end())?);
            }
        }
        Ok(complete)
    }

    fn take_line(&mut self, line: &[u8]) -> Result<Option<(Index, Vec<Event>)>, String> {
        if let Some(id) = line.strip_prefix(b"id: ") {
            self.id = Some(String::from_utf8_lossy(id).parse().or(Err("an id is no index"))?);
        } else if let Some(data) = line.strip_prefix(b"data: ") {
            let item: wire::Item = serde_json::from_slice(data).map_err(|it| it.to_string())?;
            self.events.push(Event {
                key: join("key", item.key, item.key_base64)?.ok_or("an event has no key")?,
                value: join("value", item.value.flatten(), item.value_base64)?,
                index: item.index.ok_or("an event has no index")?,
            });
        } else if line.is_empty()
            && let Some(id) = self.id.take()
        {
            self.bytes = 0;
            return Ok(Some((id, mem::take(&mut self.events))));
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_comes_whole_however_the_stream_is_cut() {
        let stream = "id: 1-1\n\n\
            event: put\ndata: {\"key\":\"a\",\"value\":\"\",\"index\":\"1-2\"}\n\n\
            event: delete\nid: 1-2\ndata: {\"key_base64\":\"/w==\",\"value\":null,\"index\":\"1-2\"}\n\n\
            event: put\ndata: {\"key\":\"unfinished\",\"value\":\"\",\"index\":\"1-3\"}\n\n";
        let index = Index::new(1, 2);
        let events = vec![
            Event { key: "a".into(), value: Some(Bytes::new()), index },
            Event { key: vec![255].into(), value: None, index },
        ];
        for length in 1..stream.len() {
            let mut parser = EventParser::default();
            let found = stream.as_bytes().chunks(length).flat_map(|it| parser.feed(it).unwrap());
            let expected = [(Index::new(1, 1), Vec::new()), (index, events.clone())];
            assert_eq!(found.collect::<Vec<_>>(), expected);
        }
    }
}
