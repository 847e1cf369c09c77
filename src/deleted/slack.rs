//! What deletion leaves of a root.
//!
//! Linux sets the root's depth and number of entries to 0, and erases any extents in it. Index
//! entries stay in their slots, and still point at the nodes below.

use super::candidate::{Candidate, Contents, Evidence, Identity};
use super::map::Map;
use super::walk::{Walks, read_top};
use crate::checksum::Checksums;
use crate::error::Error;
use crate::geometry::Geometry;
use crate::inode::raw::InodeFlags;
use crate::inode::{Inode, ParsedInode, Storage};
use crate::layout::{part, read_padded};
use crate::raw::{Header, Index, MAGIC, RECORD_LEN};
use crate::run::LOGICAL_END;
use crate::source::Source;

/// Whether a deleted inode is worth [`recover`]ing. Reads nothing.
pub(super) fn has_remains(inode: &ParsedInode) -> bool {
    let header: Header = read_padded(inode.i_block());
    let points_at_block = |slot: &Index| inode.geometry.holds(slot.child(), 1);
    inode.storage == Storage::Extents
        && header.magic() == MAGIC
        && (header.entry_count() > 0 || slots(inode).iter().any(points_at_block))
}

pub(super) fn recover<S: Source>(
    inode: &ParsedInode,
    source: &S,
    walks: &mut Walks<'_, S::Error>,
) -> Result<Option<Candidate>, Error<S::Error>> {
    // Tools such as debugfs delete a file without touching its root or its size.
    let is_intact = read_padded::<Header>(inode.i_block()).entry_count() > 0;
    let map = if is_intact {
        walks.tree(Inode { source, parsed: *inode }.tree()?)?
    } else {
        follow_slots(&slots(inode), inode.geometry, inode.checksums, source, walks)?
    };
    let is_encrypted = inode.flags.has(InodeFlags::ENCRYPTED);
    Ok((!map.extents.is_empty()).then(|| Candidate {
        identity: Some(Identity { number: inode.number, generation: inode.generation() }),
        size: (is_intact && inode.size > 0).then_some(inode.size),
        contents: if is_encrypted { Contents::Encrypted } else { Contents::InPlace },
        ..Candidate::new(Evidence::Slack, inode.geometry, map)
    }))
}

fn slots(inode: &ParsedInode) -> [Index; 4] {
    read_padded(part(inode.i_block(), RECORD_LEN..))
}

/// Maps what the root's four index slots point at. Deletion erased how many were in use, and unused
/// ones may hold entries from before the tree grew a level. Such an entry ends the map: its key
/// lies in the part already mapped, or its node has another depth.
fn follow_slots<S: Source>(
    slots: &[Index; 4],
    geometry: Geometry,
    checksums: Checksums,
    source: &S,
    walks: &mut Walks<'_, S::Error>,
) -> Result<Map, Error<S::Error>> {
    let (mut map, mut depth, mut lowest_key) = (Map::default(), None, 0);
    for slot in slots {
        let key = u64::from(slot.logical());
        if key < lowest_key || !geometry.holds(slot.child(), 1) {
            return Ok(map);
        }
        let top = read_top(source, slot.child(), geometry, checksums)?;
        match top.filter(|top| top.key == slot.logical()) {
            Some(top) if *depth.get_or_insert(top.depth) != top.depth => return Ok(map),
            Some(top) => {
                map.stop_losing_at(key);
                map.append(walks.below(&top, geometry, checksums, source)?);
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
