//! Listing every directory of a filesystem, within one ration of repeated blocks.

use super::ration::{Ration, Rationed};
use crate::error::{Error, Fault, Structure};
use crate::inode::Inode;
use crate::source::Source;

/// Gives `visit` the name and inode of each of a directory's entries, and each error.
///
/// It ends with an error at a block that is over the ration, because too many directories share
/// their blocks.
pub(super) fn list<S: Source>(
    directory: &Inode<&S>,
    ration: &mut Ration,
    mut visit: impl FnMut(Result<(&[u8], u32), Error<S::Error>>),
) {
    // An inline directory is read from its inode's block, which it rightly shares with others.
    let source = if directory.storage().has_tree() {
        Rationed::new(directory.source, ration)
    } else {
        Rationed::counted_by_hand(directory.source, ration)
    };
    let parsed = directory.parsed;
    let mut entries = match (Inode { source: &source, parsed }).entries() {
        Ok(entries) => entries,
        Err(error) => return visit(Err(error)),
    };
    // Nothing is picked, so this stops only at errors.
    while let Some(Err(error)) = entries.next_map(|entry| {
        visit(Ok((entry.name, entry.inode)));
        None::<()>
    }) {
        if let Some(block) = source.refused_block(&error) {
            let damage = parsed.damage(Structure::Directory, block, Fault::CrossLinked { block });
            return visit(Err(damage.into()));
        }
        visit(Err(error));
    }
}
