//! Shows the progress of a long operation, if standard error is a terminal.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(100);

/// A progress line that is redrawn in place, and erased on drop.
pub struct Progress {
    activity: &'static str,
    total: u64,
    /// When the line may next be drawn; `None` without a terminal.
    due: Option<Instant>,
    is_shown: bool,
}

impl Progress {
    /// Creates a progress line that reads "`activity` N of `total`".
    pub fn new(activity: &'static str, total: u64) -> Self {
        Self {
            activity,
            total,
            due: io::stderr().is_terminal().then(Instant::now),
            is_shown: false,
        }
    }

    pub fn set(&mut self, done: u64) {
        if self.due.is_some_and(|due| Instant::now() >= due) {
            let Self { activity, total, .. } = *self;
            let percent = u128::from(done) * 100 / u128::from(total.max(1));
            let _ = write!(io::stderr(), "\r{activity} {done} of {total} ({percent}%)");
            (self.due, self.is_shown) = (Some(Instant::now() + INTERVAL), true);
        }
    }

    /// Erases the line. Call this before printing anything else.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
