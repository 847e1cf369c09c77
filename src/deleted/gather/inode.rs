//! Rebuilds a block map from an inode: a journalled copy, an orphan, or the remains of a deleted
//! inode.

use alloc::boxed::Box;

use super::walk::{Walks, read_top};
use crate::deleted::blocks::BlockSet;
use crate::deleted::evidence::{DataLocation, Evidence, FileEvidence, Identity};
use crate::deleted::map::Map;
use crate::error::Error;
use crate::inode::{Inode, InodeSlot, Life, ParsedInode, Storage};
use crate::layout::{part, read_padded};
use crate::raw::{Header, Index, MAGIC, RECORD_LEN};
use crate::run::LOGICAL_END;
use crate::source::Source;
use crate::volume::Superblock;

/// One version of an inode, from the journal or from the inode table.
#[derive(Clone, Copy)]
pub(super) struct InodeVersion {
    pub inode: ParsedInode,
    /// `i_blocks`, in 512-byte sectors.
    sectors: u64,
    /// `i_ctime` and `i_ctime_extra`, compared between versions to detect a write. They are used
    /// instead of `i_mtime`, which a program can set back.
    pub changed: [u32; 2],
    /// `i_dtime`, if it holds a time. In an orphan it holds the number of the next orphan instead.
    pub deleted_at: Option<u32>,
}

impl InodeVersion {
    pub fn new(slot: &InodeSlot<'_>, inode: ParsedInode) -> Self {
        let changed = [slot.raw.ctime.get(), slot.extra().ctime_extra.get()];
        let deleted_at = Some(slot.raw.dtime.get()).filter(|&time| time > inode.inode_count);
        Self { inode, sectors: slot.sector_count(), changed, deleted_at }
    }

    pub fn has_data(&self) -> bool {
        match self.inode.storage {
            Storage::Extents => read_padded::<Header>(self.inode.i_block()).entry_count() > 0,
            Storage::Indirect => self.inode.i_block().iter().any(|&byte| byte != 0),
            _ => self.inode.size > 0,
        }
    }

    /// Whether the inode has data and its deletion has not begun. Deleting a large file takes
    /// several transactions, and the first sets `i_size` to 0.
    pub fn is_intact(&self) -> bool {
        self.has_data() && (self.inode.life != Life::Deleted || self.inode.size > 0)
    }

    /// Builds the file's block map, reading its tree from `source`. The result is labelled `evidence`,
    /// or [`Evidence::Slack`] if parts of the tree are lost or its block count does not match
    /// `i_blocks`. Returns `None` if nothing can be recovered.
    pub fn evidence<S: Source>(
        &self,
        mut evidence: Evidence,
        source: &S,
        superblock: &Superblock,
        walks: &mut Walks<'_, S::Error>,
    ) -> Result<Option<Box<FileEvidence>>, Error<S::Error>> {
        let inode = Inode::new(source, self.inode);
        let (mut map, mut inline) = (Map::default(), None);
        if inode.storage().has_tree() {
            map = walks.tree(inode.tree()?)?;
        } else {
            // Inline data is stored in the inode. The rest of the file, if any, reads as zeros.
            match inode.read_inline_data() {
                Err(error) if error.is_from_source() => return Err(error),
                Err(_) => return Ok(None),
                Ok(bytes) => inline = Some(bytes),
            }
        }
        let is_indirect = inode.storage() == Storage::Indirect;
        let adds_up = map.lost.is_empty()
            && (!is_indirect && map.nodes.is_empty()
                || self.sectors_in(&map, superblock) == self.sectors);
        if !adds_up {
            evidence = Evidence::Slack;
            // Arbitrary bytes can look like an indirect block, so without a matching `i_blocks` none
            // is trusted. Drop all that they map, and keep only the inode's direct pointers.
            let nodes = map.nodes.iter().filter(|_| is_indirect);
            map.cut(&nodes.map(|node| node.logical.clone()).collect());
        }
        if map.extents.is_empty() && !adds_up {
            return Ok(None);
        }
        let mut file = of_inode(&inode, evidence, map);
        file.size = self.is_intact().then_some(inode.size());
        if let Some(bytes) = inline.filter(|_| !inode.is_encrypted()) {
            file.contents = DataLocation::Inline(bytes);
        }
        Ok(Some(file))
    }

