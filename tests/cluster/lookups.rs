//! Names whose lookups hang, fail or mislead.
