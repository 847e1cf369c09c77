//! What deletion leaves of a root.
//!
//! Linux sets the root's depth and number of entries to 0, and erases any extents in it. Index
//! entries stay in their slots, and still point at the nodes below.

use super::inode::of_inode;
use super::walk::{Walks, read_top};
use crate::deleted::lead::{Evidence, Lead};
use crate::deleted::map::Map;
use crate::error::Error;
use crate::inode::{Inode, ParsedInode, Storage};
use crate::layout::{part, read_padded};
use crate::raw::{Header, Index, MAGIC, RECORD_LEN};
use crate::run::LOGICAL_END;
use crate::source::Source;

/// Whether an emptied inode may give a [`lead`]. Reads nothing.
pub(super) fn has_remains(inode: &ParsedInode) -> bool {
    inode.storage == Storage::Extents
        && read_padded::<Header>(inode.i_block()).magic() == MAGIC
        && slots(inode).iter().any(|slot| inode.geometry.holds(slot.child(), 1))
}

pub(super) fn lead<S: Source>(
    inode: Inode<&S>,
    walks: &mut Walks<'_, S::Error>,
) -> Result<Option<Lead>, Error<S::Error>> {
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
