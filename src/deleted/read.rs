//! The third step: reading a candidate's bytes.

use super::candidate::Candidate;
use super::lead::Contents;
use crate::error::{Damage, Error, Fault, Structure, Unsupported};
use crate::file::{fill_from_parts, fill_from_runs, within_size};
use crate::journal::Replayed;
use crate::source::Source;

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
                self.read_runs(&Replayed::new(source, None, copies.clone()), offset, buffer)?;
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
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(), Error<S::Error>> {
        let lookup = |block, _| {
            self.lead.map.lookup(block).map_err(|lost| {
                let fault = Fault::Missing { what: "the node that mapped these blocks" };
                let damage = Damage::new(Structure::Root, 0, fault);
                damage.in_inode(self.inode().unwrap_or(0)).losing(lost).into()
            })
        };
        fill_from_runs(source, lookup, self.lead.geometry, offset, buffer, &mut 0)
    }
}
