//! Where the filesystem's own tables lie, and which blocks are in use.
