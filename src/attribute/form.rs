//! Converts the xattr values whose on-disk format differs from what `getxattr` returns.

use crate::error::Fault;
use crate::layout::{part, read_padded};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Form {
    AsStored,
    /// A POSIX ACL. On disk, the entries for the owner, the owning group, the mask and others omit
    /// the ID field, whereas `getxattr` returns one in every entry.
    Acl,
    /// A revision 3 `security.capability` with a root ID of 0. Linux returns it as revision 2, which
    /// has no root ID field.
    RootCapabilities,
}

/// The size in bytes of each ACL component: the version, an entry's tag plus permissions, and an ID.
const WORD: usize = 4;

impl Form {
    /// Chooses the form of an xattr in the `security.` namespace. `value` is empty if it is stored in
    /// an EA inode.
    pub fn of_security(name: &[u8], value: &[u8]) -> Self {
        match (name, value.len(), value) {
            (b"capability", 24, [0 | 1, 0, 0, 3, .., 0, 0, 0, 0]) => Self::RootCapabilities,
            _ => Self::AsStored,
        }
    }

    /// The length of the value as `getxattr` returns it. `None` for an empty ACL, which means no ACL.
    pub fn size(self, stored_len: usize) -> Result<Option<usize>, Fault> {
        match self {
            Self::AsStored => Ok(Some(stored_len)),
            Self::RootCapabilities => Ok(Some(stored_len - WORD)),
            Self::Acl => {
                let body = stored_len.saturating_sub(WORD);
                let long_body = body + body.min(4 * WORD);
                let is_whole =
                    stored_len.is_multiple_of(WORD) && long_body.is_multiple_of(2 * WORD);
                Fault::require(is_whole, "e_value_size", stored_len as u64, "a valid ACL size")?;
                Ok((body > 0).then_some(WORD + long_body))
            }
        }
    }

    /// Converts a value in place to the format that `getxattr` returns. `value` must have its final
    /// [size](Self::size), with the `stored_len` on-disk bytes at its end.
    pub fn convert(self, value: &mut [u8], stored_len: usize) -> Result<(), Fault> {
        match (self, value) {
            (Self::Acl, value) => return lengthen_acl(value, value.len() - stored_len),
            (Self::RootCapabilities, [_, _, _, revision, ..]) => *revision = 2,
            _ => {}
        }
        Ok(())
    }
}

/// Expands an on-disk ACL in place to the format that `getxattr` returns. The input starts at
/// `acl[from]`. The output is written from `acl[0]` and never overtakes the unread input.
fn lengthen_acl(acl: &mut [u8], mut from: usize) -> Result<(), Fault> {
    const NO_ID: [u8; WORD] = [0xFF; WORD];
    let version = u32::from_le_bytes(read_padded(part(acl, from..)));
    Fault::require(version == 1, "a_version", version, "1")?;
    acl[..WORD].copy_from_slice(&2_u32.to_le_bytes());
    from += WORD;
    for to in (WORD..acl.len()).step_by(2 * WORD) {
        let [head, id]: [[u8; WORD]; 2] = read_padded(part(acl, from..));
        let tag = u16::from_le_bytes(read_padded(&head));
        // The valid `e_tag` values, in order: the owner, a named user, the owning group, a named
        // group, the mask, and all others. Only a named user or group has an ID on disk.
        let is_known = matches!(tag, 0x01 | 0x02 | 0x04 | 0x08 | 0x10 | 0x20);
        let has_id = matches!(tag, 0x02 | 0x08);
        from += if has_id { 2 * WORD } else { WORD };
        let fits = (to + 2 * WORD..=acl.len()).contains(&from);
        Fault::require(is_known && fits, "e_tag", tag, "a known tag whose entry fits in the ACL")?;
        acl[to..][..2 * WORD]
            .copy_from_slice([head, if has_id { id } else { NO_ID }].as_flattened());
    }
    Ok(())
}
