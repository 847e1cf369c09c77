//! Finding deleted files.
