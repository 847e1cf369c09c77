//! A single extended attribute: its name, and reading and verifying its value.

use super::form::Form;
use crate::checksum::FsSeed;
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Fault, RequestError, Structure};
use crate::inode::raw::{InodeFlags, RawInode};
use crate::inode::{AttributeList, FileKind, Inode, Life, StoredAttribute};
use crate::layout::{part, read_padded};
use crate::source::{FullRead, Source, fill_exact};
use crate::volume::{Feature, Superblock};

const NAME_CAPACITY: usize = "security.".len() + 255;

/// The name and size of an extended attribute. For its value, pass it to
/// [`Filesystem::read_attribute`](crate::Filesystem::read_attribute).
#[doc(alias = "xattr")]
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
    /// The value is in the same inode or block as its entry, at this byte offset in the source.
    Near(u64),
    InInode {
        number: u32,
        entry_hash: u32,
    },
}

/// The inode that owns an xattr entry, and where the entry is stored.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    pub inode: u32,
    pub generation: u32,
    pub structure: Structure,
    pub block: u64,
    pub entry: u16,
    /// Whether to verify checksums. False if the caller chose to ignore them.
    pub verifies: bool,
}

impl Origin {
    pub fn damage(&self, fault: Fault) -> Damage {
        let damage = Damage::new(self.structure, self.block, fault);
        damage.in_inode(self.inode).at_entry(Some(self.entry))
    }
}

impl Attribute {
    /// Builds an `Attribute` from an on-disk entry. `area` is the inode or block that contains the
    /// entry, and `offset` is its position in the source. Returns `None` for an entry that Linux
    /// hides from userspace, such as inline data or an encryption context.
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
                require(superblock.features.has(Feature::EA_INODE), "0 without ea_inode")?;
                let exists = superblock.is_users_inode(number) && number <= superblock.inode_count;
                require(exists && number != origin.inode, "another, non-reserved inode")?;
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
        Fault::require(!has_stray_name, "e_name_len", entry.raw.name_len, "0 for an ACL")?;
        let stored_len = entry.raw.value_size.get() as usize;
        let Some(size) = form.size(stored_len)? else { return Ok(None) };

