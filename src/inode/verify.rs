//! From a slot to a verified inode.

use super::checksum::Sums;
use super::kind::{FileKind, Storage};
use super::parsed::{Format, Life, ParsedInode};
use super::slot::InodeSlot;
use crate::checksum::Checksums;
use crate::error::{Damage, Fault, Structure};

/// What the checks of an inode have worked out.
pub(super) struct Checked {
    checksums: Checksums,
    kind: FileKind,
    size: u64,
    storage: Storage,
}

impl InodeSlot<'_> {
    /// Verifies the inode's checksum and fields.
    pub fn verify(&self) -> Result<ParsedInode, Damage> {
        let checked = self.check(Self::sum_all(&[*self], self.superblock).as_ref(), 0)?;
        Ok(ParsedInode::new(self, checked, Format::new(self.superblock)))
    }

    /// Checks the slot at `index` of a batch that has been summed. Building the [`ParsedInode`] is
    /// a step of its own, because passing one through a `Result` slows the scan by a tenth.
    #[inline(always)]
    pub(super) fn check<const N: usize>(
        &self,
        sums: Option<&Sums<N>>,
        index: usize,
    ) -> Result<Checked, Damage> {
        let damage = |fault| self.damage(fault);
        let checksums = self.verify_checksum(sums, index).map_err(damage)?;
        let (kind, size, storage) = self.parse_fields().map_err(damage)?;
        Ok(Checked { checksums, kind, size, storage })
    }

    #[cold]
    fn damage(&self, fault: Fault) -> Damage {
        let block = self.superblock.geometry.block_at(self.offset);
        Damage::new(Structure::Inode, block, fault).in_inode(self.number)
    }
}

impl ParsedInode {
    #[inline(always)]
    pub(super) fn new(slot: &InodeSlot<'_>, checked: Checked, format: Format) -> Self {
        let Checked { checksums, kind, size, storage } = checked;
        Self {
            number: slot.number,
            kind,
            storage,
            size,
            i_block_and_generation: slot.i_block_and_generation(),
            flags: slot.flags(),
            attribute_block: slot.attribute_block(),
            offset: slot.offset,
            format,
            life: match (slot.raw.links_count.get(), slot.raw.dtime.get()) {
                (0, _) => Life::Deleted,
                (_, 0) => Life::Linked,
                _ => Life::LinkedWithDtime,
            },
            geometry: slot.superblock.geometry,
            checksums,
            inode_count: slot.superblock.inode_count,
        }
    }
}
