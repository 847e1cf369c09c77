//! The values that Linux stores in one form, and gives out in another.

use crate::error::Fault;
use crate::layout::{part, read_padded};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Form {
    AsStored,
    /// On disk, the entries for the owner, the owning group, the mask and others have no ID field.
    Acl,
    /// `security.capability` of revision 3 with a root ID of 0. Linux gives it as revision 2, which
    /// has no such field.
    RootCapabilities,
}

/// The length of an ACL's version, of an entry's tag and permissions, and of an ID.
const WORD: usize = 4;

impl Form {
    /// `value` is empty if it lies in an inode of its own.
    pub fn of_security(name: &[u8], value: &[u8]) -> Self {
        match (name, value.len(), value) {
            (b"capability", 24, [0 | 1, 0, 0, 3, .., 0, 0, 0, 0]) => Self::RootCapabilities,
            _ => Self::AsStored,
        }
    }

    /// The length of the value that is given out. `None` for an empty ACL, which stands for none.
    pub fn size(self, stored_len: usize) -> Result<Option<usize>, Fault> {
        match self {
            Self::AsStored => Ok(Some(stored_len)),
            Self::RootCapabilities => Ok(Some(stored_len - WORD)),
            Self::Acl => {
                let body = stored_len.saturating_sub(WORD);
                let long_body = body + body.min(4 * WORD);
                let is_whole =
                    stored_len.is_multiple_of(WORD) && long_body.is_multiple_of(2 * WORD);
                Fault::require(is_whole, "e_value_size", stored_len as u64, "that of an ACL")?;
                Ok((body > 0).then_some(WORD + long_body))
            }
        }
    }

    /// `value` has its final [size](Self::size), and ends with the `stored_len` bytes that were read.
    pub fn convert(self, value: &mut [u8], stored_len: usize) -> Result<(), Fault> {
        match (self, value) {
            (Self::Acl, value) => return lengthen_acl(value, value.len() - stored_len),
            (Self::RootCapabilities, [_, _, _, revision, ..]) => *revision = 2,
            _ => {}
        }
        Ok(())
    }
}

/// Works in place: the short form starts at `from`, and the long one catches up with it.
fn lengthen_acl(acl: &mut [u8], mut from: usize) -> Result<(), Fault> {
    const NO_ID: [u8; WORD] = [0xFF; WORD];
    let version = u32::from_le_bytes(read_padded(part(acl, from..)));
    Fault::require(version == 1, "a_version", version, "1")?;
    acl[..WORD].copy_from_slice(&2_u32.to_le_bytes());
    from += WORD;
    for to in (WORD..acl.len()).step_by(2 * WORD) {
        let [head, id]: [[u8; WORD]; 2] = read_padded(part(acl, from..));
        let tag = u16::from_le_bytes(read_padded(&head));
        // The owner, a user, the owning group, a group, the mask, and all others.
        let is_known = matches!(tag, 0x01 | 0x02 | 0x04 | 0x08 | 0x10 | 0x20);
        let has_id = matches!(tag, 0x02 | 0x08);
        from += if has_id { 2 * WORD } else { WORD };
        let fits = (to + 2 * WORD..=acl.len()).contains(&from);
        Fault::require(is_known && fits, "e_tag", tag, "a kind of entry that fits the ACL's size")?;
        acl[to..][..2 * WORD]
            .copy_from_slice([head, if has_id { id } else { NO_ID }].as_flattened());
    }
    Ok(())
}
