//! Builds cases at, just under and just over the limits.
//!
//! Each case presses on one limit, its theme. Most then add a second load of another kind, since
//! what breaks is a request that is within each limit by itself, and over what they add up to.

use std::iter;

use fastrand::Rng;

use super::request::*;

pub enum Step {
    Send(Request),
    Scan {
        start: Key,
        limit: usize,
    },
    /// Puts values of these lengths in one causal key, as siblings.
    Siblings {
        key: Key,
        lengths: Vec<usize>,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Theme {
    KeyAndValue,
    Parts,
    BytesHeld,
    LongKeys,
    BytesRead,
    Edits,
    HeldAndEdited,
    Deletes,
    Deadlines,
    ScanPages,
    Siblings,
}

impl Theme {
    pub const ALL: [Self; 11] = {
        use Theme::*;
        [
            KeyAndValue,
            Parts,
            BytesHeld,
            LongKeys,
            BytesRead,
            Edits,
            HeldAndEdited,
            Deletes,
            Deadlines,
            ScanPages,
            Siblings,
        ]
    };
}

/// Makes a key unique, and keeps a case's keys next to each other.
const SERIAL_DIGITS: usize = 8;

pub struct Generator {
    random: Rng,
    serial: usize,
    /// What this case's keys and values are filled with.
    filler: u8,
    /// This case's steps so far.
    steps: Vec<Step>,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), serial: 0, filler: 0, steps: Vec::new() }
    }

    pub fn case(&mut self, theme: Theme, contents: &Contents) -> Vec<Step> {
        // In JSON, a letter takes one byte, 0xff a third more as base64, and a control character six.
        self.filler = self.pick(&[b'x', b'x', b'x', b'x', b'x', 0xff, 0xff, 0x01]);
        let form = self.pick(&[Form::Json, Form::Json, Form::Multi, Form::Multi, Form::Pipeline]);
        match theme {
            Theme::KeyAndValue => self.key_and_value(),
            Theme::Parts => self.parts(form, contents),
            Theme::BytesHeld => self.bytes_held(form, contents),
            Theme::LongKeys => self.long_keys(form, contents),
            Theme::BytesRead => self.bytes_read(form, contents),
            Theme::Edits => self.edits(contents),
            Theme::HeldAndEdited => self.held_and_edited(contents),
            Theme::Deletes => self.deletes(form, contents),
            Theme::Deadlines => self.deadlines(form, contents),
            Theme::ScanPages => self.scan_pages(),
            Theme::Siblings => self.siblings(),
        }
        std::mem::take(&mut self.steps)
    }

    fn key_and_value(&mut self) {
        for form in [Form::KeyRoutes, Form::Json, Form::Pipeline] {
            let lengths = [0, 1, MAX_KEY_BYTES - 1, MAX_KEY_BYTES, MAX_KEY_BYTES + 1];
            let put = |length| Command::Put(vec![(self.key(length), Vec::new())]);
            for put in lengths.map(put) {
                self.send(form, vec![put]);
            }
        }
        let form = self.pick(&[Form::KeyRoutes, Form::Json, Form::Pipeline]);
        let (key, length) = (self.key(MAX_KEY_BYTES), self.around(MAX_VALUE_BYTES));
        self.send(form, vec![Command::Put(vec![(key.clone(), self.value(length))])]);
        self.send(form, vec![Command::Get(vec![key])]);
    }

    fn parts(&mut self, form: Form, contents: &Contents) {
        // The Redis protocol also cuts a pipeline at 2,000 operations, and takes 40,000 at most.
        let limits: &[_] = if form.is_redis() {
            &[2000, REDIS_KEYS, REDIS_KEYS, 40_000]
        } else {
            &[MAX_JSON_PARTS]
        };
        let mut commands = self.second_load(form, contents);
        let limit = self.pick(limits);
        let count = self.around(limit).saturating_sub(key_count(&commands));
        let keys = self.keys(count, SERIAL_DIGITS);
        commands.extend(self.puts(keys, 0));
        self.send(form, commands);
    }

    fn bytes_held(&mut self, form: Form, contents: &Contents) {
        let mut commands = self.second_load(form, contents);
        let total = self.around(MAX_TRANSACTION_BYTES);
        let count = self.pick(&[2, 3, 900]);
        let length = self.pick(&[SERIAL_DIGITS, 500]);
        let keys = self.keys(count, length);
        let values = total.saturating_sub(held_bytes(&commands) + count * length);
        commands.extend(self.puts(keys, values));
        self.send(form, commands);
    }

    /// Empty values, so that all the weight is in the keys.
    fn long_keys(&mut self, form: Form, contents: &Contents) {
        let mut commands = self.second_load(form, contents);
        let room = MAX_TRANSACTION_BYTES.saturating_sub(held_bytes(&commands)) / MAX_KEY_BYTES;
        let limit = match form {
            Form::Json => MAX_JSON_PARTS.saturating_sub(key_count(&commands)),
            _ => self.pick(&[room / 4, room * 3 / 4, room]),
        };
        let count = self.around(limit.max(2));
        let keys = self.keys(count, MAX_KEY_BYTES);
        commands.extend(self.puts(keys, 0));
        self.send(form, commands);
    }

    fn bytes_read(&mut self, form: Form, contents: &Contents) {
        let rest = self.around(MAX_TRANSACTION_BYTES - MAX_VALUE_BYTES);
        let mut keys = vec![self.stored(MAX_VALUE_BYTES, contents), self.stored(rest, contents)];
        let mut commands = match self.random.u32(..4) {
            0 => keys.into_iter().map(Command::Examine).collect(),
            // One value is examined, and returned many times.
            1 => vec![Command::Get(vec![keys.remove(1); 5])],
            // The reply also names the keys that are missing.
            2 => vec![Command::Get([keys, self.keys(900, MAX_KEY_BYTES)].concat())],
            _ => vec![Command::Get(keys)],
        };
        commands.extend(self.second_load(form, contents));
        self.send(form, commands);
    }

    /// A few bytes of request make megabytes of writes.
    fn edits(&mut self, contents: &Contents) {
        let form = self.pick(&[Form::Multi, Form::Multi, Form::Pipeline]);
        let mut commands = self.second_load(form, contents);
        let (key, byte) = (self.key(MAX_KEY_BYTES), self.filler);
        match self.random.u32(..4) {
            0 => commands.push(Command::SetRange {
                key,
                offset: self.around(MAX_VALUE_BYTES - 1),
                byte,
            }),
            1 => {
                let lengths = [2 * MIB, 2 * MIB, self.around(MIB)];
                let edit = |length| Command::SetRange {
                    key: self.key(100),
                    offset: length - 1,
                    byte: 0xff,
                };
                commands.extend(lengths.map(edit));
            }
            2 => {
                let (key, length) = (self.stored(MAX_VALUE_BYTES - 2, contents), self.around(2));
                commands.push(Command::Append { key, bytes: self.value(length) });
            }
            _ => commands
                .push(Command::Rename { from: self.stored(MAX_VALUE_BYTES, contents), to: key }),
        }
        self.send(form, commands);
    }

    /// Keys fill what a transaction may hold, and an edit what it may write. Neither limit counts
    /// the other's bytes, but an entry has both.
    fn held_and_edited(&mut self, contents: &Contents) {
        let key = self.key(100);
        let edit = match self.random.bool() {
            true => Command::Rename { from: self.stored(MAX_VALUE_BYTES, contents), to: key },
            false => Command::SetRange { key, offset: MAX_VALUE_BYTES - 1, byte: 0xff },
        };
        let length = self.pick(&[1000, MAX_KEY_BYTES]);
        let count = self.random.usize(3 * MIB..MAX_TRANSACTION_BYTES) / length;
        let keys = self.keys(count, length);
        let mut commands = self.puts(keys, 0);
        commands.push(edit);
        self.send(Form::Multi, commands);
    }

    fn deletes(&mut self, form: Form, contents: &Contents) {
        // DEL spends three operations on a key, and each counts the key's bytes.
        let (limit, length) = match form {
            Form::Json => (MAX_JSON_PARTS, MAX_KEY_BYTES),
            _ => self.pick(&[
                (REDIS_KEYS, SERIAL_DIGITS),
                (MAX_TRANSACTION_BYTES / 3 / MAX_KEY_BYTES, MAX_KEY_BYTES),
            ]),
        };
        let count = self.around(limit);
        let stored =
            contents.iter().filter(|(key, value)| key.len() == length && value.len() < KIB);
        let mut keys: Vec<_> = stored.map(|(key, _)| key.clone()).take(count).collect();
        keys.extend(self.keys(count - keys.len(), length));
        let mut commands = self.second_load(form, contents);
        commands.push(Command::Delete(keys));
        self.send(form, commands);
    }

    fn deadlines(&mut self, form: Form, contents: &Contents) {
        // Around where milliseconds, microseconds and nanoseconds overflow.
        let far =
            [u64::MAX / 1_000_000, u64::MAX / 1000, i64::MAX as u64].map(|it| [it - 1, it, it + 1]);
        for ttl_ms in [0, BRIEF_TTL_MS, CENTURY_MS, u64::MAX].into_iter().chain(far.concat()) {
            let form = self.pick(&[Form::KeyRoutes, Form::Json, Form::Pipeline]);
            let put = Command::PutWithTtl { key: self.key(20), value: self.value(1), ttl_ms };
            self.send(form, vec![put]);
        }
        // Their deletes are all due at once, and a read that meets them may have to make those too.
        let keys = self.keys(MAX_JSON_PARTS / 4, MAX_KEY_BYTES);
        let put = |key: &Key| Command::PutWithTtl {
            key: key.clone(),
            value: Vec::new(),
            ttl_ms: BRIEF_TTL_MS,
        };
        let mut commands: Vec<_> = keys.iter().map(put).collect();
        commands.push(Command::Get(keys));
        commands.extend(self.second_load(form, contents));
        self.send(form, commands);
    }

    fn scan_pages(&mut self) {
        let (count, length, bytes) = match self.random.u32(..3) {
            0 => (self.around(MAX_PAGE_ITEMS), SERIAL_DIGITS, 0),
            1 => (self.around(MAX_PAGE_BYTES / MAX_KEY_BYTES), MAX_KEY_BYTES, 0),
            _ => (2, MAX_KEY_BYTES, self.around(MAX_PAGE_BYTES) - 3 * MAX_KEY_BYTES),
        };
        let keys = self.keys(count, length);
        let start = keys[0].clone();
        let mut commands = self.puts(keys, bytes);
        // The largest item, just as the page is nearly full.
        commands.push(Command::Put(vec![(self.key(MAX_KEY_BYTES), self.value(MAX_VALUE_BYTES))]));
        self.send(Form::Pipeline, commands);
        for limit in [MAX_PAGE_ITEMS, MAX_PAGE_ITEMS + 1] {
            self.steps.push(Step::Scan { start: start.clone(), limit });
        }
    }

    fn siblings(&mut self) {
        let lengths = match self.random.u32(..3) {
            0 => vec![self.around(MAX_VALUE_BYTES), 1],
            1 => vec![3 * MIB, self.around(MAX_VALUE_BYTES - 3 * MIB), 0],
            _ => (0..=MAX_SIBLINGS).collect(),
        };
        let key = self.key(MAX_KEY_BYTES);
        self.steps.push(Step::Siblings { key, lengths });
    }

    /// Commands that are heavy in some way, but within the limits by themselves. Often none.
    fn second_load(&mut self, form: Form, contents: &Contents) -> Vec<Command> {
        match self.random.u32(..if form.is_redis() { 6 } else { 5 }) {
            0 | 1 => Vec::new(),
            2 => {
                let count = if form.is_redis() { self.random.usize(900..1250) } else { 490 };
                let keys = self.keys(count, MAX_KEY_BYTES);
                self.puts(keys, 0)
            }
            3 => vec![Command::Put(vec![(self.key(100), self.value(MAX_VALUE_BYTES))])],
            4 => vec![Command::Get(vec![self.stored(MAX_VALUE_BYTES, contents)])],
            _ => vec![Command::SetRange {
                key: self.key(100),
                offset: MAX_VALUE_BYTES - 1,
                byte: 0xff,
            }],
        }
    }

    /// Shares `value_bytes` among the keys, in one command or in one for each.
    fn puts(&mut self, keys: Vec<Key>, value_bytes: usize) -> Vec<Command> {
        let count = keys.len();
        let values = (0..count).map(|at| self.value((value_bytes + at) / count));
        let pairs: Vec<_> = iter::zip(keys, values).collect();
        match count > 0 && self.random.bool() {
            true => vec![Command::Put(pairs)],
            false => pairs.into_iter().map(|pair| Command::Put(vec![pair])).collect(),
        }
    }

    /// A key whose value has this length. If there is none, the case starts by writing one.
    fn stored(&mut self, length: usize, contents: &Contents) -> Key {
        if let Some((key, _)) = contents.iter().find(|(_, value)| value.len() == length) {
            return key.clone();
        }
        let key = self.key(100);
        self.send(Form::KeyRoutes, vec![Command::Put(vec![(key.clone(), vec![b'x'; length])])]);
        key
    }

    fn send(&mut self, form: Form, commands: Vec<Command>) {
        self.steps.push(Step::Send(Request { form, commands }));
    }

    /// A new key, unless it is too short for its serial number.
    fn key(&mut self, length: usize) -> Key {
        self.serial += 1;
        let mut key = format!("{:0SERIAL_DIGITS$}", self.serial).into_bytes();
        key.extend(self.value(length.saturating_sub(SERIAL_DIGITS)));
        key.truncate(length);
        key
    }

    fn keys(&mut self, count: usize, length: usize) -> Vec<Key> {
        (0..count).map(|_| self.key(length)).collect()
    }

    fn value(&self, length: usize) -> Vec<u8> {
        vec![self.filler; length]
    }

    /// The limit itself is likeliest: the largest request that is accepted is the dangerous one.
    fn around(&mut self, limit: usize) -> usize {
        self.pick(&[limit - 1, limit, limit, limit + 1])
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *self.random.choice(choices).unwrap()
    }
}
