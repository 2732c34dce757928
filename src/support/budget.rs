//! A bound on the memory that large values can tie up.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Bounded by the number of connections instead, so that stalled large ones cannot starve them.
pub const SMALL_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct Budget(Arc<Semaphore>);

/// Part of the budget, returned when dropped.
#[derive(Default)]
pub struct Share(Option<OwnedSemaphorePermit>);

#[derive(Debug)]
pub struct Exhausted;

struct Outgoing {
    value: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Outgoing {
    fn as_ref(&self) -> &[u8] {
        &self.value
    }
}

impl Budget {
    pub fn of(bytes: usize) -> Self {
        Self(Arc::new(Semaphore::new(bytes)))
    }

    /// Grows or shrinks the share to `length`.
    pub fn cover(&self, share: &mut Share, length: usize) -> Result<(), Exhausted> {
        let take =
            |more: usize| self.0.clone().try_acquire_many_owned(more as u32).or(Err(Exhausted));
        match &mut share.0 {
            _ if length <= SMALL_BYTES => share.0 = None,
            None => share.0 = Some(take(length)?),
            Some(held) if held.num_permits() < length => {
                held.merge(take(length - held.num_permits())?)
            }
            Some(held) => drop(held.split(held.num_permits() - length)),
        }
        Ok(())
    }

    pub fn reserve(&self, length: usize) -> Result<Share, Exhausted> {
        let mut share = Share::default();
        self.cover(&mut share, length).map(|()| share)
    }

    /// The value counts against the budget until the client has taken it.
    pub fn send(&self, value: Bytes) -> Result<Bytes, Exhausted> {
        let share = self.reserve(value.len())?;
        Ok(match share.0 {
            Some(_) => Bytes::from_owner(Outgoing { value, _share: share }),
            None => value,
        })
    }
}
