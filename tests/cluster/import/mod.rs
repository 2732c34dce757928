//! `ratchet import` and `ratchet export`

mod files;
