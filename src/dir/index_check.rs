//! The full check of a directory's hash index.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::blocks::read_block;
use super::entry::entries_in;
use super::hash_index::{Branch, IndexHeader, IndexNode, has_index, is_plain_first_block};
use crate::error::{Error, Fault, Structure};
use crate::inode::{FileKind, Inode};
use crate::run::RunKind;
use crate::source::Source;
use crate::volume::Superblock;

impl<S: Source + Clone> Inode<S> {
    /// Checks that the index leads to every name, and gives its first fault. Blocks and entries
    /// that are damaged in themselves give an error too, so list the directory first.
    pub(crate) fn check_hash_index(&self, superblock: &Superblock) -> Result<(), Error<S::Error>> {
        let directory = &self.parsed;
        if self.kind() != FileKind::Directory || !has_index(directory, superblock) {
            return Ok(());
        }
        let damage = |block, fault| directory.damage(Structure::Directory, block, fault);
        let mut cursor = self.tree()?.cursor();
        let mut read =
            |logical: u32| match cursor.lookup_until(logical, u64::from(logical) + 1)?.kind() {
                RunKind::Written { physical } => {
                    read_block(&self.source, logical, physical, directory, false)
                        .map(|bytes| (physical, bytes))
                }
                _ => {
                    let fault = Fault::Missing { what: "a block that its hash index names" };
                    Err(damage(directory.block(), fault).into())
                }
            };
        let (root_block, root) = read(0)?;
        // Without checksums, Linux tolerates the flag on a directory that has no index.
        if directory.seed().is_none() && is_plain_first_block(root.get(), directory) {
            return Ok(());
        }
        let header = IndexHeader::parse(root.get(), directory, superblock)
            .map_err(|fault| damage(root_block, fault))?;
        drop(root);

        // Each branch comes with the number of levels of nodes from it down. A leaf has none.
        let mut pending = Vec::from([(Branch::ROOT, header.inner_levels + 1)]);
        let mut visited = BTreeSet::new();
        while let Some((branch, levels)) = pending.pop() {
            let (block, bytes) = read(branch.logical)?;
            let checked = if !visited.insert(block) {
                Err(Fault::Field {
                    field: "a block in the hash index",
                    found: branch.logical.into(),
                    expected: "named only once",
                })
            } else if let Some(below) = levels.checked_sub(1) {
                let node = IndexNode::new(bytes.get(), branch.logical);
                let children = (0..node.slots().len()).rev().map(|slot| node.child(slot, &branch));
                pending.extend(children.map(|child| (child, below)));
                (node.check_shape(branch.logical, directory))
                    .and_then(|()| node.verify(directory, None))
                    .and_then(|()| check_keys(&node, &branch))
            } else {
                entries_in(bytes.get(), directory.geometry).try_for_each(|entry| {
                    let name = entry?.name;
                    let hash = header.hasher.and_then(|hasher| hasher.hash(name));
                    hash.map_or(Ok(()), |hash| branch.check_hash(hash))
                })
            };
            checked.map_err(|fault| damage(block, fault))?;
        }
        let reached = visited.len() as u64;
        let is_complete = reached == directory.geometry.blocks_for(directory.size);
        let field = "the number of blocks that its hash index reaches";
        Fault::require(is_complete, field, reached, "that of the whole directory")
            .map_err(|fault| damage(root_block, fault).into())
    }
}

fn check_keys(node: &IndexNode<'_>, own: &Branch) -> Result<(), Fault> {
    if node.has_rising_keys(own) {
        Ok(())
    } else {
        Err(Fault::Missing { what: "order among the keys of its hash index" })
    }
}
