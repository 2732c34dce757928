//! Ordinary deployments: proxies, probes, signals, and files as other tools make them.
