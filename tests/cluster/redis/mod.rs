//! The Redis protocol.

mod clients;
mod databases;
mod differential;
mod durability;
mod guards;
