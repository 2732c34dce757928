//! The three kinds of export, read one entry at a time.

use std::cell::Cell;
use std::fmt;
use std::io::BufRead;
use std::marker::PhantomData;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor,
};
use serde::{Deserialize, Deserializer};

use super::array::Dialect;
use super::collections::{Open, Part};
use super::db_field;
use super::source::Source;
use crate::types::{Database, Key, Kind, MAX_VALUE_BYTES};
use crate::wire::{self, Ttl, join};

const KINDS: &str = "give the output of `ratchet export`, `etcdctl get --prefix -w json` or \
                     `consul kv export`, or the URL of a running Redis, as in redis://HOST:PORT";

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub key: Bytes,
    pub value: Bytes,
    /// The value is then empty.
    pub collection: Option<Part>,
    pub ttl: Option<Ttl>,
    /// `None` if the file names no database for this key.
    pub database: Option<Database>,
    /// It had a lease in etcd.
    pub leased: bool,
    /// It had flags in Consul.
    pub flagged: bool,
}

/// Ends the reading, for a reason that the caller keeps.
pub struct Stop;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Lines,
    Etcd,
    /// Consul's export, or our own lines gathered into one document.
    Array,
}

impl Format {
    fn detect(head: &[u8]) -> Option<Self> {
        let text = head.iter().filter(|byte| !byte.is_ascii_whitespace());
        let start: Vec<_> = text.take(16).copied().collect();
        let opens_with = |name| start.starts_with(format!("{{\"{name}\"").as_bytes());
        match start.first() {
            _ if ["header", "kvs", "count", "more"].into_iter().any(opens_with) => Some(Self::Etcd),
            Some(b'[') => Some(Self::Array),
            Some(b'{') | None => Some(Self::Lines),
            Some(_) => None,
        }
    }
}

/// The error names the line and the cause.
pub fn read(
    input: impl BufRead,
    take: &mut dyn FnMut(Entry) -> Result<(), Stop>,
) -> Result<(), String> {
    let entry_bytes = &Cell::new(0);
    let (mut source, head) =
        Source::open(input, entry_bytes).map_err(|it| format!("{it}; {KINDS}"))?;
    let format =
        Format::detect(&head).ok_or_else(|| format!("line 1: this is no export; {KINDS}"))?;
    let mut sink = Sink { take, entry_bytes, count: 0, open: None };

    while let Some(opening) = source.skip_blanks().map_err(|error| error.to_string())? {
        let first_line = source.line;
        // serde would take an array for the fields in their order.
        if format == Format::Lines && opening != b'{' {
            return Err(format!(
                "line {first_line}: expected an object with a `key` and a `value`"
            ));
        }
        let json = &mut serde_json::Deserializer::from_reader(&mut source);
        let mut dialect = Dialect::default();
        let outcome = match format {
            Format::Lines => Line::deserialize(json).and_then(|line| {
                line.into_entry().and_then(|entry| sink.accept(entry)).map_err(de::Error::custom)
            }),
            Format::Etcd => json.deserialize_map(EtcdReply(&mut sink)),
            Format::Array => {
                elements(|element| sink.accept(dialect.read(element)?)).deserialize(json)
            }
        };
        outcome.map_err(|error| match (format, wire::explain(&error)) {
            (Format::Lines, (cause, _)) => format!("line {first_line}: {cause}"),
            // etcd puts everything on one line.
            (_, (cause, (line, _))) => {
                let line = first_line + line.saturating_sub(1);
                format!("line {line}, at key number {}: {cause}", sink.count + 1)
            }
        })?;
        dialect.check_is_known().map_err(|cause| format!("line {first_line}: {cause}"))?;
    }
    let last = sink.open.as_ref().map_or(Ok(()), Open::check_is_whole);
    last.map_err(|cause| format!("at the end: {cause}"))
}

struct Sink<'a> {
    take: &'a mut dyn FnMut(Entry) -> Result<(), Stop>,
    entry_bytes: &'a Cell<usize>,
    count: u64,
    open: Option<Open>,
}

impl Sink<'_> {
    fn accept(&mut self, entry: Entry) -> Result<(), String> {
        let key = Key::try_from(entry.key.clone()).map_err(|error| error.to_string())?;
        self.open = match (self.open.take(), entry.collection.clone()) {
            (before, Some(part)) => Some(Open::after(before, entry.database, key, part)?),
            (Some(before), None) => before.check_is_whole().map(|()| None)?,
            (None, None) => None,
        };
        let length = entry.value.len();
        if length > MAX_VALUE_BYTES {
            return Err(format!(
                "the value has {length} bytes, and the limit is {MAX_VALUE_BYTES}"
            ));
        }
        self.entry_bytes.set(0);
        self.count += 1;
        (self.take)(entry).map_err(|Stop| "stopped".into())
    }
}

