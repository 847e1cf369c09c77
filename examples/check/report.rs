//! The lines that `check` prints, and their totals.

use std::error::Error;
use std::fmt::Display;
use std::io::{self, Write};

use ext4_extents::owners::Finding;

use crate::common::{DeviceError, Output, with_causes};

pub struct Report<'a> {
    out: &'a mut Output,
    errors: u64,
    notes: u64,
}

impl<'a> Report<'a> {
    pub fn new(out: &'a mut Output) -> Self {
        Self { out, errors: 0, notes: 0 }
    }

    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    pub fn finding(&mut self, finding: &Finding<DeviceError>) -> io::Result<()> {
        match finding.error().and_then(Error::source) {
            Some(cause) => self.error(format_args!("{finding}: {}", with_causes(cause))),
            None if finding.is_note() => self.note(finding),
            None => self.error(finding),
        }
    }

    pub fn error(&mut self, line: impl Display) -> io::Result<()> {
        self.errors += 1;
        self.print(line)
    }

    pub fn note(&mut self, line: impl Display) -> io::Result<()> {
        self.notes += 1;
        self.print(line)
    }

    pub fn totals(&mut self, inodes: u32) -> io::Result<()> {
        let Self { errors, notes, .. } = *self;
        self.print(format_args!("{inodes} inodes checked, errors: {errors}, notes: {notes}"))
    }

    /// Prints a line and flushes it, because the next line may be minutes away.
    fn print(&mut self, line: impl Display) -> io::Result<()> {
        writeln!(self.out, "{line}")?;
        self.out.flush()
    }
}
