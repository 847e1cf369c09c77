//! Has Linux create a file for every assigned Unicode code point, in one casefolded directory.
//!
//! Names that Linux considers equal get the same inode, and the crate must find that inode by each of
//! them. Linux also indexes each name by the hash of its folded form, so the crate's htree check fails
//! if the two fold any name differently.

use std::path::Path;
use std::time::Duration;

use ext4_extents::Filesystem;
use ext4_extents::owners::Check;
use unicode_normalization::char::is_public_assigned;

use crate::machine::Machine;
use crate::{Result, tool};

pub const DIRECTORY: &str = "folded";

/// Returns the names to test. They include code points assigned after Unicode 12.1, which Linux does not
/// know.
pub fn names() -> impl Iterator<Item = Vec<u8>> {
    let characters = ('\u{1}'..=char::MAX).filter(|&it| it != '/' && is_public_assigned(it));
    // Put each character between two combining marks, to show whether it is a mark too and how it is
    // ordered.
    let among_marks =
        characters.map(|character| format!("a\u{301}{character}\u{323}").into_bytes());
    // Names of up to 254 bytes, many of which grow past 255 bytes when folded.
    let long = (1..=127).map(|count| "\u{390}".repeat(count).into_bytes());
    let starts: [&[u8]; 6] = [b"", b"A", b"a", "É".as_bytes(), "e\u{301}".as_bytes(), b"\xE2"];
    let not_utf8 = (0x80..=0xFF)
        .flat_map(move |byte| starts.map(|start| [start, &[byte], "\u{323}Z".as_bytes()].concat()));
    among_marks.chain(long).chain(not_utf8)
}

pub fn compare(parent: &Path) -> Result<bool> {
    let work_dir = parent.join("casefold");
    let image = work_dir.join("state.img");
    std::fs::create_dir(&work_dir)?;
    std::fs::write(work_dir.join("work.img"), [0; 4096])?;
    tool(
        "mke2fs -qF -t ext4 -b 1024 -N 200000 -O casefold,large_dir,^has_journal",
        &image,
        "200M",
    )??;
    trust_the_index(&image)?;
    let inodes = Machine::boot(&work_dir)?.ask("fold", Duration::from_secs(3000))??;

    let bytes = std::fs::read(&image)?;
    let fs = Filesystem::open(&bytes[..])?;
    let directory = fs.file(DIRECTORY)?;
    let mut faults: Vec<_> = Check::new(&fs).map(|finding| finding.to_string()).collect();
    for (name, inode) in names().zip(&inodes) {
        let found = fs.child(&directory, &name).map(|found| found.number().to_string());
        if found.as_ref() != Ok(inode) {
            faults.push(format!("{}: {found:?}, but Linux says {inode}", name.escape_ascii()));
        }
    }
    faults.iter().take(20).for_each(|fault| println!("{fault}"));
    let files = directory.entries()?.count() - 2;
    println!("{} names of {files} files, {} faults", inodes.len(), faults.len());
    std::fs::remove_dir_all(work_dir)?;
    Ok(faults.is_empty() && inodes.len() == names().count())
}

/// Sets the superblock flag that disables Linux's linear search after an htree miss, which would
/// otherwise scan the whole directory for each new name.
fn trust_the_index(image: &Path) -> Result {
    let mut bytes = std::fs::read(image)?;
    let superblock = &mut bytes[1024..2048];
    superblock[0x27E] |= 0x2;
    let checksum = !crc32c::crc32c(&superblock[..1020]);
    superblock[1020..].copy_from_slice(&checksum.to_le_bytes());
    Ok(std::fs::write(image, bytes)?)
}
