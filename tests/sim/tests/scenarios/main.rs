//! The paper's figures and each lease rule, as short transcripts over the store's own rules.
//!
//! Node 1 starts as the leader, with every node in the active set and the key `a` durable as "old".
//! Timeouts are the defaults: mark-out 100 ms, election 300 ms, removal 500 ms.

mod backlog;
mod collections;
mod databases;
mod expiry;
mod figures;
mod leaders;
mod members;
mod read_leases;
mod reads;
mod redis;
mod replies;
mod scans;
mod several_keys;
mod stage;
mod transactions;
mod turns;
mod watched;
mod writes;
