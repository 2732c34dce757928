//! Ordinary deployments: proxies, probes, signals, and files as other tools make them.

mod certificates;
mod grafana;
mod hosts;
mod probes;
mod proxies;
pub mod proxy;
mod signals;
