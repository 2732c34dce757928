//! What the reply to a command waits for.

use crate::cad::Disclosure;
use crate::types::Replies;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// It concerns only the connection, and is allowed before `AUTH`.
    Open,
    /// It concerns only the connection, or the node.
    Connection,
    /// It only reads some keys.
    Read,
    /// It only reads, but looks at a whole database. That is always long work.
    Walk,
    /// It only reads, and what only the leader knows.
    Inquiry,
    /// A write whose reply is the same whatever the keys hold.
    Blind,
    /// A write that adds or trims, and whose reply few callers act on, as with `LPUSH`. That reply is
    /// about what was durable already, and the caller's own write.
    Plain,
    /// A write whose reply is a number or a status that depends on what the keys hold.
    Counted,
    /// A write that returns a stored value, or whose condition others act on, as on a lock.
    Revealing,
}

impl Class {
    pub fn writes(self) -> bool {
        self >= Self::Blind
    }

    pub fn needs_leader(self) -> bool {
        self >= Self::Inquiry
    }

    /// `None` for a read, which waits for whatever it has seen.
    pub fn disclosure(self, replies: Replies) -> Option<Disclosure> {
        let is_early = match self {
            Self::Open | Self::Connection | Self::Read | Self::Walk | Self::Inquiry => return None,
            Self::Blind => replies != Replies::Durable,
            Self::Plain if replies == Replies::Safe => return Some(Disclosure::Examined),
            Self::Plain | Self::Counted => replies == Replies::Early,
            Self::Revealing => false,
        };
        Some(if is_early { Disclosure::Nothing } else { Disclosure::Written })
    }
}
