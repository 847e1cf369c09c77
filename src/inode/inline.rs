//! Inline data: the first 60 bytes are stored in `i_block`, and the rest in the `system.data` xattr.

use core::ops::Range;

use super::attribute_list::EntryFault;
use super::raw::RawInode;
use super::{AttributeList, ParsedInode};
use crate::error::{Error, Fault, Structure};
use crate::layout::part;
use crate::raw::ROOT_LEN;
use crate::source::{FullRead, Source};

const I_BLOCK_OFFSET: usize = core::mem::offset_of!(RawInode, block);
const SYSTEM_NAMESPACE: u8 = 7;

/// An on-disk inode, and the byte ranges within it that hold its inline data.
#[derive(Clone)]
pub(crate) struct InlineData<B> {
    pub inode: FullRead<B>,
    /// The ranges of `inode` that hold data: `i_block`, then the value of the `system.data` xattr.
    pub ranges: [Range<usize>; 2],
}

impl<B: AsRef<[u8]>> InlineData<B> {
    /// Rereads the inode and locates its inline data. `Inode` does not keep the whole on-disk inode,
    /// because that would need a heap allocation.
    pub fn read<S: Source<Bytes = B>>(
        source: &S,
        parsed: &ParsedInode,
    ) -> Result<Self, Error<S::Error>> {
        let inode = FullRead::fetch(source, parsed.offset, parsed.length())?;
        let attribute = find_attribute(inode.as_ref()).map_err(|fault| {
            fault.within(|fault| parsed.damage(Structure::Inode, parsed.block(), fault))
        })?;
        Ok(Self { inode, ranges: [I_BLOCK_OFFSET..I_BLOCK_OFFSET + ROOT_LEN, attribute] })
    }

    /// The two pieces of inline data: the contents of `i_block`, and the value of `system.data`.
    pub fn parts(&self) -> [&[u8]; 2] {
        self.ranges.clone().map(|range| part(self.inode.as_ref(), range))
    }
}

/// Locates the value of the `system.data` xattr in an on-disk inode. If the xattr is missing and some
/// entry is corrupt, that entry is reported as the cause.
fn find_attribute(inode: &[u8]) -> Result<Range<usize>, EntryFault> {
    let what = "the system.data extended attribute that inline data needs";
    let (mut list, mut cause) =
        (AttributeList::in_inode(inode)?, EntryFault(Fault::Missing { what }, None));
    while let Some(entry) = list.next(inode) {
        match entry {
            Ok(entry) if entry.raw.name_index == SYSTEM_NAMESPACE && entry.name == b"data" => {
                let other = entry.raw.value_inum.get();
                Fault::require(other == 0, "e_value_inum", other, "0 for inline data")
                    .map_err(|fault| EntryFault(fault, Some(entry.index)))?;
                return Ok(entry.value);
            }
            Ok(_) => {}
            Err(fault) => cause = fault,
        }
    }
    Err(cause)
}
