//! One attribute: its name, and reading and verifying its value.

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

    pub(crate) fn read<'b, S: Source>(
        &self,
        source: &S,
        superblock: &Superblock,
        buffer: &'b mut [u8],
    ) -> Result<&'b [u8], Error<S::Error>> {
        let size = self.size();
        let value = buffer.get_mut(..size).ok_or(RequestError::BufferTooSmall { needed: size })?;
        let stored = &mut value[size.saturating_sub(self.stored_len)..];
        if let Some(holder) = self.value_inode(source, superblock)? {
            self.read_from(&holder, stored)?;
        } else if let Value::Near(offset) = self.value {
            fill_exact(source, offset, stored)?;
        }
        self.form.convert(value, self.stored_len).map_err(|fault| self.damage(fault))?;
        Ok(value)
    }

    /// Whether only reading the value can tell if it is sound.
    pub(crate) fn has_rules_for_value(&self) -> bool {
        self.form == super::form::Form::Acl || matches!(self.value, Value::InInode { .. })
    }

    /// A fault in its entry or its value.
    pub(crate) fn damage(&self, fault: Fault) -> Damage {
        self.origin.damage(fault)
    }

    /// `None` if the value lies beside its entry.
    pub(crate) fn value_inode<'a, S: Source>(
        &self,
        source: &'a S,
        superblock: &Superblock,
    ) -> Result<Option<ValueInode<'a, S>>, Error<S::Error>> {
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
            return Err(wrong("an inode that holds a value and nothing else").into());
        } else if inode.size() != self.stored_len as u64 {
            return Err(wrong("an inode whose size is e_value_size").into());
        }

        // A value inode keeps its checksum in `i_atime`. One that Lustre wrote has none, and is
        // known by its owner's number in `i_mtime`.
        let sum = raw.atime.get();
        let points_back =
            (raw.mtime.get(), raw.generation.get()) == (self.origin.inode, self.origin.generation);
        if !self.origin.verifies || entry_hash != sum && points_back {
            let inode = if self.origin.verifies { inode } else { inode.ignoring_checksums() };
            return Ok(Some(ValueInode { inode, sum: None }));
        }
        // Before Linux 6.2, the bytes of the name were signed on most machines.
        let signed = |byte: u8| i32::from(byte.cast_signed()).cast_unsigned();
        if entry_hash != self.entry_hash(sum, signed) {
            Fault::compare_sums(entry_hash, self.entry_hash(sum, u32::from))
                .map_err(|fault| self.damage(fault))?;
        }
        Ok(Some(ValueInode { inode, sum: Some((sum, value_seed(source, superblock)?)) }))
    }

    /// What `e_hash` should hold: a hash of the name and of the value's checksum.
    fn entry_hash(&self, sum: u32, widen: fn(u8) -> u32) -> u32 {
        let name = part(self.name(), self.prefix_len..).iter();
        name.fold(0_u32, |hash, &byte| hash.rotate_left(5) ^ widen(byte)).rotate_left(16) ^ sum
    }

    fn read_from<S: Source>(
        &self,
        ValueInode { inode, sum }: &ValueInode<'_, S>,
        value: &mut [u8],
    ) -> Result<(), Error<S::Error>> {
        let verdict = if inode.data_ranges().next().transpose()? == Some(0..inode.size()) {
            inode.reader()?.read_at(0, value)?;
            sum.map_or(Ok(()), |(sum, seed)| Fault::compare_sums(sum, seed.checksum(value)))
        } else {
            Err(Fault::Missing { what: "a part of its value, whose inode has a hole" })
        };
        Ok(verdict.map_err(|fault| self.damage(fault))?)
    }
}

/// An inode that is fit to hold an attribute's value. Its contents are not verified yet.
pub(crate) struct ValueInode<'a, S> {
    pub inode: Inode<&'a S>,
    /// What the contents must sum to, and from which seed.
    sum: Option<(u32, FsSeed)>,
}

/// Values have their sums even without `metadata_csum`.
fn value_seed<S: Source>(source: &S, superblock: &Superblock) -> Result<FsSeed, Error<S::Error>> {
    Ok(match superblock.seed {
        Some(seed) => seed,
        None if superblock.features.has(Feature::CSUM_SEED) => FsSeed::from_stored(
            Superblock::read_raw(source, superblock.offset())?.checksum_seed.get(),
        ),
        None => FsSeed::from_uuid(superblock.uuid),
    })
}
