//! Finds which inode owns a physical block.

mod common;

use std::io::{self, Write};
use std::ops::Range;
use std::process::ExitCode;

use common::{DeviceError, Extra, Image, Output, Progress, complain, with_causes};
use ext4_extents::owners::{Claim, NameMap, Owner, OwnerMap};
use ext4_extents::{RunKind, TableKind};

const USAGE: &str = "\
usage: owner [--paths] [OPTIONS] IMAGE BLOCK...
       owner [--paths] [OPTIONS] --mapfile FILE IMAGE

Prints which inode owns each physical BLOCK, and as which logical block or which level of its tree.
A shared block gets a line for each owner. For a block that no inode owns, prints the metadata stored
there, if any, such as an inode table. For a special inode, such as the journal, also prints its role.
With --paths, each line ends with every path of its inode.

With a mapfile and no BLOCK, prints the owners of the unreadable blocks, and which bytes of each file
are affected. Blocks that nothing owns are left out.";

fn main() -> ExitCode {
    common::run_with(USAGE, &[Extra::Flag("paths")], |mut arguments, out| {
        let wants_paths = arguments.has("paths");
        let (image, blocks) = (arguments.image()?, arguments.blocks()?);
        let (fs, placement) = image.open_with_placement()?;
        let hit =
            if blocks.is_empty() { blocks_of(&fs, &placement.unreadable) } else { Vec::new() };
        let count = fs.geometry().block_count();
        if let Some(block) = blocks.iter().find(|&&block| block >= count) {
            let last = count - 1;
            return Err(format!(
                "there is no block {block}: this filesystem's blocks are 0 to {last}"
            )
            .into());
        }

        let mut progress = Progress::new("reading inode", fs.inode_count().into());
        let map = OwnerMap::with_progress(&fs, |inode| progress.set(inode.into()));
        let claims = blocks.iter().flat_map(|&block| map.claims_at(block));
        let claims = claims.chain(hit.iter().flat_map(|blocks| map.claims_in(blocks.clone())));
        let names =
            wants_paths.then(|| NameMap::new(&fs, claims.filter_map(|claim| claim.inode())));
        drop(progress);

        let mut errors: Vec<_> = map.gaps().iter().map(|gap| with_causes(gap)).collect();
        let hidden_names = names.iter().flat_map(NameMap::errors);
        errors.extend(
            hidden_names.map(|error| format!("names may be missing: {}", with_causes(error))),
        );
        errors.iter().for_each(|error| complain(format_args!("error: {error}.")));
        for block in blocks {
            print_owners(out, &fs, block, &map, names.as_ref())?;
        }
        for claim in hit.iter().flat_map(|blocks| map.claims_in(blocks.clone())) {
            print_hit(out, &fs, &claim, names.as_ref())?;
        }
        Ok(common::failure_if(!errors.is_empty()))
    })
}

fn print_owners(
    out: &mut Output,
    fs: &Image,
    block: u64,
    map: &OwnerMap<DeviceError>,
    names: Option<&NameMap<DeviceError>>,
) -> io::Result<()> {
    let (mut files, tables): (Vec<_>, Vec<_>) =
        map.claims_at(block).partition(|claim| claim.inode().is_some());
    if files.is_empty() {
        let doubt = if map.gaps().is_empty() { "" } else { " that could be read" };
        let tables: String = tables.iter().map(|table| format!(", {table}")).collect();
        return writeln!(out, "block {block}: no inode{doubt}{tables}");
    }
    files.sort_by_key(Claim::inode);
    for claim in &files {
        write!(out, "block {block}: {claim}")?;
        print_identity(out, fs, claim, names)?;
    }
    // The resize inode legitimately maps the reserved GDT blocks. A file that overlaps any other
    // metadata table is corrupt.
    let is_reserved = |claim: &&Claim| matches!(claim.owner(), Owner::Table(table) if table.kind() == TableKind::ReservedDescriptors);
    let mut overlaid = tables.iter().filter(|claim| !is_reserved(claim));
    overlaid.try_for_each(|table| writeln!(out, "block {block}: also the {table}"))
}

/// Ends an output line with the role of the claim's inode, if it has one, and with all its paths.
fn print_identity(
    out: &mut Output,
    fs: &Image,
    claim: &Claim,
    names: Option<&NameMap<DeviceError>>,
) -> io::Result<()> {
    match claim.inode().map(|number| fs.inode(number).map(|inode| fs.role_of(&inode))) {
        Some(Ok(Some(role))) => write!(out, ", {role}")?,
        Some(Err(error)) => complain(format_args!("warning: {}.", with_causes(&error))),
        _ => {}
    }
    for path in names.zip(claim.inode()).into_iter().flat_map(|(names, inode)| names.paths(inode)) {
        write!(out, ", \"{}\"", path.escape_ascii())?;
    }
    writeln!(out)
}

/// Converts sorted byte ranges to the ranges of filesystem blocks that they overlap.
fn blocks_of(fs: &Image, bytes: &[Range<u64>]) -> Vec<Range<u64>> {
    let (size, count) = (u64::from(fs.geometry().block_size()), fs.geometry().block_count());
    let mut all = Vec::<Range<u64>>::new();
    for bytes in bytes.iter().filter(|bytes| !bytes.is_empty() && bytes.start / size < count) {
        let blocks = bytes.start / size..bytes.end.div_ceil(size).min(count);
        match all.last_mut() {
            Some(last) if last.end >= blocks.start => last.end = blocks.end,
            _ => all.push(blocks),
        }
    }
    all
}

fn print_hit(
    out: &mut Output,
    fs: &Image,
    claim: &Claim,
    names: Option<&NameMap<DeviceError>>,
) -> io::Result<()> {
    let blocks = claim.blocks();
    write!(out, "block {}", blocks.start)?;
    if blocks.end - blocks.start > 1 {
        write!(out, " to block {}", blocks.end - 1)?;
    }
    write!(out, ": {}{claim}", if claim.inode().is_none() { "no inode, " } else { "" })?;
    if let Owner::Data { inode, run, .. } = claim.owner()
        && matches!(run.kind(), RunKind::Written { .. })
    {
        let block_size = u64::from(fs.geometry().block_size());
        let size = fs.inode(*inode).map_or(u64::MAX, |file| file.size());
        let (start, end) =
            (u64::from(run.logical()) * block_size, size.min(run.end() * block_size));
        if fs.source().superseded(blocks.clone()).next() == Some(blocks) {
            write!(out, ", superseded by the journal")?;
        } else if start < end {
            write!(out, ", bytes {start} to {}", end - 1)?;
        }
    }
    print_identity(out, fs, claim, names)
}
