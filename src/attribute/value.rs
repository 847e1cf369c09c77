//! Reading a value, and verifying one that has an inode of its own.

use super::entry::{Attribute, Value};
use crate::checksum::FsSeed;
use crate::error::{Damage, Error, Fault, RequestError};
use crate::inode::raw::{InodeFlags, RawInode};
use crate::inode::{AttributeList, FileKind, Inode, Life};
use crate::layout::read_padded;
use crate::source::{FullRead, Source, fill_exact};
use crate::volume::{Feature, Superblock};

/// An inode that is fit to hold an attribute's value. Its contents are not verified yet.
pub(crate) struct ValueInode<'a, S> {
    pub inode: Inode<&'a S>,
    /// What the contents must sum to, and from which seed.
    sum: Option<(u32, FsSeed)>,
}

impl Attribute {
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
    #[cfg(feature = "alloc")]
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
        let inode = match Inode::read(source, superblock, number, &mut None) {
            Ok(inode) if inode.parsed.life != Life::Deleted => inode,
            Ok(_) | Err(Error::Request(_)) => return Err(wrong("an inode that is in use").into()),
            Err(error) => return Err(error),
        };
        let bytes = FullRead::fetch(source, inode.parsed.offset, inode.parsed.length())?;
        let raw: RawInode = read_padded(bytes.get());
        let is_plain = (inode.kind(), inode.attribute_block()) == (FileKind::Regular, None)
            && AttributeList::start_in_inode(bytes.get()).is_none()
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
        let name = self.stored_name().iter();
        name.fold(0_u32, |hash, &byte| hash.rotate_left(5) ^ widen(byte)).rotate_left(16) ^ sum
    }

    fn read_from<S: Source>(
        &self,
        ValueInode { inode, sum }: &ValueInode<'_, S>,
        value: &mut [u8],
    ) -> Result<(), Error<S::Error>> {
        let verdict = if inode.data_ranges().next().transpose()? == Some(0..inode.size()) {
            inode.reader()?.read_at(0, value)?;
            sum.map_or(Ok(()), |(sum, seed)| Fault::compare_sums(sum, seed.sum(value)))
        } else {
            Err(Fault::Missing { what: "a part of its value, whose inode has a hole" })
        };
        Ok(verdict.map_err(|fault| self.damage(fault))?)
    }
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
