//! Values on their way in and out, within a bound on memory.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use serde::de::DeserializeOwned;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Problem;
use crate::cad::MAX_VALUE_BYTES;
use crate::text;
use crate::wire::{self, MAX_JSON_BYTES};

const BUDGET_BYTES: usize = 256 << 20;
/// Bounded by the number of connections instead, so that stalled large ones cannot starve them.
const SMALL_VALUE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
pub enum Limit {
    Value,
    Json,
    /// An operator's order.
    Order,
}

/// The memory that slow clients can tie up in large values.
#[derive(Clone)]
pub struct Budget(Arc<Semaphore>);

/// Part of the budget, returned when dropped.
#[derive(Default)]
pub struct Share(Option<OwnedSemaphorePermit>);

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
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_BYTES)))
    }

    fn cover(&self, share: &mut Share, length: usize) -> Result<(), Problem> {
        if length > SMALL_VALUE_BYTES {
            let held = share.0.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
            let more = self.0.clone().try_acquire_many_owned((length - held) as u32);
            let more = more.map_err(|_| Problem::Overloaded("large values in transit"))?;
            match &mut share.0 {
                Some(held) => held.merge(more),
                None => share.0 = Some(more),
            }
        }
        Ok(())
    }

    /// Copies, since a slice would keep the connection's whole buffer alive for as long as the
    /// value is cached. Memory is taken as bytes arrive, not as they are announced.
    pub async fn receive(
        &self,
        mut body: Incoming,
        limit: Limit,
    ) -> Result<(Bytes, Share), Problem> {
        let (limit, too_large) = match limit {
            Limit::Value => (MAX_VALUE_BYTES, Problem::ValueTooLarge),
            Limit::Json => (MAX_JSON_BYTES, Problem::BodyTooLarge),
            Limit::Order => (SMALL_VALUE_BYTES, Problem::OrderTooLarge),
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large);
        }
        let (mut value, mut share) = (Vec::new(), Share::default());
        while !body.is_end_stream()
            && let Some(frame) = body.frame().await
        {
            let Ok(data) = frame.map_err(|_| Problem::InvalidBody)?.into_data() else { continue };
            let length = value.len() + data.len();
            if length > limit {
                return Err(too_large);
            }
            self.cover(&mut share, length)?;
            value.extend_from_slice(&data);
        }
        Ok((value.into_boxed_slice().into(), share))
    }

    pub fn reserve(&self, length: usize) -> Result<Share, Problem> {
        let mut share = Share::default();
        self.cover(&mut share, length).map(|()| share)
    }

    /// The value counts against the budget until the client has taken it.
    pub fn send(&self, value: Bytes) -> Result<Bytes, Problem> {
        let share = self.reserve(value.len())?;
        Ok(match share.0 {
            Some(_) => Bytes::from_owner(Outgoing { value, _share: share }),
            None => value,
        })
    }
}

/// `curl -d by=5` would otherwise add one.
pub async fn expect_none(mut body: Incoming) -> Result<(), Problem> {
    while let Some(frame) = body.frame().await {
        if frame.map_err(|_| Problem::InvalidBody)?.data_ref().is_some_and(|it| !it.is_empty()) {
            return Err(Problem::UnexpectedBody);
        }
    }
    Ok(())
}

pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    let mut json = Vec::new();
    let decoded = text::utf8(body).and_then(|mut text| text.read_to_end(&mut json));
    decoded.map_err(|error| Problem::InvalidJson(error.to_string()))?;
    // serde would take an array for the fields in their order.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(Problem::InvalidJson("send a JSON object, in braces".into()));
    }
    serde_json::from_slice(&json).map_err(|error| {
        let (cause, place) = wire::explain(&error);
        Problem::InvalidJson(format!("line {}, column {}: {cause}", place.0, place.1))
    })
}
