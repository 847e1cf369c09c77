//! Writes journals.
