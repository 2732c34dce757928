//! Gives back the space of deleted records.
