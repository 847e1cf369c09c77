//! An independent model of extended attributes (xattrs), and helpers that write them into the demo
//! image.

use ext4_extents::Filesystem;

use super::crc::crc32c;
use super::image::{I_BLOCK, Image};
use super::{get, put};

/// An xattr's full name, including its prefix, and the value that `getxattr` returns.
pub type Named = (Vec<u8>, Vec<u8>);

/// The inode that gets the xattrs. `BLOCK` is its xattr block.
pub const OWNER: u32 = 12;
pub const BLOCK: u64 = 447;
/// The sizes of the two "rooms" for xattr entries and values: room 0 follows the magic number in the
/// inode, and room 1 follows the xattr block's header.
pub const ROOMS: [usize; 2] = [256 - 164, 1024 - 32];
/// The only EA inode. Its value is the contents of one block.
pub const EA_INODE: u32 = 13;
const EA_VALUE_BLOCK: u64 = 21;

pub struct Entry {
    pub name_index: u8,
    pub name: Vec<u8>,
    /// The value, or `None` if the value is stored in [`EA_INODE`].
    pub value: Option<Vec<u8>>,
}

fn demo() -> Image {
    Image::new(include_bytes!("../../examples/demo.img").to_vec())
}

/// Returns the value stored in [`EA_INODE`], and its checksum.
fn ea_inode_value() -> (Vec<u8>, u32) {
    let image = demo();
    let value = image.bytes[image.block(EA_VALUE_BLOCK)].to_vec();
    let checksum = crc32c(image.seed.unwrap(), &value);
    (value, checksum)
}

pub fn entry_hash(name: &[u8], is_signed: bool, checksum: u32) -> u32 {
    let mut hash = 0_u32;
    for &byte in name {
        let sign = if is_signed && byte >= 128 { 0xFFFF_FF00 } else { 0 };
        hash = (hash << 5) ^ (hash >> 27) ^ (sign | u32::from(byte));
    }
    (hash << 16) ^ (hash >> 16) ^ checksum
}

/// Encodes as many of `entries` as fit in the inode (`which` is 0) or in the xattr block (`which` is 1).
pub fn pack(entries: &[Entry], which: usize) -> Vec<u8> {
    let mut room = vec![0; ROOMS[which]];
    let (mut at, mut values) = (0, room.len());
    for Entry { name_index, name, value } in entries {
        let next = at + (16 + name.len()).next_multiple_of(4);
        let size = value.as_ref().map_or(0, Vec::len);
        if next + 4 + size.next_multiple_of(4) > values {
            continue;
        }
        values -= size.next_multiple_of(4);
        (room[at], room[at + 1]) = (name.len() as u8, *name_index);
        room[at + 16..][..name.len()].copy_from_slice(name);
        if let Some(value) = value {
            put::<2>(&mut room, at + 2, (values + 32 * which) as u64);
            put::<4>(&mut room, at + 8, size as u64);
            room[values..][..size].copy_from_slice(value);
        } else {
            put::<4>(&mut room, at + 4, EA_INODE.into());
            put::<4>(&mut room, at + 8, 1024);
            put::<4>(&mut room, at + 12, entry_hash(name, which == 0, ea_inode_value().1).into());
        }
        at = next;
    }
    room
}

/// Returns the demo image with `rooms` as the in-inode xattrs and the xattr block of [`OWNER`].
pub fn plant(rooms: &[Vec<u8>; 2]) -> Image {
    let mut image = demo();
    image.edit_superblock(|superblock| superblock[0x61] |= 0x4);
    image.edit_inode(EA_INODE, |inode| {
        put::<4>(inode, 4, 1024);
        put::<4>(inode, 8, ea_inode_value().1.into());
        inode[0x22] |= 0x20;
        put::<2>(inode, I_BLOCK + 2, 1);
        put::<8>(inode, I_BLOCK + 12, 1 << 32);
        put::<4>(inode, I_BLOCK + 20, EA_VALUE_BLOCK);
    });
    image.edit_inode(OWNER, |inode| {
        put::<4>(inode, 0x68, BLOCK);
        put::<4>(inode, 160, 0xEA02_0000);
        inode[164..].copy_from_slice(&rooms[0]);
    });
    image.edit_attributes(BLOCK, |block| {
        block.fill(0);
        [0xEA02_0000, 1, 1].iter().zip(0..).for_each(|(&word, at)| put::<4>(block, 4 * at, word));
        block[32..].copy_from_slice(&rooms[1]);
    });
    image
}

