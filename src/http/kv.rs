//! `/v1/kv/{key}`

use hyper::body::Incoming;
use hyper::header::{CONTENT_LENGTH, ETAG, HeaderName, HeaderValue};
use hyper::http::request::Parts;

use super::{Api, Problem, Response, guarded_response, query, response};
use crate::cad::{Consistency, Durability, Read, Stored, Write};

const RATCHET_NODE: HeaderName = HeaderName::from_static("ratchet-node");

const CONSISTENCY: &[(&str, Consistency)] = &[
    ("monotonic", Consistency::Monotonic),
    ("linearizable", Consistency::Linearizable),
    ("eventual", Consistency::Eventual),
];

const DURABILITY: &[(&str, Durability)] = &[
    ("memory", Durability::Memory),
    ("replicated", Durability::Replicated),
    ("disk", Durability::Disk),
];

/// Each of these makes a write conditional or partial, so ignoring it would do harm.
const UNSUPPORTED_HEADERS: [&str; 4] =
    ["if-match", "if-none-match", "if-unmodified-since", "content-range"];

impl Api {
    pub(super) async fn get(&self, key: &str, head: &Parts) -> Result<Response, Problem> {
        let key = query::key(key)?;
        let [consistency, after] = query::parameters(head.uri.query(), ["consistency", "after"])?;
        let read = Read::new(key, consistency.choice(CONSISTENCY)?, after.index()?);

        let answer = self.node.read(read).await?;
        let mut response = match answer.stored {
            Some(stored) => self.value(stored)?,
            None => Problem::NotFound.into_response(),
        };
        response.headers_mut().insert(RATCHET_NODE, answer.node.into());
        Ok(response)
    }

    fn value(&self, Stored { index, value }: Stored) -> Result<Response, Problem> {
        let empty = value.is_empty();
        let mut response = guarded_response("application/octet-stream", self.budget.send(value)?);
        let etag = HeaderValue::try_from(format!("\"{index}\"")).expect("an index is ASCII");
        response.headers_mut().insert(ETAG, etag);
        if empty {
            // hyper leaves it out of the reply to a HEAD.
            response.headers_mut().insert(CONTENT_LENGTH, 0.into());
        }
        Ok(response)
    }

    /// A delete where there is no `body`.
    pub(super) async fn write(
        &self,
        key: &str,
        head: &Parts,
        body: Option<Incoming>,
    ) -> Result<Response, Problem> {
        let key = query::key(key)?;
        let [durability] = query::parameters(head.uri.query(), ["durability"])?;
        let durability = durability.choice(DURABILITY)?;
        for name in head.headers.keys() {
            if let Some(name) = UNSUPPORTED_HEADERS.into_iter().find(|&it| it == name.as_str()) {
                return Err(Problem::UnsupportedHeader(name));
            }
        }

        let (value, _share) = match body {
            Some(body) => Some(self.budget.receive(body).await?).unzip(),
            None => (None, None),
        };
        let index = self.node.write(Write { key, value }, durability).await?;
        Ok(response("application/json", format!("{{\"index\":\"{index}\"}}\n")))
    }
}
