//! The reverse map, the check across files, and the backups.
