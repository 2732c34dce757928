//! Requests at and around every limit.
