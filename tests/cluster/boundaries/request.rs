//! Requests on keys, apart from the protocol that carries them, and the documented limits on them.

use std::collections::BTreeMap;
use std::fmt;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const MAX_KEY_BYTES: usize = 4096;
pub const MAX_VALUE_BYTES: usize = 4 * MIB;
/// Applies separately to what a transaction holds, examines, returns and writes.
pub const MAX_TRANSACTION_BYTES: usize = 5 * MIB;
pub const MAX_JSON_PARTS: usize = 1000;
pub const MAX_JSON_BYTES: usize = 8 * MIB;
/// The docs say "about": this many keys must work, and more may.
pub const REDIS_KEYS: usize = 10_000;
pub const MAX_PAGE_ITEMS: usize = 10_000;
pub const MAX_PAGE_BYTES: usize = 2 * MIB;
pub const MAX_SIBLINGS: usize = 100;

/// A key with this time to live is gone before the next request.
pub const BRIEF_TTL_MS: u64 = 1;
pub const CENTURY_MS: u64 = 100 * 366 * 86_400_000;

pub type Key = Vec<u8>;
pub type Contents = BTreeMap<Key, Vec<u8>>;

/// Each happens as a whole, or not at all.
pub enum Command {
    Put(Vec<(Key, Vec<u8>)>),
    PutWithTtl {
        key: Key,
        value: Vec<u8>,
        ttl_ms: u64,
    },
    Delete(Vec<Key>),
    Get(Vec<Key>),
    /// Has the leader look at a key that exists, without returning the value.
    Examine(Key),
    // Only the Redis protocol has the rest.
    SetRange {
        key: Key,
        offset: usize,
        byte: u8,
    },
    Append {
        key: Key,
        bytes: Vec<u8>,
    },
    Rename {
        from: Key,
        to: Key,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// One request to `/v1/kv/{key}` for each command, which must name one key.
    KeyRoutes,
    /// `/v1/txn`.
    Json,
    Multi,
    Pipeline,
}

pub struct Request {
    pub form: Form,
    pub commands: Vec<Command>,
}

impl Form {
    pub fn is_redis(self) -> bool {
        matches!(self, Self::Multi | Self::Pipeline)
    }
}

impl Command {
    pub fn keys(&self) -> Vec<&Key> {
        match self {
            Self::Put(pairs) => pairs.iter().map(|(key, _)| key).collect(),
            Self::Delete(keys) | Self::Get(keys) => keys.iter().collect(),
            Self::Rename { from, to } => vec![from, to],
            Self::PutWithTtl { key, .. }
            | Self::Examine(key)
            | Self::SetRange { key, .. }
            | Self::Append { key, .. } => vec![key],
        }
    }

    /// The keys and values that it carries.
    pub fn held_bytes(&self) -> usize {
        let values = match self {
            Self::Put(pairs) => pairs.iter().map(|(_, value)| value.len()).sum(),
            Self::PutWithTtl { value: bytes, .. } | Self::Append { bytes, .. } => bytes.len(),
            Self::SetRange { .. } => 1,
            _ => 0,
        };
        values + self.keys().iter().map(|key| key.len()).sum::<usize>()
    }

    /// No less than the stored bytes that it examines, returns, or makes by an edit.
    fn stored_bytes(&self, contents: &Contents) -> usize {
        let stored = self.keys().into_iter().filter_map(|key| contents.get(key)).map(Vec::len);
        match self {
            Self::Put(_) | Self::PutWithTtl { .. } => 0,
            Self::SetRange { offset, .. } => stored.sum::<usize>() + offset + 1,
            Self::Append { bytes, .. } => stored.sum::<usize>() + bytes.len(),
            _ => stored.sum(),
        }
    }

    /// Whether its keys, values and time to live are each within their own limit.
    pub fn is_well_formed(&self) -> bool {
        let rest_is = match self {
            Self::Put(pairs) => pairs.iter().all(|(_, value)| value.len() <= MAX_VALUE_BYTES),
            Self::PutWithTtl { value, ttl_ms, .. } => value.len() <= MAX_VALUE_BYTES && *ttl_ms > 0,
            Self::SetRange { offset, .. } => *offset < MAX_VALUE_BYTES,
            _ => true,
        };
        rest_is && self.keys().iter().all(|key| (1..=MAX_KEY_BYTES).contains(&key.len()))
    }

