//! One attribute: its name, and where its value lies.

use super::form::Form;
use crate::debug::debug_fields;
use crate::error::{Damage, Fault, Structure};
use crate::inode::StoredAttribute;
use crate::layout::part;
use crate::volume::{Feature, Superblock};

const NAME_CAPACITY: usize = "security.".len() + 255;

/// The name and size of an extended attribute. For its value, pass it to
/// [`Filesystem::read_attribute`](crate::Filesystem::read_attribute).
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Attribute {
    name: [u8; NAME_CAPACITY],
    prefix_len: usize,
    name_len: usize,
    size: usize,
    pub(super) stored_len: usize,
    pub(super) form: Form,
    pub(super) value: Value,
    pub(super) origin: Origin,
}

debug_fields!(Attribute, |attribute| {
    name: format_args!("\"{}\"", attribute.name().escape_ascii()), size: attribute.size
});

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Value {
    /// Beside the entry, at this offset in the source.
    Near(u64),
    InInode {
        number: u32,
        entry_hash: u32,
    },
}

/// Whose entry it is, and where it lies.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    pub inode: u32,
    pub generation: u32,
    pub structure: Structure,
    pub block: u64,
    pub entry: u16,
    /// False if the caller chose to ignore checksums.
    pub verifies: bool,
}

impl Origin {
    pub fn damage(&self, fault: Fault) -> Damage {
        let damage = Damage::new(self.structure, self.block, fault);
        damage.in_inode(self.inode).at_entry(Some(self.entry))
    }
}

impl Attribute {
    /// `None` for an entry that Linux keeps to itself, such as inline data or an encryption context.
    /// `area` is the bytes that it lies in, with their offset.
    pub(super) fn new(
        entry: &StoredAttribute<'_>,
        (area, offset): (&[u8], u64),
        origin: Origin,
        superblock: &Superblock,
    ) -> Result<Option<Self>, Fault> {
        let value = match entry.raw.value_inum.get() {
            0 => Value::Near(offset + entry.value.start as u64),
            number => {
                let require = |holds, what| Fault::require(holds, "e_value_inum", number, what);
                require(superblock.features.has(Feature::EA_INODE), "0, without ea_inode")?;
                let exists = superblock.is_users_inode(number) && number <= superblock.inode_count;
                require(exists && number != origin.inode, "another ordinary inode")?;
                Value::InInode { number, entry_hash: entry.raw.hash.get() }
            }
        };
        let (prefix, form): (&[u8], _) = match entry.raw.name_index {
            1 => (b"user.", Form::AsStored),
            2 => (b"system.posix_acl_access", Form::Acl),
            3 => (b"system.posix_acl_default", Form::Acl),
            4 => (b"trusted.", Form::AsStored),
            6 => (b"security.", Form::of_security(entry.name, part(area, entry.value.clone()))),
            10 => (b"gnu.", Form::AsStored),
            _ => return Ok(None),
        };
        let has_stray_name = form == Form::Acl && !entry.name.is_empty();
        Fault::require(!has_stray_name, "e_name_len", entry.raw.name_len, "0, for an ACL")?;
        let stored_len = entry.raw.value_size.get() as usize;
        let Some(size) = form.size(stored_len)? else { return Ok(None) };

        let (mut name, prefix_len) = ([0; NAME_CAPACITY], prefix.len());
        let name_len = prefix_len + entry.name.len();
        name[..prefix_len].copy_from_slice(prefix);
        name[prefix_len..name_len].copy_from_slice(entry.name);
        Ok(Some(Self { name, prefix_len, name_len, size, stored_len, form, value, origin }))
    }

    /// The whole name, such as `security.selinux`. It holds no zero byte. Escape it before you
    /// print it.
    #[must_use]
    pub fn name(&self) -> &[u8] {
        part(&self.name, ..self.name_len)
    }

    /// The length of the value in bytes. Linux writes at most 64 KiB, and the format allows 16 MiB.
    #[must_use]
    pub const fn size(&self) -> usize {
        self.size
    }

    pub(super) fn stored_name(&self) -> &[u8] {
        part(self.name(), self.prefix_len..)
    }
}
