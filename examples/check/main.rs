//! Checks a whole filesystem: every extent tree and directory, and the ownership of every block.

#[path = "../common/mod.rs"]
mod common;
mod report;

use std::io;
use std::process::ExitCode;
use std::sync::Mutex;

use common::{Image, ImageOperand, Progress};
use ext4_extents::owners::Check;
use report::Report;

const USAGE: &str = "\
usage: check [OPTIONS] IMAGE

Checks every inode in use, with its tree and, for a directory, its entries. Also finds blocks that
two owners claim, and blocks in use that the bitmap marks as free. Prints one line for each finding,
then the totals. A note marks something odd, and does not fail the check. Each unconnected
directory gets a note; `extract` can still copy such a directory by its inode number.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let image = arguments.image()?;
        arguments.end()?;
        let fs = image.open()?;
        let mut report = Report::new(out);
        check(&image, &fs, &mut report)?;
        Ok(common::failure_if(report.has_errors()))
    })
}

fn check(image: &ImageOperand, fs: &Image, report: &mut Report<'_>) -> io::Result<()> {
    let replay = fs.source().report();
    for damage in replay.journal_inode_damage().into_iter().chain(replay.damage()) {
        report.error(format_args!("error: {damage}"))?;
    }
    for block in replay.stale_blocks() {
        report.error(format_args!(
            "error: block {block} is stale: its newest copy in the journal is damaged"
        ))?;
    }
    for inode in replay.fast_commit_inodes() {
        report.note(format_args!(
            "inode {inode}: note: a pending fast commit changes it, and is not applied"
        ))?;
    }

    // The progress line is shared: the check's callback draws it, and the loop below erases it.
    let progress = Mutex::new(Progress::new("checking inode", fs.inode_count().into()));
    let progress = || progress.lock().expect("there is only one thread");
    let mut check = Check::new(fs).with_progress(|inode| progress().set(inode.into()));
    let mut advice = None;
    for finding in &mut check {
        progress().clear();
        report.finding(&finding)?;
        advice = advice.or_else(|| common::advice_for(finding.error()?, &image.options));
    }
    progress().clear();
    report.totals(check.inodes_checked())?;
    advice.into_iter().for_each(common::complain);
    Ok(())
}