/// One key as `ratchet export` writes it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Line {
    pub key: Option<String>,
    pub key_base64: Option<String>,
    pub value: Option<String>,
    pub value_base64: Option<String>,
    pub ttl: Option<Ttl>,
    #[serde(default, deserialize_with = "db_field::deserialize")]
    pub db: Option<Database>,
    #[serde(rename = "type")]
    pub kind: Option<Kind>,
    pub offset: Option<u64>,
    #[serde(default)]
    pub more: bool,
    pub elements: Option<Vec<wire::Element>>,
    /// The key gets a new one.
    #[serde(rename = "index")]
    pub _index: Option<IgnoredAny>,
}

impl Line {
    pub fn into_entry(self) -> Result<Entry, String> {
        let key = join("key", self.key, self.key_base64)?.ok_or("there is no `key`")?;
        let (value, collection) =
            match (join("value", self.value, self.value_base64)?, self.kind, self.elements) {
                (Some(value), None, None) if self.offset.is_none() => (value, None),
                (None, None, None) => return Err("there is no `value`".into()),
                (None, Some(kind), Some(elements)) => (
                    Bytes::new(),
                    Some(Part {
                        kind,
                        offset: self.offset.unwrap_or(0),
                        more: self.more,
                        elements,
                    }),
                ),
                (None, Some(_), None) => {
                    return Err(
                        "there are no `elements`; only `ratchet export` writes a collection's"
                            .into(),
                    );
                }
                _ => return Err("give a `value`, or else a `type` and `elements`".into()),
            };
        Ok(Entry { key, value, collection, ttl: self.ttl, database: self.db, ..Entry::default() })
    }
}

/// etcd leaves out whatever is empty or zero.
#[derive(Deserialize)]
#[serde(expecting = "one of etcd's keys")]
struct EtcdPair {
    key: String,
    #[serde(default)]
    value: String,
    #[serde(default)]
    lease: f64,
}

impl EtcdPair {
    fn into_entry(self) -> Result<Entry, String> {
        let (key, value) = (base64("key", self.key)?, base64("value", self.value)?);
        Ok(Entry { key, value, leased: self.lease != 0.0, ..Entry::default() })
    }
}

pub(super) fn base64(name: &str, text: String) -> Result<Bytes, String> {
    BASE64_STANDARD.decode(text).map(Bytes::from).map_err(|_| format!("`{name}` is not base64"))
}

/// Passes each element of an array to a function, as soon as it has been read.
struct Elements<T, F>(F, PhantomData<T>);

fn elements<T, F: FnMut(T) -> Result<(), String>>(take: F) -> Elements<T, F> {
    Elements(take, PhantomData)
}

impl<'de, T: DeserializeOwned, F: FnMut(T) -> Result<(), String>> DeserializeSeed<'de>
    for Elements<T, F>
{
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_seq(self)
    }
}

impl<'de, T: DeserializeOwned, F: FnMut(T) -> Result<(), String>> Visitor<'de> for Elements<T, F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of keys")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut array: A) -> Result<(), A::Error> {
        while let Some(element) = array.next_element()? {
            self.0(element).map_err(de::Error::custom)?;
        }
        Ok(())
    }
}

struct EtcdReply<'s, 'a>(&'s mut Sink<'a>);

