//! Finds the extent trees of deleted files.
