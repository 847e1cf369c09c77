//! Data that lies in the inode: 60 bytes in `i_block`, the rest in the attribute `system.data`.

use core::ops::Range;

use super::ParsedInode;
use super::raw::{RawAttribute, RawInode, RawInodeExtra};
use crate::error::{Error, Fault, Structure};
use crate::layout::{part, read_padded};
use crate::raw::ROOT_LEN;
use crate::source::{FullRead, Source};
use crate::volume::BASE_INODE_LEN;

const I_BLOCK_OFFSET: usize = core::mem::offset_of!(RawInode, block);
const ATTRIBUTE_MAGIC: [u8; 4] = 0xEA02_0000_u32.to_le_bytes();
const SYSTEM_NAMESPACE: u8 = 7;

/// An inode's bytes, and where in them its data lies.
#[derive(Clone)]
pub(crate) struct InlineData<B> {
    inode: FullRead<B>,
    attribute: Range<usize>,
}

impl<B: AsRef<[u8]>> InlineData<B> {
    /// Reads the inode again: keeping all of it in every `Inode` would take a heap.
    pub fn read<S: Source<Bytes = B>>(
        source: &S,
        parsed: &ParsedInode,
    ) -> Result<Self, Error<S::Error>> {
        let inode = FullRead::fetch(source, parsed.offset, parsed.length())?;
        let attribute = find_attribute(inode.get())
            .map_err(|fault| parsed.damage(Structure::Inode, parsed.block(), fault))?;
        Ok(Self { inode, attribute })
    }

    /// The part in `i_block`, and the part in the attribute.
    pub fn parts(&self) -> [&[u8]; 2] {
        let inode = self.inode.get();
        [
            part(inode, I_BLOCK_OFFSET..I_BLOCK_OFFSET + ROOT_LEN),
            part(inode, self.attribute.clone()),
        ]
    }
}

fn find_attribute(inode: &[u8]) -> Result<Range<usize>, Fault> {
    const MISSING: Fault =
        Fault::Missing { what: "the system.data attribute that inline data needs" };
    let extra: RawInodeExtra = read_padded(part(inode, BASE_INODE_LEN..));
    let area = BASE_INODE_LEN + usize::from(extra.extra_isize.get());
    if !part(inode, area..).starts_with(&ATTRIBUTE_MAGIC) {
        return Err(MISSING);
    }
    let first_entry = area + ATTRIBUTE_MAGIC.len();
    let mut entry = first_entry;
    // Four zero bytes end the list, and so does the end of the inode.
    while read_padded::<u32>(part(inode, entry..)) != 0 {
        let attribute: RawAttribute = read_padded(part(inode, entry..));
        let name_start = entry + size_of::<RawAttribute>();
        let name = name_start..name_start + usize::from(attribute.name_len);
        if attribute.name_index == SYSTEM_NAMESPACE && part(inode, name.clone()) == b"data" {
            let (other_inode, size) = (attribute.value_inum.get(), attribute.value_size.get());
            Fault::require(other_inode == 0, "e_value_inum", other_inode, "0, for inline data")?;
            let start = first_entry + usize::from(attribute.value_offs.get());
            let value = start..start.saturating_add(size as usize);
            let fits = size == 0 || name.end <= value.start && value.end <= inode.len();
            Fault::require(
                fits,
                "e_value_size",
                size,
                "such that the inline data lies in the inode, behind its entry",
            )?;
            return Ok(value);
        }
        entry = name.end.next_multiple_of(4);
    }
    Err(MISSING)
}
