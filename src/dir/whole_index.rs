//! Reads all nodes of a directory's htree, and checks that every name can be reached through it.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::blocks::DirBlocks;
use super::entry::entries_in;
use super::hash::NameHasher;
use super::htree::{Branch, IndexHeader, IndexNode, has_index, is_plain_first_block};
use super::raw::RawIndexRoot;
use crate::error::{Damage, Error, Fault, Structure, try_all};
use crate::inode::{Inode, ParsedInode};
use crate::layout::read_padded;
use crate::source::Source;
use crate::volume::Superblock;

/// A directory's complete htree index in memory. The index is small compared with the directory.
pub(crate) struct WholeIndex {
    /// The directory's hash function. `None` if hashes cannot be computed: for SipHash, or for an
    /// unknown `casefold` encoding.
    pub hasher: Option<NameHasher>,
    pub root: RawIndexRoot,
    /// The logical blocks of the nodes at each level, from the root down.
    pub levels: Vec<Vec<u32>>,
    pub leaves: Vec<Branch>,
}

impl WholeIndex {
    /// Reads the htree's nodes, one level at a time. `read` maps a logical block to its physical
    /// number and bytes. The outer error comes from `read`; the inner error is the first damage found
    /// in a node.
    pub fn read<B: AsRef<[u8]>, E>(
        directory: &ParsedInode,
        superblock: &Superblock,
        mut read: impl FnMut(u32) -> Result<(u64, B), Error<E>>,
    ) -> Result<Result<Self, Damage>, Error<E>> {
        let damage = |block, fault| directory.damage(Structure::Directory, block, fault);
        let children = |bytes: &[u8], own: &Branch| {
            let node = IndexNode::parse(bytes, own, directory)?;
            Ok(Vec::from_iter((0..node.slots().len()).map(|slot| node.child(slot, own))))
        };
        let (block, root) = read(0)?;
        let parsed = IndexHeader::parse(root.as_ref(), directory, superblock)
            .and_then(|header| Ok((header, children(root.as_ref(), &Branch::ROOT)?)));
        let (IndexHeader { hasher, inner_levels }, leaves) = match parsed {
            Ok(parsed) => parsed,
            Err(fault) => return Ok(Err(damage(block, fault))),
        };
        let levels = Vec::from([Vec::from([0])]);
        let mut index = Self { hasher, root: read_padded({ root }.as_ref()), levels, leaves };
        for _ in 0..inner_levels {
            let (nodes, mut first_damage) = (core::mem::take(&mut index.leaves), None);
            try_all(&nodes, |own| {
                let (block, bytes) = read(own.logical)?;
                match children(bytes.as_ref(), own) {
                    Ok(children) => index.leaves.extend(children),
                    Err(fault) => _ = first_damage.get_or_insert(damage(block, fault)),
                }
                Ok(())
            })?;
            if let Some(damage) = first_damage {
                return Ok(Err(damage));
            }
            index.levels.push(nodes.iter().map(|node| node.logical).collect());
        }
        Ok(Ok(index))
    }
}

/// Checks that every name in a directory can be reached through its htree, and returns the first fault.
/// A corrupt leaf block or entry also causes an error. To tell that from a fault in the index, the
/// caller should first check that the directory can be listed.
pub(crate) fn check_index<S: Source>(
    inode: &Inode<&S>,
    superblock: &Superblock,
) -> Result<(), Error<S::Error>> {
    let (source, directory) = (inode.source, &inode.parsed);
    if !has_index(directory, superblock) {
        return Ok(());
    }
    let damage = |block, fault| directory.damage(Structure::Directory, block, fault);
    let mut blocks = DirBlocks::new(inode.tree()?.root(), directory);
    let (root_block, root) = blocks.get(source, directory, 0)?;
    // Without `metadata_csum`, Linux tolerates `EXT4_INDEX_FL` on a directory that has no htree.
    if is_plain_first_block({ root }.as_ref(), directory) && directory.seed().is_none() {
        return Ok(());
    }
    let mut reached = BTreeSet::new();
    let mut read_once = |logical: u32| {
        let (block, bytes) = blocks.get(source, directory, logical)?;
        Fault::require(
            reached.insert(block),
            "an htree dx_entry's block",
            logical,
            "referenced only once",
        )
        .map_err(|fault| damage(block, fault))?;
        Ok((block, bytes))
    };
    let index = WholeIndex::read(directory, superblock, &mut read_once)??;
    for leaf in &index.leaves {
        let (block, bytes) = read_once(leaf.logical)?;
        let checked = entries_in(bytes.as_ref(), directory.geometry).try_for_each(|entry| {
            let name = entry?.name;
            let hash = index.hasher.and_then(|hasher| hasher.hash(name));
            hash.map_or(Ok(()), |hash| leaf.check_hash(hash))
        });
        checked.map_err(|fault| damage(block, fault))?;
    }
    let reached = reached.len() as u64;
    let is_complete = reached == directory.geometry.blocks_for(directory.size);
    let field = "the number of blocks that its htree index references";
    Fault::require(is_complete, field, reached, "the directory's block count")
        .map_err(|fault| damage(root_block, fault).into())
}
