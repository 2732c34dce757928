//! Redis's commands that Ratchet leaves out on purpose.

use super::arguments::lowercase;

/// What to do instead of such a command. `None` for any other name.
pub fn advice(name: &[u8]) -> Option<&'static str> {
    Some(match &*lowercase(name) {
        "replicaof" | "slaveof" | "psync" | "sync" | "replconf" | "failover" | "role" => {
            "Ratchet replicates by itself, and `ratchet members` changes its nodes"
        }
        "cluster" | "asking" | "readonly" | "readwrite" | "sentinel" => {
            "every node of Ratchet serves every key, so connect as to a single server"
        }
        "dump" | "restore" | "restore-asking" | "migrate" => {
            "Ratchet has no RDB format; use `ratchet export` and `ratchet import`"
        }
        "save" | "bgsave" | "bgrewriteaof" | "lastsave" => {
            "Ratchet is always on disk, and `ratchet backup` makes a copy"
        }
        "module" | "debug" | "pfdebug" | "pfselftest" => "Ratchet has none of Redis's internals",
        _ => return None,
    })
}