        let (mut name, prefix_len) = ([0; NAME_CAPACITY], prefix.len());
        let name_len = prefix_len + entry.name.len();
        name[..prefix_len].copy_from_slice(prefix);
        name[prefix_len..name_len].copy_from_slice(entry.name);
        Ok(Some(Self { name, prefix_len, name_len, size, stored_len, form, value, origin }))
    }

    /// The full name with its namespace prefix, such as `security.selinux`. The name may contain any
    /// byte but NUL, so escape it before printing.
    #[must_use]
    pub fn name(&self) -> &[u8] {
        part(&self.name, ..self.name_len)
    }

    /// The length of the value in bytes. Linux writes at most 64 KiB, and the format allows 16 MiB.
    #[must_use]
    pub const fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn read<'b, S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
        buffer: &'b mut [u8],
    ) -> Result<&'b [u8], Error<S::Error>> {
        let size = self.size();
        let value = buffer.get_mut(..size).ok_or(RequestError::BufferTooSmall { needed: size })?;
        let stored = &mut value[size.saturating_sub(self.stored_len)..];
        if let Some(ea_inode) = self.ea_inode(source, superblock)? {
            self.read_from(&ea_inode, stored)?;
        } else if let Value::Near(offset) = self.value {
            fill_exact(source, offset, stored)?;
        }
        self.form.convert(value, self.stored_len).map_err(|fault| self.damage(fault))?;
        Ok(value)
    }

    /// Whether the value must be read to validate this xattr, as is the case for an ACL or a value in
    /// an EA inode.
    pub(crate) fn has_rules_for_value(&self) -> bool {
        self.form == super::form::Form::Acl || matches!(self.value, Value::InInode { .. })
    }

    /// Builds a `Damage` for a fault in this xattr's entry or value.
    pub(crate) fn damage(&self, fault: Fault) -> Damage {
        self.origin.damage(fault)
    }

    /// Reads and validates the EA inode that holds this xattr's value. `None` if the value is in the
    /// same inode or block as its entry.
    pub(crate) fn ea_inode<'a, S: Source>(
        &self,
        source: &'a S,
        superblock: &Superblock,
    ) -> Result<Option<EaInode<'a, S>>, Error<S::Error>> {
        let Value::InInode { number, entry_hash } = self.value else { return Ok(None) };
        let wrong = |expected| {
            self.damage(Fault::Field { field: "e_value_inum", found: number.into(), expected })
        };
        let inode = match Inode::read(source, superblock, number, &mut None, None) {
            Ok(inode) if inode.parsed.life != Life::Deleted => inode,
            Ok(_) | Err(Error::Request(_)) => return Err(wrong("an inode that is in use").into()),
            Err(error) => return Err(error),
        };
        let bytes = FullRead::fetch(source, inode.parsed.offset, inode.parsed.length())?;
        let raw: RawInode = read_padded(bytes.as_ref());
        let is_plain = (inode.kind(), inode.attribute_block()) == (FileKind::Regular, None)
            && AttributeList::start_in_inode(bytes.as_ref()).is_none()
            && !inode.is_encrypted();
        drop(bytes);
        if !inode.parsed.flags.has(InodeFlags::ATTRIBUTE_VALUE) || !is_plain {
            return Err(wrong("an EA inode that holds only a value").into());
        } else if inode.size() != self.stored_len as u64 {
            return Err(wrong("an EA inode whose i_size equals e_value_size").into());
        }

        // An EA inode stores its value's checksum in `i_atime`. EA inodes written by Lustre have no
        // checksum. They point back to the xattr's owner instead, with its inode number in `i_mtime`
        // and its generation in `i_generation`.
        let checksum = raw.atime.get();
        let points_back =
            (raw.mtime.get(), raw.generation.get()) == (self.origin.inode, self.origin.generation);
        if !self.origin.verifies || entry_hash != checksum && points_back {
            let inode = if self.origin.verifies { inode } else { inode.ignoring_checksums() };
            return Ok(Some(EaInode { inode, checksum: None }));
        }
        // `e_hash` covers the xattr's name and the value's checksum. Before Linux 6.2, most
        // architectures hashed the name as signed bytes rather than unsigned, so accept either hash.
        let signed = |byte: u8| i32::from(byte.cast_signed()).cast_unsigned();
        if entry_hash != self.entry_hash(checksum, signed) {
            Fault::compare_checksums(entry_hash, self.entry_hash(checksum, u32::from))
                .map_err(|fault| self.damage(fault))?;
        }
        Ok(Some(EaInode { inode, checksum: Some((checksum, value_seed(source, superblock)?)) }))
    }

    /// Computes the expected `e_hash` from the xattr's name and its value's checksum. `widen` extends
    /// each byte of the name to 32 bits, as signed or as unsigned.
    fn entry_hash(&self, checksum: u32, widen: fn(u8) -> u32) -> u32 {
        let name = part(self.name(), self.prefix_len..).iter();
        name.fold(0_u32, |hash, &byte| hash.rotate_left(5) ^ widen(byte)).rotate_left(16) ^ checksum
    }

    fn read_from<S: Source>(
        &self,
        EaInode { inode, checksum }: &EaInode<'_, S>,
        value: &mut [u8],
    ) -> Result<(), Error<S::Error>> {
        let verdict = if inode.data_ranges().next().transpose()? == Some(0..inode.size()) {
            inode.reader()?.read_at(0, value)?;
            checksum.map_or(Ok(()), |(checksum, seed)| {
                Fault::compare_checksums(checksum, seed.checksum(value))
            })
        } else {
            Err(Fault::Missing { what: "part of a value: the EA inode has a hole" })
        };
        Ok(verdict.map_err(|fault| self.damage(fault))?)
    }
}

/// An EA inode whose fields have been validated. The xattr value that it holds is not verified yet.
pub(crate) struct EaInode<'a, S> {
    pub inode: Inode<&'a S>,
    /// The value's expected checksum and the seed to compute it from. `None` to skip verification.
    checksum: Option<(u32, FsSeed)>,
}

/// The seed for the checksums of values in EA inodes, which have checksums even without
/// `metadata_csum`.
fn value_seed<S: Source>(source: &S, superblock: &Superblock) -> Result<FsSeed, Error<S::Error>> {
    Ok(match superblock.seed {
        Some(seed) => seed,
        None if superblock.features.has(Feature::CSUM_SEED) => FsSeed::from_stored(
            Superblock::read_raw(source, superblock.offset())?.checksum_seed.get(),
        ),
        None => FsSeed::from_uuid(superblock.uuid),
    })
}