    /// Returns the `i_blocks` that `map` implies, counting every cluster used by its data, its
    /// nodes and the inode's xattr block.
    fn sectors_in(&self, map: &Map, superblock: &Superblock) -> u64 {
        let per_cluster = superblock.blocks_per_cluster();
        let data =
            map.data().map(|blocks| blocks.start / per_cluster..blocks.end.div_ceil(per_cluster));
        let data: u64 = BlockSet::from_iter(data).0.iter().map(|at| at.end - at.start).sum();
        let others = map.nodes.len() as u64 + u64::from(self.inode.attribute_block != 0);
        (data + others).saturating_mul(superblock.cluster_size / 512)
    }
}

/// Creates the evidence for a `map` that was reached through `inode`.
fn of_inode<S>(inode: &Inode<S>, evidence: Evidence, map: Map) -> Box<FileEvidence> {
    let has_checksums = inode.storage() == Storage::Extents && inode.parsed.seed().is_some();
    let mut file = FileEvidence::new(evidence, inode.parsed.geometry, map);
    file.has_unverified_nodes =
        !has_checksums && !file.map.nodes.is_empty() && evidence != Evidence::Orphan;
    file.identity = Some(Identity { number: inode.number(), generation: inode.generation() });
    file.contents =
        if inode.is_encrypted() { DataLocation::Encrypted } else { DataLocation::InPlace };
    file
}

/// Whether a deleted inode's `i_block` has leftover index entries that [`slack_evidence`] could
/// follow. Does no I/O.
pub(super) fn has_remains(inode: &ParsedInode) -> bool {
    inode.storage == Storage::Extents
        && read_padded::<Header>(inode.i_block()).magic() == MAGIC
        && slots(inode).iter().any(|slot| inode.geometry.holds(slot.child(), 1))
}

/// Maps a deleted file from the entries left over in its extent root (the slack). Linux sets
/// `eh_depth` and `eh_entries` to 0 and erases any extents in the root, but index entries stay in
/// their slots and still point to the nodes below.
pub(super) fn slack_evidence<S: Source>(
    inode: Inode<&S>,
    walks: &mut Walks<'_, S::Error>,
) -> Result<Option<Box<FileEvidence>>, Error<S::Error>> {
    let map = follow_slots(inode, walks)?;
    Ok((!map.extents.is_empty()).then(|| of_inode(&inode, Evidence::Slack, map)))
}

fn slots(inode: &ParsedInode) -> [Index; 4] {
    read_padded(part(inode.i_block(), RECORD_LEN..))
}

/// Maps the subtrees that a deleted root's four index slots point to. Deletion zeroed `eh_entries`,
/// and unused slots may hold stale entries from before the tree grew a level. A stale entry ends
/// the map, and is recognized by a key in the part already mapped, or by a node of another depth.
fn follow_slots<S: Source>(
    Inode { source, parsed, .. }: Inode<&S>,
    walks: &mut Walks<'_, S::Error>,
) -> Result<Map, Error<S::Error>> {
    let (slots, geometry, checksums) = (slots(&parsed), parsed.geometry, parsed.checksums);
    let (mut map, mut depth, mut lowest_key) = (Map::default(), None, 0);
    for slot in &slots {
        let key = u64::from(slot.logical());
        if key < lowest_key || !geometry.holds(slot.child(), 1) {
            return Ok(map);
        }
        let top = read_top(source, slot.child(), geometry, checksums)?;
        match top.filter(|top| top.key == slot.logical()) {
            Some(top) if *depth.get_or_insert(top.depth) != top.depth => return Ok(map),
            Some(top) => {
                map.stop_losing_at(key);
                map.append(walks.below(&top, checksums, source)?);
                if top.ends_file {
                    return Ok(map);
                }
            }
            None => map.lose(key..LOGICAL_END),
        }
        lowest_key = map.end().max(key + 1);
    }
    if map.lookup(slots[0].logical()).is_err() {
        // The first slot's node is gone. The other three slots may be left over from before the
        // tree grew a level, and point to that node's children. The node had more children than
        // those, so the file may continue past the end of the map.
        map.lose(map.end()..LOGICAL_END);
    }
    Ok(map)
}
