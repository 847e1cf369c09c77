//! The reverse map, and the check of a whole filesystem.
