//! Finds which inode owns a physical block.

mod common;

use std::io::{self, Write};
use std::process::ExitCode;

use common::{Extra, Output, Progress, complain, with_causes};
use ext4_extents::TableKind;
use ext4_extents::owners::{Claim, NameMap, Owner, OwnerMap};

const USAGE: &str = "\
usage: owner [--paths] [OPTIONS] IMAGE BLOCK...

Prints which inode owns each physical BLOCK, and as which logical block or which level of its tree.
A block that is shared gets a line for each owner. One that no inode has is named if it is part of a
table, such as an inode table. With --paths, each line ends with every name of its inode.";

fn main() -> ExitCode {
    common::run_with(USAGE, &[Extra::Flag("paths")], |mut arguments, out| {
        let wants_paths = arguments.has("paths");
        let (image, blocks) = (arguments.image()?, arguments.blocks()?);
        let fs = image.open()?;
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
            print_owners(out, block, &map, names.as_ref())?;
        }
        Ok(common::failure_if(!errors.is_empty()))
    })
}

fn print_owners(
    out: &mut Output,
    block: u64,
    map: &OwnerMap<io::Error>,
    names: Option<&NameMap<io::Error>>,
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
        for path in
            names.zip(claim.inode()).into_iter().flat_map(|(names, inode)| names.paths(inode))
        {
            write!(out, ", \"{}\"", path.escape_ascii())?;
        }
        writeln!(out)?;
    }
    // The resize inode is meant to map the reserved blocks. On any other table, a file is damage.
    let is_reserved = |claim: &&Claim| matches!(claim.owner(), Owner::Table(table) if table.kind() == TableKind::ReservedDescriptors);
    let mut overlaid = tables.iter().filter(|claim| !is_reserved(claim));
    overlaid.try_for_each(|table| writeln!(out, "block {block}: also the {table}"))
}
