//! Checks the tree of every inode in use, and the blocks of every directory.

mod common;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use common::{Outcome, Output, with_causes};
use ext4_extents::{Error, FileKind, Finding, Inode, RunKind, Source, Storage, Window};

const USAGE: &str = "\
usage: check [--offset BYTES] IMAGE

Checks every inode in use, with its tree and, for a directory, its entries. Prints one line for each
finding, then the totals. A note marks something odd but harmless, and does not fail the check.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let image = arguments.image()?;
        arguments.end()?;
        let fs = image.open()?;
        let (block_size, block_count) =
            (fs.geometry().block_size().into(), fs.geometry().block_count());
        let blocks_present = blocks_present(fs.source(), block_size, block_count)?;

        let mut report = Report {
            out,
            progress: Progress::new(fs.inode_count()),
            inodes: 0,
            errors: 0,
            notes: 0,
        };
        for inode in fs.inodes() {
            match inode {
                Ok(inode) => check_inode(
                    &inode,
                    (blocks_present < block_count).then_some(blocks_present),
                    &mut report,
                )?,
                Err(error) => {
                    let (first, last) = error.inodes().into_inner();
                    let others = if last > first {
                        format!(" (this bears on inodes {first} to {last})")
                    } else {
                        String::new()
                    };
                    report.error(first, format!("{}{others}", explain(error.cause())))?;
                }
            }
        }
        report.progress.clear();
        let Report { inodes, errors, notes, .. } = report;
        writeln!(out, "{inodes} inodes checked, errors: {errors}, notes: {notes}")?;
        Ok(common::failure_if(errors > 0))
    })
}

/// `image_end` is the first block that is missing, if the image is cut short.
fn check_inode(
    inode: &Inode<&Window<File>>,
    image_end: Option<u64>,
    report: &mut Report<'_>,
) -> Outcome<()> {
    let (number, errors_before) = (inode.number(), report.errors);
    report.inodes += 1;
    report.progress.show(number);
    if let Ok(tree) = inode.tree() {
        for finding in tree.check() {
            match finding {
                Finding::Note(note) => report.note(number, note.to_string())?,
                Finding::Damaged(damage) => report.error(number, explain(&damage.into()))?,
                Finding::Unreadable(lost) => {
                    let block = lost.block().unwrap_or_default();
                    report.error(
                        number,
                        format!("the node in block {block} is unreadable: {}", with_causes(&lost)),
                    )?;
                }
                other => report.error(number, other.to_string())?,
            }
        }
        let first_missing = image_end.and_then(|end| {
            tree.runs().salvage().flatten().find_map(|run| match run.kind() {
                RunKind::Written { physical } if physical + run.length() > end => {
                    Some(physical.max(end))
                }
                _ => None,
            })
        });
        if let Some(block) = first_missing {
            report
                .error(number, format!("the image ends early, before its data in block {block}"))?;
        }
    }
    // With a damaged tree, what follows would only repeat the findings.
    let errors = match inode.kind() {
        _ if report.errors > errors_before => return Ok(()),
        FileKind::Directory => {
            inode.entries().map(|entries| entries.filter_map(Result::err)).map(Some)
        }
        _ if inode.storage() == Storage::Inline && !inode.is_encrypted() => {
            inode.reader().map(|_| None)
        }
        _ => Ok(None),
    };
    match errors {
        Ok(errors) => errors
            .into_iter()
            .flatten()
            .try_for_each(|error| report.error(number, explain(&error)))?,
        Err(error) => report.error(number, explain(&error))?,
    }
    Ok(())
}

/// How many of the filesystem's blocks the image has, by bisection.
fn blocks_present(source: &Window<File>, block_size: u64, block_count: u64) -> io::Result<u64> {
    let (mut present, mut missing) = (0, block_count + 1);
    while missing - present > 1 {
        let count = present.midpoint(missing);
        let has_last_byte = source.fetch_into(count.saturating_mul(block_size) - 1, &mut [0])? == 1;
        *(if has_last_byte { &mut present } else { &mut missing }) = count;
    }
    Ok(present)
}

/// An error's text without the inode, which every line of the report begins with anyway.
fn explain(error: &Error<io::Error>) -> String {
    let text = with_causes(error);
    match (error, text.split_once(": ")) {
        (Error::Damaged(damage), Some((_, rest))) if damage.inode().is_some() => rest.to_owned(),
        _ => text,
    }
}

struct Report<'a> {
    out: &'a mut Output,
    progress: Progress,
    inodes: u64,
    errors: u64,
    notes: u64,
}

impl Report<'_> {
    fn error(&mut self, inode: u32, text: String) -> io::Result<()> {
        self.errors += 1;
        self.line(inode, "error", text)
    }

    fn note(&mut self, inode: u32, text: String) -> io::Result<()> {
        self.notes += 1;
        self.line(inode, "note", text)
    }

    fn line(&mut self, inode: u32, class: &str, text: String) -> io::Result<()> {
        self.progress.clear();
        writeln!(self.out, "inode {inode}: {class}: {text}")?;
        self.out.flush()
    }
}

/// A line on standard error that is rewritten ten times a second, if that is a terminal.
struct Progress {
    inode_count: u32,
    next_update: Option<Instant>,
    is_shown: bool,
}

impl Progress {
    fn new(inode_count: u32) -> Self {
        Self {
            inode_count,
            next_update: io::stderr().is_terminal().then(Instant::now),
            is_shown: false,
        }
    }

    fn show(&mut self, inode: u32) {
        if self.next_update.is_some_and(|due| Instant::now() >= due) {
            let _ = write!(io::stderr(), "\rchecking inode {inode} of {}", self.inode_count);
            (self.next_update, self.is_shown) =
                (Some(Instant::now() + Duration::from_millis(100)), true);
        }
    }

    fn clear(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
