//! The sixteen databases, as the Rust client and the command line use them.

mod command_line;
mod first_release;
mod import;
mod rust_client;
