//! The entries of extended attributes, which have one form in an inode and in a block.

use core::ops::Range;

use super::raw::{RawAttribute, RawInode, RawInodeExtra};
use crate::error::{Damage, Fault};
use crate::layout::{part, read_padded};

/// Starts an attribute block, and the attributes in an inode.
pub(crate) const ATTRIBUTE_MAGIC: u32 = 0xEA02_0000;
/// Four zero bytes end the list.
const END_LEN: usize = 4;
const MAX_VALUE_LEN: u32 = 1 << 24;

/// A place in a list of entries. It borrows nothing, so each step is given the same bytes.
#[derive(Clone, Default)]
pub(crate) struct AttributeList {
    /// The entries that are left. Values lie behind them.
    rest: Range<usize>,
    /// What the values' offsets count from.
    origin: usize,
    index: u16,
}

/// An entry whose name and value are within bounds.
pub(crate) struct StoredAttribute<'a> {
    pub raw: RawAttribute,
    pub index: u16,
    /// Without its prefix.
    pub name: &'a [u8],
    /// Empty if the value lies in an inode of its own.
    pub value: Range<usize>,
}

/// A fault, and the index of its entry if it has one.
pub(crate) struct EntryFault(pub(super) Fault, pub(super) Option<u16>);

impl EntryFault {
    /// `damage` says where the list lies.
    pub fn within(self, damage: impl FnOnce(Fault) -> Damage) -> Damage {
        damage(self.0).at_entry(self.1)
    }
}

impl AttributeList {
    /// Where the entries start in an inode's spare bytes, if it has any.
    #[inline]
    pub fn start_in_inode(inode: &[u8]) -> Option<usize> {
        let extra: RawInodeExtra = read_padded(part(inode, size_of::<RawInode>()..));
        let start = size_of::<RawInode>() + usize::from(extra.extra_isize.get()) + 4;
        let has_list = extra.extra_isize != 0
            && start + END_LEN <= inode.len()
            && part(inode, start - 4..start) == ATTRIBUTE_MAGIC.to_le_bytes();
        has_list.then_some(start)
    }

    pub fn in_inode(inode: &[u8]) -> Result<Self, EntryFault> {
        Self::start_in_inode(inode).map_or(Ok(Self::default()), |at| Self::new(inode, at, at))
    }

    /// Finds the end of the list. Without one, no entry can be told from the values behind it.
    pub fn new(bytes: &[u8], start: usize, origin: usize) -> Result<Self, EntryFault> {
        let (mut end, mut index) = (start, 0);
        while read_padded::<u32>(part(bytes, end..)) != 0 {
            let name_len = read_padded::<u8>(part(bytes, end..));
            end += entry_len(name_len);
            let expected = "such that the list of attributes ends within its room";
            Fault::require(end + END_LEN <= bytes.len(), "e_name_len", name_len, expected)
                .map_err(|fault| EntryFault(fault, Some(index)))?;
            index += 1;
        }
        Ok(Self { rest: start..end, origin, index: 0 })
    }

    /// A fault here costs no other entry.
    pub fn next<'a>(&mut self, bytes: &'a [u8]) -> Option<Result<StoredAttribute<'a>, EntryFault>> {
        let entry = bytes.get(self.rest.clone()).filter(|rest| !rest.is_empty())?;
        let (raw, index): (RawAttribute, _) = (read_padded(entry), self.index);
        let name = part(part(entry, size_of::<RawAttribute>()..), ..raw.name_len.into());
        (self.rest.start, self.index) = (self.rest.start + entry_len(raw.name_len), index + 1);
        let value = Fault::require(!name.contains(&0), "a byte of the name", 0_u8, "anything else")
            .and_then(|()| self.locate_value(&raw, bytes.len()))
            .map_err(|fault| EntryFault(fault, Some(index)));
        Some(value.map(|value| StoredAttribute { raw, index, name, value }))
    }

    fn locate_value(&self, raw: &RawAttribute, room: usize) -> Result<Range<usize>, Fault> {
        let size = raw.value_size.get();
        let require = |holds, expected| Fault::require(holds, "e_value_size", size, expected);
        if raw.value_inum != 0 {
            require((1..=MAX_VALUE_LEN).contains(&size), "from 1 to 2^24, for a value inode")?;
        }
        if raw.value_inum != 0 || size == 0 {
            return Ok(0..0);
        }
        let offset = raw.value_offs.get();
        let start = self.origin + usize::from(offset);
        let is_behind = (self.rest.end + END_LEN..room).contains(&start);
        Fault::require(is_behind, "e_value_offs", offset, "in the room behind the names")?;
        let fits = u64::from(size).next_multiple_of(4) <= (room - start) as u64;
        require(fits, "such that the value ends within its room")?;
        Ok(start..start + size as usize)
    }
}

fn entry_len(name_len: u8) -> usize {
    (size_of::<RawAttribute>() + usize::from(name_len)).next_multiple_of(4)
}
