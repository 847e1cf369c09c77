//! Parses lists of xattr entries, which have the same format in an inode and in an xattr block.

use core::ops::Range;

use super::raw::{RawAttribute, RawInode, RawInodeExtra};
use crate::error::{Damage, Fault};
use crate::layout::{part, read_padded};

/// The magic number at the start of an xattr block, and of the xattr area in an inode.
pub(crate) const ATTRIBUTE_MAGIC: u32 = 0xEA02_0000;
/// The length of the four zero bytes that terminate a list of xattr entries.
const END_LEN: usize = 4;
const MAX_VALUE_LEN: u32 = 1 << 24;

/// A cursor in a list of xattr entries. It does not borrow the list, so every call must be passed the
/// same bytes.
#[derive(Clone, Default)]
pub(crate) struct AttributeList {
    /// The byte range of the entries not yet parsed. The values are stored after the entries.
    rest: Range<usize>,
    /// The byte position that `e_value_offs` is relative to.
    origin: usize,
    index: u16,
}

/// An xattr entry whose name and value have been checked to be within bounds.
pub(crate) struct StoredAttribute<'a> {
    pub raw: RawAttribute,
    pub index: u16,
    /// The xattr's name, without its namespace prefix (such as `user.`).
    pub name: &'a [u8],
    /// The value's byte range in the inode or xattr block. Empty if the value is stored in an EA
    /// inode.
    pub value: Range<usize>,
}

/// A fault in an xattr list, and the index of the entry at fault, if there is one.
pub(crate) struct EntryFault(pub(super) Fault, pub(super) Option<u16>);

impl EntryFault {
    /// Converts this fault into a `Damage`. The `damage` closure supplies the xattr list's location.
    pub fn within(self, damage: impl FnOnce(Fault) -> Damage) -> Damage {
        damage(self.0).at_entry(self.1)
    }
}

impl AttributeList {
    /// The offset of the first in-inode xattr entry, or `None` if the inode has no xattr area.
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

    /// Starts a cursor at the xattr entry at byte `start` of `bytes`, an inode or xattr block.
    /// `origin` is the position that `e_value_offs` is relative to. Fails if the list has no
    /// terminator, because entries could then not be distinguished from the values after them.
    pub fn new(bytes: &[u8], start: usize, origin: usize) -> Result<Self, EntryFault> {
        let (mut end, mut index) = (start, 0);
        while read_padded::<u32>(part(bytes, end..)) != 0 {
            let name_len = read_padded::<u8>(part(bytes, end..));
            end += entry_len(name_len);
            let expected = "small enough for the entry list to end within the inode or block";
            Fault::require(end + END_LEN <= bytes.len(), "e_name_len", name_len, expected)
                .map_err(|fault| EntryFault(fault, Some(index)))?;
            index += 1;
        }
        Ok(Self { rest: start..end, origin, index: 0 })
    }

    /// Parses the next xattr entry. A corrupt entry gives an error but does not affect later entries.
    pub fn next<'a>(&mut self, bytes: &'a [u8]) -> Option<Result<StoredAttribute<'a>, EntryFault>> {
        let entry = bytes.get(self.rest.clone()).filter(|rest| !rest.is_empty())?;
        let (raw, index): (RawAttribute, _) = (read_padded(entry), self.index);
        let name = part(part(entry, size_of::<RawAttribute>()..), ..raw.name_len.into());
        (self.rest.start, self.index) = (self.rest.start + entry_len(raw.name_len), index + 1);
        let value = Fault::require(!name.contains(&0), "a byte of e_name", 0_u8, "non-zero")
            .and_then(|()| self.locate_value(&raw, bytes.len()))
            .map_err(|fault| EntryFault(fault, Some(index)));
        Some(value.map(|value| StoredAttribute { raw, index, name, value }))
    }

    fn locate_value(&self, raw: &RawAttribute, room: usize) -> Result<Range<usize>, Fault> {
        let size = raw.value_size.get();
        let require = |holds, expected| Fault::require(holds, "e_value_size", size, expected);
        if raw.value_inum != 0 {
            require((1..=MAX_VALUE_LEN).contains(&size), "from 1 to 2^24 for an EA inode")?;
        }
        if raw.value_inum != 0 || size == 0 {
            return Ok(0..0);
        }
        let offset = raw.value_offs.get();
        let start = self.origin + usize::from(offset);
        let is_after_entries = (self.rest.end + END_LEN..room).contains(&start);
        Fault::require(
            is_after_entries,
            "e_value_offs",
            offset,
            "in the space after the entry list",
        )?;
        let fits = u64::from(size).next_multiple_of(4) <= (room - start) as u64;
        require(fits, "small enough for the value to end within the inode or block")?;
        Ok(start..start + size as usize)
    }
}

fn entry_len(name_len: u8) -> usize {
    (size_of::<RawAttribute>() + usize::from(name_len)).next_multiple_of(4)
}
