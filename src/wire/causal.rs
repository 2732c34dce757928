//! `/v1/causal`

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What a causal key holds.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Siblings {
    /// Values that were written without knowledge of each other, the latest last.
    pub values: Vec<Sibling>,
    /// Send it as `Ratchet-Context`, to replace exactly these values.
    pub context: String,
}

/// One value: a string if it is UTF-8, and otherwise in base64.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Sibling {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_base64: Option<String>,
}

impl Sibling {
    pub fn new(bytes: &[u8]) -> Self {
        let (value, value_base64) = super::split(bytes);
        Self { value, value_base64 }
    }
}

/// What came of a causal write.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SiblingCount {
    /// How many values the key now has, on the node that took the write.
    pub siblings: usize,
}

/// What one node has of the causal keyspace.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct CausalStatus {
    /// The partitions of which it has a copy.
    pub partitions: usize,
    /// How many of those are still arriving, or are being handed over.
    pub moving_partitions: usize,
    /// The keys that it stores.
    pub objects: u64,
    /// Recent writes that some holder is not yet known to have.
    pub unsynced_writes: usize,
}
