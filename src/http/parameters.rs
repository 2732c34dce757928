//! Every parameter that some route takes.

use schemars::SchemaGenerator;
use serde_json::{Value, json};

use crate::cad::MAX_MEMBERS;
use crate::types::{Database, MAX_PAGE_ITEMS};
use crate::wire::{self, IndexText, Ttl};

pub const DEFAULT_PAGE_ITEMS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    Path,
    Query,
    Header,
}

pub struct Parameter {
    pub name: &'static str,
    pub place: Place,
    pub description: &'static str,
    pub schema: fn(&mut SchemaGenerator) -> Value,
}

fn text(_: &mut SchemaGenerator) -> Value {
    json!({ "type": "string" })
}

fn index(generator: &mut SchemaGenerator) -> Value {
    generator.subschema_for::<IndexText>().into()
}

fn choices<T>(choices: &[(&str, T)]) -> Value {
    json!({ "type": "string", "enum": choices.iter().map(|it| it.0).collect::<Vec<_>>() })
}

pub static KEY: Parameter = Parameter {
    name: "key",
    place: Place::Path,
    description: "1 to 4,096 bytes, percent-decoded once. It may hold slashes.",
    schema: |_| json!({ "type": "string", "minLength": 1 }),
};

pub static INDEX: Parameter = Parameter {
    name: "index",
    place: Place::Path,
    description: "What the write returned.",
    schema: index,
};

pub static MEMBER: Parameter = Parameter {
    name: "id",
    place: Place::Path,
    description: "The member's number.",
    schema: |_| json!({ "type": "integer", "minimum": 0, "maximum": u64::MAX }),
};

pub static DB: Parameter = Parameter {
    name: "db",
    place: Place::Query,
    description: "The database, which is the one that Redis's `SELECT` of this number gives.",
    schema: |_| json!({ "type": "integer", "minimum": 0, "maximum": Database::COUNT - 1, "default": 0 }),
};

pub static DURABILITY: Parameter = Parameter {
    name: "durability",
    place: Place::Query,
    description: "Where the write must be before the reply. The default is `memory` for a plain \
                  put or delete, and otherwise `disk`.",
    schema: |_| choices(wire::DURABILITY),
};

pub static TTL: Parameter = Parameter {
    name: "ttl",
    place: Place::Query,
    description: "Deletes the key after this long. A counter that has a deadline keeps it.",
    schema: |generator| generator.subschema_for::<Ttl>().into(),
};

pub static IF_MATCH: Parameter = Parameter {
    name: "If-Match",
    place: Place::Header,
    description: "Write only if the key has this ETag, or with `*` if it exists.",
    schema: |_| {
        let index = "[0-9]{1,19}-[0-9]{1,19}";
        let pattern = format!(r#"^(\*|"{index}"|{index})$"#);
        json!({ "type": "string", "pattern": pattern, "examples": ["*", "\"1-1\""] })
    },
};

pub static IF_NONE_MATCH: Parameter = Parameter {
    name: "If-None-Match",
    place: Place::Header,
    description: "Write only if the key does not exist.",
    schema: |_| json!({ "type": "string", "enum": ["*"] }),
};

pub static BY: Parameter = Parameter {
    name: "by",
    place: Place::Query,
    description: "What to add.",
    schema: |_| json!({ "type": "integer", "minimum": i64::MIN, "maximum": i64::MAX, "default": 1 }),
};

pub static CONSISTENCY: Parameter = Parameter {
    name: "consistency",
    place: Place::Query,
    description: "What the read must reflect. The default is `monotonic`.",
    schema: |_| choices(wire::CONSISTENCY),
};

pub static AFTER: Parameter = Parameter {
    name: "after",
    place: Place::Query,
    description: "A write that the reply must reflect.",
    schema: index,
};

pub static PREFIX: Parameter = Parameter {
    name: "prefix",
    place: Place::Query,
    description: "Only keys that start with this.",
    schema: text,
};

pub static START: Parameter = Parameter {
    name: "start",
    place: Place::Query,
    description: "Only keys from this one on.",
    schema: text,
};

pub static END: Parameter = Parameter {
    name: "end",
    place: Place::Query,
    description: "Only keys before this one. Empty is the same as no end.",
    schema: text,
};

pub static LIMIT: Parameter = Parameter {
    name: "limit",
    place: Place::Query,
    description: "The most items on the page. It may end sooner, at 2 MiB.",
    schema: |_| {
        let (maximum, default) = (MAX_PAGE_ITEMS, DEFAULT_PAGE_ITEMS);
        json!({ "type": "integer", "minimum": 1, "maximum": maximum, "default": default })
    },
};

pub static CURSOR: Parameter = Parameter {
    name: "cursor",
    place: Place::Query,
    description: "From the page before, whose other parameters must be repeated.",
    schema: text,
};

pub static TYPES: Parameter = Parameter {
    name: "types",
    place: Place::Query,
    description: "With `all`, a key that holds a collection is shown, with a `type` and no value.",
    schema: |_| choices(TYPE_CHOICES),
};

pub const TYPE_CHOICES: &[(&str, bool)] = &[("string", false), ("all", true)];

pub static START_AFTER: Parameter = Parameter {
    name: "after",
    place: Place::Query,
    description: "Send the writes after this index. The default is to start now.",
    schema: index,
};

pub static LAST_EVENT_ID: Parameter = Parameter {
    name: "Last-Event-ID",
    place: Place::Header,
    description: "Takes the place of `after`.",
    schema: index,
};

pub static WAIT: Parameter = Parameter {
    name: "wait",
    place: Place::Query,
    description: "Hurries a pending write, and waits this long for it to be durable or lost.",
    schema: |_| json!({ "type": "string", "pattern": "^(0|[0-9]{1,9}(ms|s|m))$", "examples": ["2s"] }),
};

pub static QUORUM: Parameter = Parameter {
    name: "quorum",
    place: Place::Query,
    description: "How many copies to merge, up to `--causal-replicas`.",
    schema: |_| json!({ "type": "integer", "minimum": 1, "maximum": MAX_MEMBERS, "default": 1 }),
};

pub static CONTEXT: Parameter = Parameter {
    name: "Ratchet-Context",
    place: Place::Header,
    description: "From an earlier read of this key. The values that it returned are replaced.",
    schema: text,
};
