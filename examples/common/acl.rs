//! Parses POSIX ACLs, in the binary form that `getxattr` returns.

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const OWNING_GROUP: u8 = 0x04;

/// Iterates over the tag, permissions and user or group ID of each ACL entry.
fn entries(acl: &[u8]) -> impl Iterator<Item = (u8, u8, u32)> {
    let entries = acl.get(4..).unwrap_or_default().as_chunks().0.iter();
    entries.map(|&[tag, _, permissions, _, id @ ..]: &[u8; 8]| {
        (tag, permissions, u32::from_le_bytes(id))
    })
}

/// Formats an ACL as `getfacl -n` does, but on one line.
pub fn to_text(acl: &[u8]) -> String {
    let describe = |(tag, permissions, id): (u8, u8, u32)| {
        let whom = match tag {
            0x01 => "user:".into(),
            0x02 => format!("user:{id}"),
            OWNING_GROUP => "group:".into(),
            0x08 => format!("group:{id}"),
            0x10 => "mask:".into(),
            _ => "other:".into(),
        };
        let letters = [(4, 'r'), (2, 'w'), (1, 'x')]
            .map(|(bit, letter)| if permissions & bit == 0 { '-' } else { letter });
        format!("{whom}:{}", String::from_iter(letters))
    };
    Vec::from_iter(entries(acl).map(describe)).join(",")
}

/// The group bits of a file mode that the ACL does not grant to the owning group. In a file with an
/// ACL, the mode's group bits hold the ACL mask, so they may grant more once the ACL is dropped.
pub fn bits_denied_to_group(acl: &[u8]) -> u16 {
    let group = entries(acl).find(|entry| entry.0 == OWNING_GROUP);
    group.map_or(0, |(_, permissions, _)| u16::from(!permissions & 7) << 3)
}
