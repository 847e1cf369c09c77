//! Draws a file's extent tree or indirect map, with any damage marked in place.

mod common;

use std::io::Write;
use std::ops::Range;
use std::process::ExitCode;

use common::{DeviceError, Image, Outcome, Output, with_causes};
use ext4_extents::{NodeInfo, RunKind, Source, Storage, Tree};

const USAGE: &str = "\
usage: tree [OPTIONS] IMAGE FILE

Draws the tree of FILE: each node's block, entry count and checksum, followed by its entries.
FILE is an inode number or a path that starts with /.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let (image, file) = (arguments.image()?, arguments.file()?);
        arguments.end()?;
        let fs = image.open()?;
        let inode = file.find(&fs)?;
        if !inode.storage().has_tree() {
            writeln!(out, "inode {} has no blocks, and so no tree", inode.number())?;
            return Ok(ExitCode::SUCCESS);
        }

        let tree = inode.tree()?;
        let (mut damaged, mut has_root) = (0, false);
        // The depths of the next node's ancestors, which determine its indentation.
        let mut above = Vec::new();
        for node in tree.nodes() {
            let depth = node.as_ref().map_or_else(|lost| lost.depth(), |node| Some(node.depth()));
            // An invalid indirect pointer has no depth, and is drawn under the previous node.
            above.retain(|&higher| depth.is_none_or(|depth| higher > depth));
            let indent = "  ".repeat(above.len());
            match node {
                Ok(node) => {
                    writeln!(out, "{indent}{}", describe(&node, inode.number()))?;
                    above.push(node.depth());
                    has_root = true;
                    if node.depth() == 0 {
                        print_extents(out, &fs, &tree, node.logical_range(), &indent)?;
                    } else if node.block().is_none() && inode.storage() == Storage::Indirect {
                        print_extents(out, &fs, &tree, 0..12, &indent)?; // the direct pointers
                    }
                }
                Err(lost) => {
                    let entry = lost.cause().damage().and_then(|damage| damage.entry());
                    let name = match (lost.block(), entry) {
                        (Some(block), _) => format!("block {block}"),
                        (None, Some(entry)) if has_root => format!("pointer {entry}"),
                        (None, _) => "root".into(),
                    };
                    writeln!(
                        out,
                        "{indent}{name}, logical {}: DAMAGED: {}",
                        span(lost.logical_range()),
                        with_causes(lost.cause())
                    )?;
                    damaged += 1;
                }
            }
        }
        if damaged > 0 {
            return Err(format!("{damaged} of the tree's nodes could not be used").into());
        }
        Ok(ExitCode::SUCCESS)
    })
}

fn describe(node: &NodeInfo, inode: u32) -> String {
    let name = match node.block() {
        Some(block) => format!("block {block}"),
        None if node.is_made_up() => {
            "node synthesized by fast-commit replay, not on the disk".to_owned()
        }
        None => format!("root in inode {inode}"),
    };
    let checksum = node.checksum().map_or(String::new(), |crc| format!(", checksum {crc:#010x}"));
    let (depth, entries, capacity) = (node.depth(), node.entry_count(), node.capacity());
    format!(
        "{name}, logical {}: depth {depth}, {entries}/{capacity} entries{checksum}",
        span(node.logical_range())
    )
}

fn print_extents(
    out: &mut Output,
    fs: &Image,
    tree: &Tree<impl Source<Error = DeviceError> + Clone>,
    blocks: Range<u64>,
    indent: &str,
) -> Outcome<()> {
    for run in tree.runs_in(blocks).salvage() {
        let run = match run {
            Ok(run) => run,
            // Skip an invalid pointer: the loop over the nodes in `main` reports it.
            Err(lost) if lost.cause().damage().is_some() => continue,
            Err(lost) => return Err(lost.into()),
        };
        let (physical, state) = match run.kind() {
            RunKind::Written { physical } => (physical, "written"),
            RunKind::Unwritten { physical } => (physical, "unwritten"),
            RunKind::Hole => continue,
        };
        let is_stale = fs.source().superseded(physical..physical + run.length()).next().is_some();
        let remark = if is_stale { ", superseded by the journal replay" } else { "" };
        let (logical, physical) =
            (span(run.logical().into()..run.end()), span(physical..physical + run.length()));
        writeln!(out, "{indent}  logical {logical} at {physical}, {state}{remark}")?;
    }
    Ok(())
}

fn span(blocks: Range<u64>) -> String {
    match blocks.end - blocks.start {
        1 => blocks.start.to_string(),
        _ => format!("{}-{}", blocks.start, blocks.end - 1),
    }
}
