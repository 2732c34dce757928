//! Small helpers that belong to no one layer. The client needs only [`dial`].

#[cfg(feature = "server")]
pub mod address;
#[cfg(feature = "server")]
pub mod budget;
#[cfg(feature = "server")]
pub mod codec;
pub mod dial;
#[cfg(feature = "server")]
pub mod exit;
#[cfg(feature = "server")]
pub mod heaps;
#[cfg(feature = "server")]
pub mod memory;
#[cfg(feature = "server")]
pub mod metrics;
#[cfg(feature = "server")]
pub mod priority;
#[cfg(feature = "server")]
pub mod reloading;
#[cfg(feature = "server")]
pub mod text;
#[cfg(feature = "server")]
pub mod tls;
#[cfg(feature = "server")]
pub mod token_file;
