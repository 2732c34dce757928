//! The Redis protocol.

mod blocking;
mod clients;
mod databases;
mod differential;
mod durability;
mod guards;
