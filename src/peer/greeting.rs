//! The second frame each way: what nodes tell each other beyond the fixed [`Hello`](super::handshake::Hello).
//!
//! It is JSON, so that a release can add a field without a new protocol version. A reader ignores
//! the fields that it does not know, and takes the default for those that are missing.

use serde::{Deserialize, Serialize};

use super::wire::Wire;
use super::{Error, Peers, Release};
use crate::store::ClusterId;

const MAX_GREETING_BYTES: usize = 16 << 10;

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Greeting {
    /// The sender's release.
    pub version: String,
    pub cluster_id: Option<ClusterId>,
    /// The highest version of a cluster that the sender can take part in.
    pub max_cluster_version: Option<u32>,
    pub leader_priority: i32,
}

impl Greeting {
    pub fn parse(text: &str) -> Result<Self, Error> {
        // serde's message may quote the text, which has no place in the log.
        serde_json::from_str(text).map_err(|_| Error::Refused("its greeting is malformed".into()))
    }
}

impl Peers {
    pub(super) async fn exchange_greetings(&self, wire: &mut Wire) -> Result<Greeting, Error> {
        let Release { version, max_cluster_version, .. } = Release::own();
        let (version, max_cluster_version) = (version.to_string(), Some(max_cluster_version));
        let leader_priority = self.leader_priority_of(self.id).unwrap_or_default();
        let ours = Greeting {
            version,
            cluster_id: self.cluster.id(),
            max_cluster_version,
            leader_priority,
        };
        wire.say(&serde_json::to_string(&ours).expect("a greeting is plain data")).await?;
        Greeting::parse(&wire.reader.next::<String>(MAX_GREETING_BYTES).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_may_be_missing_or_unknown() {
        let expected = Greeting { cluster_id: Some(ClusterId(7)), ..Greeting::default() };
        assert_eq!(Greeting::parse(r#"{"cluster_id":7,"later":[1]}"#).unwrap(), expected);
    }
}