impl<'de> Visitor<'de> for EtcdReply<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("etcd's reply")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut reply: A) -> Result<(), A::Error> {
        let (before, mut claimed) = (self.0.count, None);
        while let Some(name) = reply.next_key::<String>()? {
            match &*name {
                "kvs" => reply.next_value_seed(elements(|pair: EtcdPair| {
                    self.0.accept(pair.into_entry()?)
                }))?,
                "count" => claimed = Some(reply.next_value::<u64>()?),
                "header" | "more" => drop(reply.next_value::<IgnoredAny>()?),
                _ => return Err(de::Error::unknown_field(&name, &["header", "kvs", "count"])),
            }
        }
        match (claimed, self.0.count - before) {
            (Some(claimed), found) if claimed != found => Err(de::Error::custom(format!(
                "etcd counted {claimed} keys, and the file has {found}; export without --limit"
            ))),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(input: impl AsRef<[u8]>) -> Result<Vec<(Bytes, Bytes)>, String> {
        let mut pairs = Vec::new();
        let outcome = read(input.as_ref(), &mut |entry| {
            pairs.push((entry.key, entry.value));
            Ok(())
        });
        outcome.map(|()| pairs)
    }

    #[test]
    fn every_format_gives_the_same_keys_however_it_was_saved() {
        let lines = "{\"key\":\"é\",\"value_base64\":\"/w==\"}\n{\"key\":\"b\",\"value\":\"\"}\n";
        let etcd = "{\"header\":{\"revision\":3},\"kvs\":[{\"key\":\"w6k=\",\"value\":\"/w==\",\
                    \"lease\":7587869753155676435},\n{\"key\":\"Yg==\"}],\"count\":2}\n";
        let consul = "[\n{\"key\":\"é\",\"flags\":0,\"value\":\"/w==\"},\n\
                      {\"key\":\"b\",\"flags\":7,\"value\":\"\"}\n]\n";
        let array = format!("[\n{}\n]\n", lines.trim().replace('\n', ",\n"));
        let expected = Ok(vec![("é".into(), vec![255].into()), ("b".into(), Bytes::new())]);
        for clean in [lines, etcd, consul, &array] {
            let untidy = format!("\u{feff}\r\n{}", clean.replace('\n', "\r\n \r\n"));
            let utf16: Vec<_> = untidy.encode_utf16().flat_map(u16::to_le_bytes).collect();
            for input in [clean.as_bytes(), untidy.as_bytes(), &utf16] {
                assert_eq!(pairs(input), expected);
            }
        }
    }

    #[test]
    fn an_array_without_flags_has_plain_values_once_anything_in_it_shows_that() {
        let looks_encoded = r#"{"key":"a","value":"text"}"#;
        for proof in
            [r#"{"key":"b","value":"no base64"}"#, r#"{"key":"b","value":"","index":"1-2"}"#]
        {
            let found = pairs(format!("[{looks_encoded},{proof}]")).unwrap();
            assert_eq!(found[0], ("a".into(), "text".into()));
        }
    }

    #[test]
    fn a_key_names_its_database_in_lines_and_in_arrays() {
        let databases = |db: &str| {
            let line = format!(r#"{{"key":"a","value":"text","index":"1-2","db":{db}}}"#);
            let consul = format!(r#"[{{"key":"a","value":"","flags":0,"db":{db}}}]"#);
            [format!("[{line}]"), consul, line].map(|input| {
                let mut found = None;
                let outcome = read(input.as_bytes(), &mut |entry| {
                    found = entry.database.map(Database::number);
                    Ok(())
                });
                outcome.map(|()| found)
            })
        };
        for (db, number) in [("0", Some(0)), ("15", Some(15)), ("2.0", Some(2)), ("null", None)] {
            assert_eq!(databases(db), [Ok(number), Ok(number), Ok(number)]);
        }
        for db in ["16", "256", "-1", "1.5", "1e30", "\"3\"", "true", "[1]"] {
            for error in databases(db).map(Result::unwrap_err) {
                assert!(error.ends_with("expected `db` to be a number from 0 to 15"), "{error}");
            }
        }
    }

    #[test]
    fn a_bad_file_is_reported_by_line_and_cause() {
        let good = "{\"key\":\"a\",\"value\":\"1\"}\n\n";
        let endless = "x".repeat(8 * MAX_VALUE_BYTES);
        for (input, error) in [
            (format!("{good}{{\"key\":\"b\"\n{good}"), "line 3: expected `,` or `}`"),
            (format!("{good}{{\"key\":\"b\"}}"), "line 3: there is no `value`"),
            (format!("{good}{{\"key\":\"\",\"value\":\"\"}}"), "line 3: the key is empty"),
            (format!("{good}{{\"key\":\"b\",\"vaule\":\"\"}}"), "line 3: unknown field `vaule`"),
            (format!("{good}{{\"key\":\"b\",\"value\":\"{endless}"), "line 3: a value may have"),
            (format!("{good}[\"b\",null,\"\",null,null,null]"), "line 3: expected an object"),
            ("[\n{\"key\":\"a\",\"value\":\"text\"}]".into(), "line 1: cannot tell whether"),
            (
                r#"[{"key":"a","flags":0,"value":""},{"key":"b","value":"?"}]"#.into(),
                "line 1, at key number 2: only some",
            ),
            (
                r#"[{"key":"a","value":"?","tll":"1s"}]"#.into(),
                "line 1, at key number 1: unknown field `tll`",
            ),
            ("{\"kvs\":[{\"key\":\"YQ==\"},".into(), "line 1, at key number 2: EOF"),
            ("{\"kvs\":[],\"more\":true,\"count\":2}".into(), "line 1, at key number 1: etcd"),
            ("key,value".into(), "line 1: this is no export"),
        ] {
            let found = pairs(&input).unwrap_err();
            assert!(found.starts_with(error), "{found}");
        }
    }
}
