//! Checks every inode in use: its tree, and the names or target that it holds.

#[path = "../common/mod.rs"]
mod common;
mod report;

use std::io::{self, Read};
use std::process::ExitCode;

use common::{Image, with_causes};
use ext4_extents::{Error, FileKind, Finding, RunKind, Source, Storage};
use report::Report;

type Inode<'a> = ext4_extents::Inode<&'a common::Device>;

const USAGE: &str = "\
usage: check [--offset BYTES] IMAGE

Checks every inode in use, with its tree and, for a directory, its entries. Prints one line for each
finding, then the totals. A note marks something odd but harmless, and does not fail the check.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let image = arguments.image()?;
        arguments.end()?;
        let fs = image.open()?;
        let mut report = Report::new(out, fs.inode_count());
        match check_all(&fs, &mut report).and_then(|()| report.totals()) {
            // A closed pipe must not turn damage into success.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(common::failure_if(report.errors() > 0)),
        }
    })
}

fn check_all(fs: &Image, report: &mut Report<'_>) -> io::Result<()> {
    let missing_from = first_missing_block(fs)?;
    for inode in fs.inodes() {
        let inode = match inode {
            Ok(inode) => inode,
            Err(error) => {
                let (first, last) = error.inodes().into_inner();
                let others = format!(" (this bears on inodes {first} to {last})");
                report.error(
                    first,
                    with_causes(error.cause()) + if last > first { &others } else { "" },
                )?;
                continue;
            }
        };
        report.begin(inode.number());
        let errors_before = report.errors();
        check_tree(&inode, missing_from, report)?;
        // Through a damaged tree, the contents would only repeat its findings.
        if report.errors() == errors_before {
            check_contents(fs, &inode, report)?;
        }
    }
    Ok(())
}

fn check_tree(
    inode: &Inode<'_>,
    missing_from: Option<u64>,
    report: &mut Report<'_>,
) -> io::Result<()> {
    let (number, Ok(tree)) = (inode.number(), inode.tree()) else { return Ok(()) };
    for finding in tree.check() {
        match finding {
            Finding::Note(note) => report.note(number, note.to_string())?,
            Finding::Unreadable(lost) => {
                let block = lost.block().unwrap_or_default();
                report.error(
                    number,
                    format!("the node in block {block} is unreadable: {}", with_causes(&lost)),
                )?;
            }
            damage => report.error(number, damage.to_string())?,
        }
    }
    let Some(end) = missing_from else { return Ok(()) };
    let first_missing = tree.runs().salvage().flatten().find_map(|run| match run.kind() {
        RunKind::Written { physical } if physical + run.length() > end => Some(physical.max(end)),
        _ => None,
    });
    first_missing.map_or(Ok(()), |block| {
        report.error(number, format!("the image ends early, before its data in block {block}"))
    })
}

fn check_contents(fs: &Image, inode: &Inode<'_>, report: &mut Report<'_>) -> io::Result<()> {
    let number = inode.number();
    if inode.kind() == FileKind::Directory {
        let entries = match inode.entries() {
            Ok(entries) => entries,
            Err(error) => return report.error(number, with_causes(&error)),
        };
        for entry in entries {
            match entry {
                // Damage in the other inode is that one's finding.
                Ok(entry) if matches!(fs.inode(entry.inode()), Err(Error::Request(_))) => {
                    let (name, target) = (entry.name().escape_ascii(), entry.inode());
                    report.error(
                        number,
                        format!("its entry \"{name}\" names inode {target}, which is not in use"),
                    )?;
                }
                Ok(_) => {}
                Err(error) => report.error(number, with_causes(&error))?,
            }
        }
    } else if !inode.is_encrypted()
        && (inode.kind() == FileKind::Symlink || inode.storage() == Storage::Inline)
    {
        let mut start = Vec::new();
        match inode
            .reader()
            .map_err(io::Error::from)
            .and_then(|reader| reader.take(1 << 16).read_to_end(&mut start))
        {
            Ok(_) if inode.kind() == FileKind::Symlink && start.contains(&0) => {
                report.error(number, "the link's target holds a zero byte".into())?;
            }
            Ok(_) => {}
            Err(error) => report.error(number, with_causes(&error))?,
        }
    }
    Ok(())
}

/// If the image is cut short, the first block that it lacks, found by bisection.
fn first_missing_block(fs: &Image) -> io::Result<Option<u64>> {
    let (block_size, block_count) =
        (fs.geometry().block_size().into(), fs.geometry().block_count());
    let (mut enough, mut too_many) = (0, block_count + 1);
    while too_many - enough > 1 {
        let count = enough.midpoint(too_many);
        let has_last_byte =
            fs.source().fetch_into(count.saturating_mul(block_size) - 1, &mut [0])? == 1;
        (enough, too_many) = if has_last_byte { (count, too_many) } else { (enough, count) };
    }
    Ok((enough < block_count).then_some(enough))
}
