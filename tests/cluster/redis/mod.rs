//! The Redis protocol.

mod blocking;
mod clients;
mod databases;
mod differential;
mod durability;
mod functions;
mod guards;
mod messages;
mod notifications;
mod scripts;
