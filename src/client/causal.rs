//! The causal keyspace.

use hyper::Method;
use hyper::header::HeaderName;

use super::reads::copy;
use super::target::Target;
use super::transport::Call;
use super::{Bytes, Client, Error};
use crate::types::MAX_VALUE_BYTES;
use crate::wire;

const PATH: &str = "/v1/causal/";

/// What a causal key holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Siblings {
    /// Values that were written without knowledge of each other, the latest last.
    pub values: Vec<Bytes>,
    /// A write with this replaces exactly those values. It is good only for this key.
    pub context: String,
}

/// The keyspace that stays writable when the network splits, from [`Client::causal`].
#[derive(Clone, Debug)]
pub struct Causal {
    client: Client,
    quorum: usize,
}

impl Client {
    /// A separate keyspace, whose requests need no leader and go to the nearest node. There is
    /// only one, whichever database this handle uses.
    pub fn causal(&self) -> Causal {
        Causal { client: self.clone(), quorum: 1 }
    }
}

impl Causal {
    /// Has each read merge this many copies, rather than one.
    #[must_use]
    pub fn with_quorum(self, quorum: usize) -> Self {
        Self { quorum, ..self }
    }

    /// A key that does not exist has no values, but a context all the same.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Siblings, Error> {
        let call = Call::read(Target::new(PATH, key).text("quorum", Some(self.quorum)));
        let wire::Siblings { values, context } = self.client.json(&call).await?;
        let value = |it: wire::Sibling| {
            wire::join("value", it.value, it.value_base64).map(Option::unwrap_or_default)
        };
        let values =
            values.into_iter().map(value).collect::<Result<_, _>>().map_err(Error::NotDone)?;
        Ok(Siblings { values, context })
    }

    /// Replaces the values that came with `context`; without one, adds a sibling. Returns how many the
    /// key then has.
    pub async fn put(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        context: Option<&str>,
    ) -> Result<usize, Error> {
        if value.as_ref().len() > MAX_VALUE_BYTES {
            return Err(Error::value_too_large());
        }
        self.write(Call::write(Method::PUT, Target::new(PATH, key), copy(value)), context).await
    }

    /// Deletes the values that came with `context`. Returns how many others are left.
    pub async fn delete(&self, key: impl AsRef<[u8]>, context: &str) -> Result<usize, Error> {
        self.write(Call::write(Method::DELETE, Target::new(PATH, key), Bytes::new()), Some(context))
            .await
    }

    async fn write(&self, mut call: Call, context: Option<&str>) -> Result<usize, Error> {
        if context.is_some_and(|it| !wire::is_token(it)) {
            return Err(Error::rejected("invalid_context", "that is not the context of a read"));
        }
        call.headers
            .extend(context.map(|it| (HeaderName::from_static("ratchet-context"), it.into())));
        Ok(self
            .client
            .json::<wire::SiblingCount>(&Call { to_leader: false, ..call })
            .await?
            .siblings)
    }
}
