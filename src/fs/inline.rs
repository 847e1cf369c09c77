//! Data that lies in the inode: 60 bytes in `i_block`, the rest in the attribute `system.data`.

use core::ops::Range;

use super::fields::{array_at, part, u16_at, u32_at};
use super::inode::Facts;
use super::record::I_BLOCK_OFFSET;
use super::superblock::BASE_INODE_LEN;
use crate::error::{Error, Fault, Structure};
use crate::raw::ROOT_LEN;
use crate::source::{Exact, Source};

const ATTRIBUTE_MAGIC: u32 = 0xEA02_0000;
const ENTRY_HEADER_LEN: usize = 16;
const SYSTEM_NAMESPACE: u8 = 7;

/// An inode's bytes, and where in them its data lies.
#[derive(Clone)]
pub(super) struct InlineData<B> {
    inode: Exact<B>,
    attribute: Range<usize>,
}

impl<B: AsRef<[u8]>> InlineData<B> {
    /// Reads the inode again: keeping all of it in every `Inode` would take a heap.
    pub fn read<S: Source<Bytes = B>>(source: &S, facts: &Facts) -> Result<Self, Error<S::Error>> {
        let inode = Exact::fetch(source, facts.offset, facts.length as usize)?;
        let attribute = find_attribute(inode.get())
            .map_err(|fault| facts.damage(Structure::Inode, facts.block(), fault))?;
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
    let area = BASE_INODE_LEN + usize::from(u16_at(inode, BASE_INODE_LEN));
    if u32_at(inode, area) != ATTRIBUTE_MAGIC {
        return Err(MISSING);
    }
    let first_entry = area + 4;
    let mut entry = first_entry;
    // Four zero bytes end the list, and so does the end of the inode.
    while u32_at(inode, entry) != 0 {
        let [name_len, namespace] = array_at(inode, entry);
        let name = entry + ENTRY_HEADER_LEN..entry + ENTRY_HEADER_LEN + usize::from(name_len);
        if namespace == SYSTEM_NAMESPACE && part(inode, name.clone()) == b"data" {
            let (other_inode, size) = (u32_at(inode, entry + 4), u32_at(inode, entry + 8));
            Fault::require(other_inode == 0, "e_value_inum", other_inode, "0, for inline data")?;
            let start = first_entry + usize::from(u16_at(inode, entry + 2));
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