/// Decodes the xattrs in the inode (`which` is 0) or in the xattr block (`which` is 1). A `None` item
/// stands for corruption.
fn unpack(room: &[u8], which: usize) -> Vec<Option<Named>> {
    let (mut starts, mut end) = (Vec::new(), 0);
    while get::<4>(room, end) != 0 {
        starts.push(end);
        end += (16 + usize::from(room[end])).next_multiple_of(4);
        if end + 4 > room.len() {
            return vec![None];
        }
    }
    let entries = starts.into_iter().map(|at| unpack_entry(room, at, end + 4, which));
    entries.filter_map(|entry| entry.map_or(Some(None), |listed| listed.map(Some))).collect()
}

/// Decodes one xattr entry. Returns `None` if it is corrupt, and `Some(None)` if Linux would not list
/// it.
fn unpack_entry(room: &[u8], at: usize, names_end: usize, which: usize) -> Option<Option<Named>> {
    let name = &room[at + 16..][..room[at].into()];
    let [inode, size, hash] = [4, 8, 12].map(|field| get::<4>(room, at + field));
    let mut value = None;
    if name.contains(&0) {
        return None;
    } else if inode != 0 {
        ((11..=16).contains(&inode) && inode != u64::from(OWNER)).then_some(())?;
        (1..=1 << 24).contains(&size).then_some(())?;
        let (bytes, checksum) = ea_inode_value();
        let is_hashed =
            [false, true].map(|sign| u64::from(entry_hash(name, sign, checksum))).contains(&hash);
        value = (inode == u64::from(EA_INODE) && size == 1024 && is_hashed).then_some(bytes);
    } else if size > 0 {
        let start = (get::<2>(room, at + 2) as usize).checked_sub(32 * which)?;
        (start >= names_end && start as u64 + size.next_multiple_of(4) <= room.len() as u64)
            .then_some(())?;
        value = Some(room[start..][..size as usize].to_vec());
    } else {
        value.replace(Vec::new());
    }
    let prefix = match room[at + 1] {
        1 => "user.",
        2 => "system.posix_acl_access",
        3 => "system.posix_acl_default",
        4 => "trusted.",
        6 => "security.",
        10 => "gnu.",
        _ => return Some(None),
    };
    let name = [prefix.as_bytes(), name].concat();
    if prefix.starts_with("system") {
        (name == prefix.as_bytes()).then_some(())?;
        return if size == 0 || size == 4 {
            Some(None)
        } else {
            Some(Some((name, long_acl(&value?)?)))
        };
    }
    let mut value = value?;
    let is_revision_3 = value.len() == 24 && get::<4>(&value, 0) & !1 == 0x0300_0000;
    if name == b"security.capability" && is_revision_3 && get::<4>(&value, 20) == 0 {
        value.truncate(20);
        value[3] = 2;
    }
    Some(Some((name, value)))
}

fn long_acl(short: &[u8]) -> Option<Vec<u8>> {
    let (mut rest, mut long) = (short.strip_prefix(&[1, 0, 0, 0])?, vec![2, 0, 0, 0]);
    let count = if rest.len() < 16 { rest.len() / 4 } else { 4 + (rest.len() - 16) / 8 };
    for _ in 0..count {
        let length = match get::<2>(rest.get(..2)?, 0) {
            1 | 4 | 16 | 32 => 4,
            2 | 8 => 8,
            _ => return None,
        };
        long.extend(rest.get(..length)?.iter().chain(&[0xFF; 4]).take(8));
        rest = &rest[length..];
    }
    (rest.is_empty() && (short.len() < 20 || short.len() % 8 == 4)).then_some(long)
}

/// Asserts that the crate and the model decode the same xattrs from `rooms`, and returns them.
pub fn assert_agrees(rooms: &[Vec<u8>; 2]) -> Vec<Option<Named>> {
    let expected = [unpack(&rooms[0], 0), unpack(&rooms[1], 1)].concat();
    let image = plant(rooms);
    let fs = Filesystem::open(&image.bytes[..]).unwrap();
    let found = fs.attributes(&fs.inode(OWNER).unwrap()).map(|attribute| {
        let read = attribute.and_then(|attribute| {
            let mut value = vec![0x55; attribute.size()];
            fs.read_attribute(&attribute, &mut value)?;
            Ok((attribute.name().to_vec(), value))
        });
        read.map_err(|error| assert!(error.damage().is_some(), "{error}")).ok()
    });
    assert_eq!(Vec::from_iter(found), expected);
    expected
}
