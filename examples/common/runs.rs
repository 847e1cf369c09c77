//! The four columns in which runs are printed.

use std::io::{self, Write};

use ext4_extents::{Run, RunKind};

use super::Output;

pub fn print_heading(out: &mut Output) -> io::Result<()> {
    writeln!(out, "#  logical     physical     length state")
}

pub fn print_run(out: &mut Output, run: Run) -> io::Result<()> {
    let (physical, state) = match run.kind() {
        RunKind::Written { physical } => (physical.to_string(), "written"),
        RunKind::Unwritten { physical } => (physical.to_string(), "unwritten"),
        RunKind::Hole => ("-".to_owned(), "hole"),
    };
    writeln!(out, "{:>10} {physical:>12} {:>10} {state}", run.logical(), run.length())
}
