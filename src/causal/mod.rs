//! The rules of the causal keyspace, after "DottedDB: Anti-Entropy without Merkle Trees, Deletes
//! without Tombstones" by Gonçalves, Almeida, Baquero and Fonte.
//!
//! [`Keyspace`] is one node's share. Like [`cad`](crate::cad) it has no task or clock, and it reaches
//! the disk only through [`Storage`]. Whatever it returns must not leave the node before the storage
//! is synced, or a power cut could have a dot used twice.
//!
//! Every write gets a [`Dot`]. Each [`partition`] has a [`node_clock`] of the dots that it has seen,
//! and one invariant: *if a dot is in the clock, the key's [`object`] reflects all that its writer's
//! did.* So a context may be stripped of what the clock says and filled again, a deleted key needs no
//! tombstone, and [`anti_entropy`] only has to compare clocks.
//!
//! - **Loss and delay.** Any two states of a key can be merged, in any order and any number of times.
//! - **New holders**, and those that were away too long, lack dots that have left the dot-to-key map.
//!   They get a [`transfer`] of the whole partition.
//! - **Old holders** keep their copy until the new ones have all of it; see [`upkeep`].
//! - **Retired nodes** leave the clocks once all holders agree on what they wrote. An [`Era`] then
//!   stands for all of them at once.

mod anti_entropy;
mod context;
mod keyspace;
mod message;
mod node_clock;
mod object;
mod partition;
mod placement;
mod storage;
mod transfer;
mod upkeep;

pub use context::{Context, Dot, Era, Writer};
pub use keyspace::{Census, Keyspace, Settings, Standing, Written};
pub use message::{Exchange, Repair};
pub use object::{CausalRefusal, MAX_SIBLING_BYTES, MAX_SIBLINGS, Object, Version};
pub use partition::Header;
pub use placement::{PARTITIONS, PartitionId, partition_of};
pub use storage::{Change, Membership, Saved, Shelf, Storage};
pub use transfer::merge_pages;
