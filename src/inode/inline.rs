//! Data that lies in the inode: 60 bytes in `i_block`, the rest in the attribute `system.data`.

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

/// An inode's bytes, and where in them its data lies.
#[derive(Clone)]
pub(crate) struct InlineData<B> {
    pub inode: FullRead<B>,
    /// The part in `i_block`, and the part in the attribute.
    pub ranges: [Range<usize>; 2],
}

impl<B: AsRef<[u8]>> InlineData<B> {
    /// Reads the inode again: keeping all of it in every `Inode` would take a heap.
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

    /// The bytes in the two ranges.
    pub fn parts(&self) -> [&[u8]; 2] {
        self.ranges.clone().map(|range| part(self.inode.as_ref(), range))
    }
}

/// If it is not found, a damaged entry takes the blame.
fn find_attribute(inode: &[u8]) -> Result<Range<usize>, EntryFault> {
    let what = "the system.data attribute that inline data needs";
    let (mut list, mut blame) =
        (AttributeList::in_inode(inode)?, EntryFault(Fault::Missing { what }, None));
    while let Some(entry) = list.next(inode) {
        match entry {
            Ok(entry) if entry.raw.name_index == SYSTEM_NAMESPACE && entry.name == b"data" => {
                let other = entry.raw.value_inum.get();
                Fault::require(other == 0, "e_value_inum", other, "0, for inline data")
                    .map_err(|fault| EntryFault(fault, Some(entry.index)))?;
                return Ok(entry.value);
            }
            Ok(_) => {}
            Err(fault) => blame = fault,
        }
    }
    Err(blame)
}
