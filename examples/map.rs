//! Maps a file's logical blocks to physical runs.

mod common;

use std::io::{self, Write};
use std::process::ExitCode;

use common::{Image, Outcome, Output, print_heading, print_run};
use ext4_extents::{Filesystem, Inode, Run, RunKind, Source, Storage};

const USAGE: &str = "\
usage: map [OPTIONS] [IMAGE FILE [BLOCK]]

Prints every run of FILE, or the one that starts at logical block BLOCK, in four columns: logical
block, physical block, length in blocks, and state. Every other line starts with #.
FILE is an inode number or a path that starts with /. With no arguments, shows a bundled image.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        if arguments.is_empty() {
            return tour(out);
        }
        let (image, file, block) = (arguments.image()?, arguments.file()?, arguments.block()?);
        arguments.end()?;
        let (fs, placement) = image.open_with_placement()?;
        let inode = file.find(&fs)?;
        if placement.start > 0 && image.options.offset.is_none() {
            writeln!(
                out,
                "# physical blocks count from the partition at --offset {}",
                placement.start
            )?;
        }

        let storage = match inode.storage() {
            Storage::Extents => "an extent tree",
            Storage::Indirect => "an indirect map",
            Storage::Inline => "no blocks: the data is inline",
            Storage::ShortSymlink => "no blocks: the link's target is in the inode",
            _ => "no blocks: a special file",
        };
        let (number, size, block_size) = (inode.number(), inode.size(), fs.geometry().block_size());
        writeln!(out, "# inode {number}, {size} bytes, block size {block_size}, {storage}")?;
        if inode.storage().has_tree() {
            print_heading(out)?;
            match block {
                Some(block) => print_with_remarks(out, &fs, inode.tree()?.lookup(block)?)?,
                None => {
                    for run in inode.runs()? {
                        print_with_remarks(out, &fs, run?)?;
                    }
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    })
}

/// Prints a run, with a remark if the journal has newer contents for its blocks than the image does.
fn print_with_remarks(out: &mut Output, fs: &Image, run: Run) -> io::Result<()> {
    print_run(out, run)?;
    let RunKind::Written { physical } = run.kind() else { return Ok(()) };
    fs.source().superseded(physical..physical + run.length()).try_for_each(|blocks| {
        let (first, last) = (blocks.start, blocks.end - 1);
        writeln!(
            out,
            "# blocks {first} to {last} are stale in the image; the journal supersedes them"
        )
    })
}

fn tour(out: &mut Output) -> Outcome {
    let fs = Filesystem::open(include_bytes!("demo.img"))?;
    writeln!(
        out,
        "# A small image that Linux wrote, with blocks of {} bytes.",
        fs.geometry().block_size()
    )?;
    print_heading(out)?;

    let sparse = fs.file("/sparse")?;
    let [first, last] = [text_at(&sparse, 0)?, text_at(&sparse, 100_000)?];
    writeln!(out, "# /sparse has \"{first}\" at byte 0 and \"{last}\" at byte 100000:")?;
    print_runs(out, &sparse)?;

    writeln!(out, "# /preallocated has unwritten blocks, which read as zeros:")?;
    print_runs(out, &fs.file("/preallocated")?)?;

    let (tree, block) = (fs.file("/deep")?.tree()?, 600);
    writeln!(
        out,
        "# /deep has {} extents. Looking up block {block} verifies these nodes:",
        tree.extents().count()
    )?;
    for node in tree.lookup_path(block) {
        let node = node?;
        write!(
            out,
            "#   depth {}, {} of {} entries, ",
            node.depth(),
            node.entry_count(),
            node.capacity()
        )?;
        match node.block().zip(node.checksum()) {
            Some((block, checksum)) => {
                writeln!(out, "in block {block}, checksum {checksum:#010x}")?
            }
            None => writeln!(out, "in the inode")?,
        }
    }
    print_run(out, tree.lookup(block)?)?;
    Ok(ExitCode::SUCCESS)
}

fn text_at(
    inode: &Inode<impl Source<Error = std::convert::Infallible> + Clone>,
    offset: u64,
) -> Outcome<String> {
    let mut buffer = [0; 32];
    inode.reader()?.read_at(offset, &mut buffer)?;
    Ok(buffer.split(|&byte| byte == 0).next().unwrap_or_default().escape_ascii().to_string())
}

fn print_runs(
    out: &mut Output,
    inode: &Inode<impl Source<Error: std::error::Error + 'static> + Clone>,
) -> Outcome<()> {
    for run in inode.runs()? {
        print_run(out, run?)?;
    }
    Ok(())
}
