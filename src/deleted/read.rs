//! The third step: reading a candidate's bytes.

use super::candidate::Candidate;
use super::lead::Contents;
use crate::error::{Damage, Error, Fault, Structure, Unsupported};
use crate::file::{fill_from_parts, within_size};
use crate::run::RunKind;
use crate::source::{Source, fill_exact};

impl Candidate {
    /// Fills `buffer` from byte `offset` of the file, and returns the number of bytes: all, unless
    /// the file ends. `source` is the one that was searched. Holes and unwritten extents read as
    /// zeros; blocks with a conflict give whatever they now hold.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the bytes reach into a lost range, and [`Unsupported::Encrypted`]; or
    /// if they cannot be read.
    pub fn read_at<S: Source>(
        &self,
        source: &S,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<usize, Error<S::Error>> {
        let buffer = within_size(buffer, offset, self.byte_count());
        match &self.lead.contents {
            Contents::InPlace => self.read_runs(source, offset, buffer)?,
            Contents::Journalled(copies) => {
                self.read_runs(&copies.over(source, None), offset, buffer)?;
            }
            Contents::Inline(bytes) => fill_from_parts([bytes, &[]], offset, buffer),
            Contents::Encrypted => {
                return Err(Unsupported::Encrypted { inode: self.inode().unwrap_or(0) }.into());
            }
        }
        Ok(buffer.len())
    }

    fn read_runs<S: Source>(
        &self,
        source: &S,
        mut offset: u64,
        mut buffer: &mut [u8],
    ) -> Result<(), Error<S::Error>> {
        let geometry = self.lead.geometry;
        while !buffer.is_empty() {
            let run = self.lead.map.lookup(geometry.block_at(offset) as u32).map_err(|lost| {
                let fault = Fault::Missing { what: "the node that mapped these blocks" };
                Damage::new(Structure::Root, 0, fault)
                    .in_inode(self.inode().unwrap_or(0))
                    .losing(lost)
            })?;
            let length = (geometry.offset_of(run.end()) - offset).min(buffer.len() as u64);
            let target;
            (target, buffer) = buffer.split_at_mut(length as usize);
            match run.kind() {
                RunKind::Written { physical } => {
                    let within = offset - geometry.offset_of(run.logical().into());
                    fill_exact(
                        source,
                        geometry.offset_of(physical).saturating_add(within),
                        target,
                    )?;
                }
                RunKind::Unwritten { .. } | RunKind::Hole => target.fill(0),
            }
            offset += length;
        }
        Ok(())
    }
}