    /// Whether it may be refused, though it is well formed and small.
    fn is_doubtful(&self, contents: &Contents) -> bool {
        match self {
            Self::PutWithTtl { ttl_ms, .. } => *ttl_ms > CENTURY_MS,
            Self::Append { .. } => self.stored_bytes(contents) > MAX_VALUE_BYTES,
            _ => false,
        }
    }
}

pub fn held_bytes(commands: &[Command]) -> usize {
    commands.iter().map(Command::held_bytes).sum()
}

pub fn key_count(commands: &[Command]) -> usize {
    commands.iter().map(|command| command.keys().len()).sum()
}

impl Request {
    /// The groups of commands to which a transaction's limits apply.
    fn transactions(&self) -> impl Iterator<Item = &[Command]> {
        let is_atomic = matches!(self.form, Form::Json | Form::Multi);
        self.commands.chunks(if is_atomic { self.commands.len() } else { 1 })
    }

    /// For each command, whether the docs promise that it is carried out (`Some(true)`), or that it
    /// is refused. Near the limits that they give only roughly, either is right.
    pub fn promises(&self, contents: &Contents) -> Vec<Option<bool>> {
        let mut promises = Vec::new();
        for commands in self.transactions() {
            let (held, keys) = (held_bytes(commands), key_count(commands));
            let stored: usize = commands.iter().map(|it| it.stored_bytes(contents)).sum();
            let is_over =
                held > MAX_TRANSACTION_BYTES || (self.form == Form::Json && keys > MAX_JSON_PARTS);
            let is_within = match self.form {
                Form::KeyRoutes => true,
                Form::Json => {
                    stored <= MAX_TRANSACTION_BYTES
                        && super::http::json_body(commands).len() <= MAX_JSON_BYTES
                }
                // A command other than a put spends several operations on each key.
                Form::Multi | Form::Pipeline => {
                    let names = commands.iter().filter(|it| !matches!(it, Command::Put(_)));
                    let names: usize = names.flat_map(Command::keys).map(Vec::len).sum();
                    keys <= REDIS_KEYS
                        && held + stored + 3 * names + 256 * keys <= MAX_TRANSACTION_BYTES
                }
            };
            let is_sure =
                commands.iter().all(|it| it.is_well_formed() && !it.is_doubtful(contents));
            promises.extend(commands.iter().map(|command| match command.is_well_formed() {
                true if !is_over => (is_within && is_sure).then_some(true),
                _ => Some(false),
            }));
        }
        promises
    }
}

/// Sizes only: the bytes themselves would fill the screen.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Put(_) => write!(f, "put"),
            Self::PutWithTtl { ttl_ms, .. } => write!(f, "put for {ttl_ms} ms"),
            Self::Delete(_) => write!(f, "delete"),
            Self::Get(_) => write!(f, "get"),
            Self::Examine(_) => write!(f, "examine"),
            Self::SetRange { offset, byte, .. } => write!(f, "set byte {offset} to {byte}"),
            Self::Append { .. } => write!(f, "append"),
            Self::Rename { .. } => write!(f, "rename"),
        }?;
        let keys = self.keys();
        write!(
            f,
            " ({} keys of {} bytes, {} bytes held)",
            keys.len(),
            keys[0].len(),
            self.held_bytes()
        )
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} that holds {} bytes", self.form, held_bytes(&self.commands))?;
        let commands: Vec<_> = self.commands.iter().map(Command::to_string).collect();
        commands
            .chunk_by(PartialEq::eq)
            .try_for_each(|run| write!(f, "; {} x {}", run.len(), run[0]))
    }
}

/// What became of a command: the values that it read, or the reason why it was refused.
pub type Outcome = Result<Vec<Option<Vec<u8>>>, String>;
