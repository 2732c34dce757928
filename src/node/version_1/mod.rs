//! All that a node does only because a member may still run the first release.
//!
//! That release forwards a write as a [`messages::Transaction`] of fixed operations, and knows only
//! the first space. This module can be deleted whole, with the calls into it, once upgrades from
//! that release no longer need to be rolling ones.
//!
//! | Module | For |
//! |---|---|
//! | [`as_leader`] | a follower of the first release |
//! | [`as_follower`], [`optimistic`] | a leader of the first release |
//! | [`flush`] | a cluster that still has version 1 |

mod as_follower;
mod as_leader;
mod flush;
pub mod messages;
mod optimistic;
