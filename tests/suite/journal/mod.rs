//! Replaying the journal.
