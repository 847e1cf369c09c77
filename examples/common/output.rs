//! Standard output that tolerates a closed pipe.

use std::io::{self, ErrorKind, StdoutLock, Write};

/// Standard output that discards writes once the pipe is closed, so that the example still finishes
/// with its own exit status.
pub struct Stdout {
    inner: StdoutLock<'static>,
    pub is_closed: bool,
}

impl Stdout {
    pub fn lock() -> Self {
        Self { inner: io::stdout().lock(), is_closed: false }
    }

    fn unless_closed<T>(&mut self, outcome: io::Result<T>, otherwise: T) -> io::Result<T> {
        self.is_closed |=
            outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::BrokenPipe);
        if self.is_closed { Ok(otherwise) } else { outcome }
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes);
        self.unless_closed(written, bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let flushed = self.inner.flush();
        self.unless_closed(flushed, ())
    }
}
