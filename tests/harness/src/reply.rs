//! An HTTP reply, and what tests expect of one.

use std::fmt;

use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::HeaderMap;

use super::Index;

#[must_use = "an unchecked reply may be an error"]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        match self.headers.get(name) {
            Some(value) => value.to_str().unwrap(),
            None => panic!("no {name} header in {self:?}"),
        }
    }

    #[track_caller]
    pub fn json<T: DeserializeOwned>(&self) -> T {
        match serde_json::from_slice(&self.body) {
            Ok(value) => value,
            Err(error) => panic!("{error} in {self:?}"),
        }
    }

    /// Expects an acknowledged write, and returns its index.
    #[track_caller]
    pub fn acknowledged(&self) -> Index {
        assert_eq!(self.status, 200, "{self:?}");
        serde_json::from_value(self.json::<Value>()["index"].take()).unwrap()
    }

    /// The index of the write that a read returned.
    #[track_caller]
    pub fn update_index(&self) -> Index {
        let quoted = self.header("etag").strip_prefix('"');
        let text = quoted.and_then(|rest| rest.strip_suffix('"'));
        Index::try_from(text.expect("a quoted ETag").to_owned()).unwrap()
    }

    /// The id of the node whose state answered a read.
    #[track_caller]
    pub fn answered_by(&self) -> u64 {
        self.header("ratchet-node").parse().unwrap()
    }

    #[track_caller]
    pub fn assert_value(&self, value: impl AsRef<[u8]>) -> &Self {
        let value = value.as_ref();
        let matches = self.status == 200 && self.body == value;
        assert!(matches, "expected {}, got {self:?}", excerpt(value));
        self
    }

    #[track_caller]
    pub fn assert_not_found(&self) -> &Self {
        self.assert_problem(404, "not_found")
    }

    #[track_caller]
    pub fn assert_unavailable(&self) -> &Self {
        self.assert_problem(503, "unavailable");
        assert!(self.header("retry-after").parse::<u32>().is_ok());
        self
    }

    /// Expects an error in the form of RFC 9457.
    #[track_caller]
    pub fn assert_problem(&self, status: u16, code: &str) -> &Self {
        assert_eq!(self.status, status, "{self:?}");
        assert_eq!(self.header("content-type"), "application/problem+json");
        let problem: Value = self.json();
        assert_eq!(problem["code"], code, "{self:?}");
        assert_eq!(problem["status"], status, "{self:?}");
        assert_ne!(self.detail(), "", "{self:?}");
        self
    }

    #[track_caller]
    pub fn detail(&self) -> String {
        let problem: Value = self.json();
        problem["detail"].as_str().expect("a detail").to_owned()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (status, body) = (self.status, excerpt(&self.body));
        write!(formatter, "{status} {body} {:?}", self.headers)
    }
}

fn excerpt(bytes: &[u8]) -> String {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(400)]);
    format!("`{start}` ({} bytes)", bytes.len())
}
