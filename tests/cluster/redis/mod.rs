//! The Redis protocol.

mod clients;
mod differential;
mod durability;
mod guards;
