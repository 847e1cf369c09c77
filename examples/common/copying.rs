//! What the examples that copy a tree share.

use std::collections::HashSet;
use std::error::Error;
use std::ops::Range;

use ext4_extents::{FileKind, Inode};

use super::{Device, FileOperand, Image, Outcome, with_causes};

impl FileOperand {
    /// Follows no link at the end of a path. The name is for the copy: the root has none, and nor
    /// has a path that ends in `.` or `..`.
    pub fn find_with_name<'a>(
        &self,
        fs: &'a Image,
    ) -> Outcome<(Inode<&'a Device>, Option<Vec<u8>>)> {
        let (inode, name) = match self {
            Self::Inode(number) => (fs.inode(*number)?, number.to_string().into_bytes()),
            Self::Path(path) => (fs.file_no_follow(path)?, last_name(path).to_vec()),
        };
        let has_name = inode.number() != 2 && !matches!(&name[..], b"." | b"..");
        Ok((inode, has_name.then_some(name)))
    }
}

/// The inodes that may have several names below a directory.
pub struct SharedInodes {
    /// Link counts may be wrong, so the names are counted.
    counted: HashSet<u32>,
    /// A read has failed during the count, and may succeed during the copy.
    has_missed_names: bool,
}

impl SharedInodes {
    pub fn below(fs: &Image, top: &Inode<&Device>) -> Self {
        let (mut seen, mut counted, mut has_missed_names) = (HashSet::new(), HashSet::new(), false);
        for entry in fs.walk(top).into_iter().flatten() {
            match entry {
                Ok(entry) => counted.extend(seen.replace(entry.inode().number())),
                Err(error) => {
                    has_missed_names |= matches!(error.cause(), ext4_extents::Error::Source { .. });
                }
            }
        }
        Self { counted, has_missed_names }
    }

    pub fn is_empty(&self) -> bool {
        self.counted.is_empty() && !self.has_missed_names
    }

    pub fn contains(&self, inode: &Inode<&Device>) -> bool {
        let has_links = || inode.metadata().is_ok_and(|metadata| metadata.link_count() > 1);
        self.counted.contains(&inode.number())
            || self.has_missed_names && inode.kind() != FileKind::Directory && has_links()
    }
}

pub fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()).unwrap_or_default()
}

pub fn describe_loss(path: &[u8], bytes: Range<u64>, cause: &(dyn Error + 'static)) -> String {
    let (path, first, last) = (path.escape_ascii(), bytes.start, bytes.end - 1);
    format!("bytes {first} to {last} of \"{path}\" are lost: {}", with_causes(cause))
}

pub fn describe_lost_attribute(path: &[u8], cause: &(dyn Error + 'static)) -> String {
    format!("attributes of \"{}\" are lost: {}", path.escape_ascii(), with_causes(cause))
}
