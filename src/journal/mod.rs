//! Replays the journal in memory.
