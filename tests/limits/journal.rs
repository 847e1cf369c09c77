//! Replay, and the search for deleted files.
