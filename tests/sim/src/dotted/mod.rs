//! The causal keyspace's rules on one thread, over a lossy network and disks that lose what was not
//! synced.

mod disk;
pub mod figures;
mod model;
mod trial;
mod world;

pub use trial::{Tally, run};
pub use world::World;
