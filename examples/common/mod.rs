//! What the command-line examples share: arguments, opening an image, and exit statuses.

#![allow(dead_code, reason = "each example uses a part of this")]

pub mod acl;
mod advice;
mod arguments;
mod copying;
mod disk;
mod failures;
mod mapfile;
mod names;
mod open;
mod output;
mod progress;
mod runs;

use std::error::Error;
use std::fmt::Display;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

#[allow(unused_imports, reason = "each example uses a part of this")]
pub use {
    advice::{advice_for, is_superblock_lost},
    arguments::{Arguments, Extra, FileOperand, ImageOperand, UsageError},
    copying::{describe_loss, describe_lost_attribute, last_name},
    names::{NameId, Names},
    open::{Device, DeviceError, Image, RawDevice},
    progress::Progress,
    runs::{print_heading, print_run},
};

pub type Output = BufWriter<output::Stdout>;
pub type Outcome<T = ExitCode> = Result<T, Box<dyn Error>>;

const OUTPUT_BUFFER_LEN: usize = 128 << 10;

const OPTIONS: &str = "\
Options:
  --offset BYTES      where the filesystem starts; by default, at the disk's only ext partition
  --no-replay         do not replay the journal; by default, it is replayed in memory
  --journal FILE      the filesystem's external journal
  --stop-at-damage    if the journal is damaged, replay the transactions before the damage
  --skip-bad-copies   replay everything except journalled blocks that fail their checksum
  --mapfile FILE      a GNU ddrescue mapfile of IMAGE; ranges not marked as finished count as unreadable
  --backup            use a backup superblock and its group descriptors
  --ignore-checksums  accept metadata whose only fault is a wrong checksum
  --help              show this text

Exit status: 0 for success; 1 for damage or any other failure; 2 for wrong usage.";

/// Runs an example, and turns its outcome into a message and an exit status.
pub fn run(usage: &str, example: impl FnOnce(Arguments, &mut Output) -> Outcome) -> ExitCode {
    run_with(usage, &[], example)
}

/// Like [`run`], for an example that has options of its own.
pub fn run_with(
    usage: &str,
    extras: &[Extra<'_>],
    example: impl FnOnce(Arguments, &mut Output) -> Outcome,
) -> ExitCode {
    let (mut out, mut options) = (
        BufWriter::with_capacity(OUTPUT_BUFFER_LEN, output::Stdout::lock()),
        open::Options::default(),
    );
    let outcome = match Arguments::from_command_line(extras) {
        Ok(Some(arguments)) => {
            options = arguments.options.clone();
            example(arguments, &mut out)
        }
        Ok(None) => {
            writeln!(out, "{usage}\n\n{OPTIONS}").map(|()| ExitCode::SUCCESS).map_err(Into::into)
        }
        Err(error) => Err(error.into()),
    };
    let flushed = out.flush();
    let status = outcome.and_then(|status| Ok(flushed.map(|()| status)?)).unwrap_or_else(|error| {
        if error.is::<UsageError>() {
            let synopsis = usage.split("\n\n").next().unwrap_or(usage);
            complain(format_args!("error: {error}.\n{synopsis}"));
            ExitCode::from(2)
        } else {
            complain(advice::explain(&*error, &options));
            ExitCode::FAILURE
        }
    });
    let status = if failures::has_loss() { ExitCode::FAILURE } else { status };
    if let Some(error) = failures::first_error().filter(|_| status != ExitCode::SUCCESS) {
        complain(format_args!("note: the first error of the device was: {error}."));
    }
    status
}

/// Writes a line to standard error, and ignores a failure, since the stream may be closed.
pub fn complain(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// Formats an error and its chain of causes as one sentence.
pub fn with_causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

pub fn failure_if(has_failed: bool) -> ExitCode {
    if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
