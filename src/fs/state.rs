//! Whether the filesystem was cleanly unmounted.
