//! The bodies of requests, within a bound on memory.

use std::io::Read;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use serde::de::DeserializeOwned;

use super::{Api, Problem};
use crate::support::budget::{SMALL_BYTES, Share};
use crate::support::text;
use crate::types::MAX_VALUE_BYTES;
use crate::wire::{self, MAX_JSON_BYTES};

#[derive(Clone, Copy)]
pub enum Limit {
    Value,
    Json,
    /// An operator's order.
    Order,
}

pub struct RequestBody {
    incoming: Incoming,
    has_ended: bool,
}

impl RequestBody {
    pub fn new(incoming: Incoming) -> Self {
        Self { incoming, has_ended: false }
    }

    pub fn is_read(&self) -> bool {
        // hyper cannot tell of a chunked body.
        self.has_ended || self.incoming.is_end_stream()
    }

    /// The next piece, which may be empty.
    async fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        let frame = if self.is_read() { None } else { self.incoming.frame().await };
        self.has_ended = frame.is_none();
        let frame = frame.transpose().map_err(|_| Problem::InvalidBody)?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

impl Api {
    /// Copies, since a slice would keep the connection's whole buffer alive for as long as the
    /// value is cached. Memory is taken as bytes arrive, not as they are announced.
    pub(super) async fn receive(
        &self,
        body: &mut RequestBody,
        limit: Limit,
    ) -> Result<(Bytes, Share), Problem> {
        let (limit, too_large) = match limit {
            Limit::Value => (MAX_VALUE_BYTES, Problem::ValueTooLarge),
            Limit::Json => (MAX_JSON_BYTES, Problem::BodyTooLarge),
            Limit::Order => (SMALL_BYTES, Problem::OrderTooLarge),
        };
        if body.incoming.size_hint().lower() > limit as u64 {
            return Err(too_large);
        }
        let (mut value, mut share) = (Vec::new(), Share::default());
        while let Some(data) = body.next().await? {
            let length = value.len() + data.len();
            if length > limit {
                return Err(too_large);
            }
            self.gate.budget.cover(&mut share, length)?;
            value.extend_from_slice(&data);
        }
        Ok((value.into_boxed_slice().into(), share))
    }
}

/// `curl -d by=5` would otherwise add one.
pub async fn expect_none(body: &mut RequestBody) -> Result<(), Problem> {
    while let Some(data) = body.next().await? {
        if !data.is_empty() {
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
