//! The lines that `check` prints, and its progress on a terminal.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crate::common::Output;

pub struct Report<'a> {
    out: &'a mut Output,
    inodes: u64,
    errors: u64,
    notes: u64,
    inode_count: u32,
    /// `None` unless standard error is a terminal.
    progress_due: Option<Instant>,
    shows_progress: bool,
}

impl<'a> Report<'a> {
    pub fn new(out: &'a mut Output, inode_count: u32) -> Self {
        let progress_due = io::stderr().is_terminal().then(Instant::now);
        Self {
            out,
            inodes: 0,
            errors: 0,
            notes: 0,
            inode_count,
            progress_due,
            shows_progress: false,
        }
    }

    pub fn errors(&self) -> u64 {
        self.errors
    }

    /// Counts an inode, and ten times a second shows how far the check is.
    pub fn begin(&mut self, inode: u32) {
        self.inodes += 1;
        if self.progress_due.is_some_and(|due| Instant::now() >= due) {
            let _ = write!(io::stderr(), "\rchecking inode {inode} of {}", self.inode_count);
            self.progress_due = Some(Instant::now() + Duration::from_millis(100));
            self.shows_progress = true;
        }
    }

    pub fn error(&mut self, inode: u32, text: String) -> io::Result<()> {
        self.errors += 1;
        // Damage names its inode, and so does every line.
        let name = format!("inode {inode}: ");
        self.print(format!("{name}error: {}", text.strip_prefix(&name).unwrap_or(&text)))
    }

    pub fn note(&mut self, inode: u32, text: String) -> io::Result<()> {
        self.notes += 1;
        self.print(format!("inode {inode}: note: {text}"))
    }

    pub fn totals(&mut self) -> io::Result<()> {
        self.print(format!(
            "{} inodes checked, errors: {}, notes: {}",
            self.inodes, self.errors, self.notes
        ))
    }

    fn print(&mut self, line: String) -> io::Result<()> {
        if std::mem::take(&mut self.shows_progress) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
        writeln!(self.out, "{line}")?;
        self.out.flush()
    }
}
