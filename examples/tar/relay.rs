//! Output that one thread produces while another writes it. Copying into a pipe costs as much as all
//! the rest.

use std::io::{self, ErrorKind, Write};
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};

use crate::common::Output;

const CHUNK_LEN: usize = 256 << 10;

/// Fails with `BrokenPipe` once nothing more is wanted.
pub struct Relay {
    chunk: Vec<u8>,
    filled: usize,
    full: SyncSender<(Vec<u8>, usize)>,
    spare: Receiver<Vec<u8>>,
}

/// Runs `produce` on a thread of its own, and writes what it sends to `out`.
pub fn run<T: Send>(out: &mut Output, produce: impl FnOnce(Relay) -> T + Send) -> io::Result<T> {
    let ((full, arrivals), (returns, spare)) = (sync_channel(2), channel());
    std::thread::scope(|scope| {
        let producer =
            scope.spawn(|| produce(Relay { chunk: vec![0; CHUNK_LEN], filled: 0, full, spare }));
        for (chunk, filled) in arrivals {
            out.write_all(&chunk[..filled])?;
            if out.get_ref().is_closed {
                break;
            }
            _ = returns.send(chunk);
        }
        Ok(producer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

impl Relay {
    /// Room to read into, which is never empty. Follow it with [`advance`](Self::advance).
    pub fn room(&mut self) -> io::Result<&mut [u8]> {
        if self.filled == CHUNK_LEN {
            self.flush()?;
        }
        Ok(&mut self.chunk[self.filled..])
    }

    pub fn advance(&mut self, length: usize) {
        self.filled += length;
    }
}

impl Write for Relay {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.room()?.write(bytes).inspect(|&length| self.advance(length))
    }

    fn flush(&mut self) -> io::Result<()> {
        let next = self.spare.try_recv().unwrap_or_else(|_| vec![0; CHUNK_LEN]);
        let full = (std::mem::replace(&mut self.chunk, next), std::mem::take(&mut self.filled));
        self.full.send(full).map_err(|_| ErrorKind::BrokenPipe.into())
    }
}
