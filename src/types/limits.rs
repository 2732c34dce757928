//! How large a request may be, and how large that makes each record that comes of it.
//!
//! A write that is accepted and then cannot be sent would stop replication for good. So the leader
//! refuses any update over [`MAX_UPDATE_BYTES`], judged as it is encoded, and everything that carries
//! updates or replies asserts at compile time that it has room for the bounds below. The tests in
//! `node/sizes.rs` encode the worst cases, to hold the overheads to the real encoding.

pub const MAX_KEY_BYTES: usize = 4096;
pub const MAX_VALUE_BYTES: usize = 4 << 20;
/// The longest value of any record. An entry of a stream is one, and can hold all of a command.
pub const MAX_RECORD_BYTES: usize = MAX_TRANSACTION_BYTES + (512 << 10);

/// The conditions and operations of a transaction, together.
pub const MAX_TRANSACTION_PARTS: usize = 1000;
/// The records that one command, or one `MULTI`, may write.
pub const MAX_WRITES: usize = 40_000;
/// Applies separately to what a transaction holds, what it examines, and what it returns.
pub const MAX_TRANSACTION_BYTES: usize = 5 << 20;

pub const MAX_PAGE_ITEMS: usize = 10_000;
/// The keys and values of a page. A page of one item may be larger.
pub const MAX_PAGE_BYTES: usize = 2 << 20;

/// The most that encoding adds to a write's key and value.
pub const WRITE_OVERHEAD_BYTES: usize = 32;
/// The most that it adds to one argument or part of a request, one part of a reply, or one item of a page.
pub const PART_OVERHEAD_BYTES: usize = 56;
/// Room for all that surrounds the writes or parts in a message: indexes, positions and a vote.
pub const ENVELOPE_BYTES: usize = 4 << 10;

/// The most that one message between nodes takes, encoded. Every release accepts this much.
pub const MAX_MESSAGE_BYTES: usize = 8 << 20;

/// The heaviest reply of scripts. Job queues fetch thousands of jobs by one script, and could never get
/// past a batch that is refused. Only the lane of forwarded requests has room for this much.
pub const MAX_SCRIPT_REPLY_BYTES: usize = 32 << 20;

/// The most that the writes of one transaction may take, encoded. Its size as a request does not
/// bound this, since a short command can rewrite a long value.
pub const MAX_UPDATE_BYTES: usize = MAX_MESSAGE_BYTES - ENVELOPE_BYTES;

/// Whether one message has room for this many `bytes` of keys and values, in this many `parts`.
pub const fn fits_a_message(bytes: usize, parts: usize) -> bool {
    bytes + parts * PART_OVERHEAD_BYTES + ENVELOPE_BYTES <= MAX_MESSAGE_BYTES
}

// A forwarded transaction, and its outcome.
const _: () = assert!(fits_a_message(MAX_TRANSACTION_BYTES, MAX_WRITES));
const _: () = assert!(fits_a_message(MAX_RECORD_BYTES, MAX_TRANSACTION_PARTS));
// A forwarded page: a full one, and one of the largest item. That also covers a read.
const _: () = assert!(fits_a_message(MAX_PAGE_BYTES, MAX_PAGE_ITEMS));
const _: () = assert!(fits_a_message(MAX_KEY_BYTES + MAX_VALUE_BYTES, 1));
