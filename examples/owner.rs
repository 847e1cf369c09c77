//! Finds which inode owns a physical block.

mod common;

use std::collections::BTreeMap;
use std::io::Write;
use std::process::ExitCode;

use common::{complain, with_causes};
use ext4_extents::RunKind;

const USAGE: &str = "\
usage: owner [--offset BYTES] IMAGE BLOCK...

Prints which inode owns each physical BLOCK, and as which logical block or which level of its tree.
A block that is shared gets a line for each owner.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let (image, blocks) = (arguments.image()?, arguments.blocks()?);
        let fs = image.open()?;
        let count = fs.geometry().block_count();
        if let Some(block) = blocks.iter().find(|&&block| block >= count) {
            return Err(format!(
                "there is no block {block}: this filesystem's blocks are 0 to {}",
                count - 1
            )
            .into());
        }

        let mut owners: BTreeMap<u64, Vec<String>> =
            blocks.iter().map(|&block| (block, Vec::new())).collect();
        let mut is_incomplete = false;
        let mut pass_over = |error: &(dyn std::error::Error + 'static)| {
            complain(format_args!("error: {}.", with_causes(error)));
            is_incomplete = true;
        };
        for inode in fs.inodes() {
            let Ok(inode) = inode.inspect_err(|error| pass_over(error)) else { continue };
            let mut claim = |first: u64, length: u64, role: &dyn Fn(u64) -> String| {
                for (block, lines) in owners.range_mut(first..first + length) {
                    lines.push(format!("inode {}, {}", inode.number(), role(block - first)));
                }
            };
            if let Some(block) = inode.attribute_block() {
                claim(block, 1, &|_| "extended attributes".into());
            }
            let Ok(tree) = inode.tree() else { continue };
            for node in tree.nodes() {
                let (block, role) = match node.inspect_err(|lost| pass_over(lost.cause())) {
                    Ok(node) => (node.block(), format!("tree node at depth {}", node.depth())),
                    Err(lost) => (lost.block(), "damaged tree node".to_owned()),
                };
                if let Some(block) = block {
                    claim(block, 1, &|_| role.clone());
                }
            }
            for run in tree.runs().salvage().flatten() {
                let (physical, state) = match run.kind() {
                    RunKind::Written { physical } => (physical, "written"),
                    RunKind::Unwritten { physical } => (physical, "unwritten"),
                    RunKind::Hole => continue,
                };
                claim(physical, run.length(), &|step| {
                    format!("logical block {}, {state}", u64::from(run.logical()) + step)
                });
            }
        }

        let nobody =
            [if is_incomplete { "no inode that could be read" } else { "no inode" }.to_owned()];
        for block in blocks {
            for line in if owners[&block].is_empty() { &nobody[..] } else { &owners[&block] } {
                writeln!(out, "block {block}: {line}")?;
            }
        }
        Ok(common::failure_if(is_incomplete))
    })
}
