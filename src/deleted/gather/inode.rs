//! The map that an inode leads to: an old copy, an orphan, or what is left of a deleted one.

use alloc::boxed::Box;

use super::walk::{Walks, read_top};
use crate::deleted::blocks::BlockSet;
use crate::deleted::lead::{DataLocation, Evidence, Identity, Lead};
use crate::deleted::map::Map;
use crate::error::Error;
use crate::inode::{Inode, InodeSlot, Life, ParsedInode, Storage};
use crate::layout::{part, read_padded};
use crate::raw::{Header, Index, MAGIC, RECORD_LEN};
use crate::run::LOGICAL_END;
use crate::source::Source;
use crate::volume::Superblock;

/// An inode as it was at one time.
#[derive(Clone, Copy)]
pub(super) struct InodeVersion {
    pub inode: ParsedInode,
    /// `i_blocks`
    sectors: u64,
    /// `i_ctime`, which unlike `i_mtime` no program can set back.
    pub changed: [u32; 2],
    /// `i_dtime`, if it is a time. In an orphan it names the next one.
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

    /// Deleting a large file takes several transactions, and the first sets the size to 0.
    pub fn is_intact(&self) -> bool {
        self.has_data() && (self.inode.life != Life::Deleted || self.inode.size > 0)
    }

    /// The file as `source` shows it. It is only slack if its tree does not add up.
    pub fn lead<S: Source>(
        &self,
        mut evidence: Evidence,
        source: &S,
        superblock: &Superblock,
        walks: &mut Walks<'_, S::Error>,
    ) -> Result<Option<Box<Lead>>, Error<S::Error>> {
        let inode = Inode::new(source, self.inode);
        let (mut map, mut inline) = (Map::default(), None);
        if inode.storage().has_tree() {
            map = walks.tree(inode.tree()?)?;
        } else {
            // Inline data lies within the inode. Any more of the file is zeros.
            let bytes = inline.insert(alloc::vec![0; self.inode.inline_bound() as usize]);
            match inode.reader().and_then(|mut reader| reader.read_at(0, bytes)) {
                Err(error) if error.is_from_source() => return Err(error),
                Err(_) => return Ok(None),
                Ok(_) => {}
            }
        }
        let is_indirect = inode.storage() == Storage::Indirect;
        let adds_up = map.lost.is_empty()
            && (!is_indirect && map.nodes.is_empty()
                || self.sectors_in(&map, superblock) == self.sectors);
        if !adds_up {
            evidence = Evidence::Slack;
            // Any bytes can pass for an indirect block, so only the inode's own pointers count.
            let nodes = map.nodes.iter().filter(|_| is_indirect);
            map.cut(&nodes.map(|node| node.logical.clone()).collect());
        }
        if map.extents.is_empty() && !adds_up {
            return Ok(None);
        }
        let mut lead = of_inode(&inode, evidence, map);
        lead.size = self.is_intact().then_some(inode.size());
        if let Some(bytes) = inline.filter(|_| !inode.is_encrypted()) {
            lead.contents = DataLocation::Inline(bytes.into());
        }
        Ok(Some(lead))
    }

    /// What `i_blocks` should be for this map: every cluster that its data, its nodes and its block
    /// of attributes reach into.
    fn sectors_in(&self, map: &Map, superblock: &Superblock) -> u64 {
        let per_cluster = superblock.blocks_per_cluster();
        let data =
            map.data().map(|blocks| blocks.start / per_cluster..blocks.end.div_ceil(per_cluster));
        let data: u64 = BlockSet::from_iter(data).0.iter().map(|at| at.end - at.start).sum();
        let others = map.nodes.len() as u64 + u64::from(self.inode.attribute_block != 0);
        (data + others).saturating_mul(superblock.cluster_size / 512)
    }
}

/// A map that was found by way of `inode`.
fn of_inode<S>(inode: &Inode<S>, evidence: Evidence, map: Map) -> Box<Lead> {
    let has_checksums = inode.storage() == Storage::Extents && inode.parsed.seed().is_some();
    let mut lead = Lead::new(evidence, inode.parsed.geometry, map);
    lead.has_loose_nodes =
        !has_checksums && !lead.map.nodes.is_empty() && evidence != Evidence::Orphan;
    lead.identity = Some(Identity { number: inode.number(), generation: inode.generation() });
    lead.contents =
        if inode.is_encrypted() { DataLocation::Encrypted } else { DataLocation::InPlace };
    lead
}

/// Whether an emptied inode may give a [`slack_lead`]. Reads nothing.
pub(super) fn has_remains(inode: &ParsedInode) -> bool {
    inode.storage == Storage::Extents
        && read_padded::<Header>(inode.i_block()).magic() == MAGIC
        && slots(inode).iter().any(|slot| inode.geometry.holds(slot.child(), 1))
}

/// What deletion leaves of a root. Linux sets its depth and number of entries to 0, and erases any
/// extents in it. Index entries stay in their slots, and still point at the nodes below.
pub(super) fn slack_lead<S: Source>(
    inode: Inode<&S>,
    walks: &mut Walks<'_, S::Error>,
) -> Result<Option<Box<Lead>>, Error<S::Error>> {
    let map = follow_slots(inode, walks)?;
    Ok((!map.extents.is_empty()).then(|| of_inode(&inode, Evidence::Slack, map)))
}

fn slots(inode: &ParsedInode) -> [Index; 4] {
    read_padded(part(inode.i_block(), RECORD_LEN..))
}

/// Maps what the root's four index slots point at. Deletion erased how many were in use, and unused
/// ones may hold entries from before the tree grew a level. Such an entry ends the map: its key
/// lies in the part already mapped, or its node has another depth.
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
        // tree grew a level, and point at that node's children. It had more children than those, so
        // the file may go on past the map's end.
        map.lose(map.end()..LOGICAL_END);
    }
    Ok(map)
}
