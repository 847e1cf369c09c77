//! Helpers for the examples that copy files out of an image.

use std::error::Error;
use std::ops::Range;

use ext4_extents::Inode;

use super::{Device, FileOperand, Image, Outcome, with_causes};

impl FileOperand {
    /// Looks up the operand without following a final symbolic link, and returns the inode with the
    /// name to give its copy. There is no name for the root, or for a path that ends in `.` or `..`.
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

pub fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()).unwrap_or_default()
}

pub fn describe_loss(path: &[u8], bytes: Range<u64>, cause: &(dyn Error + 'static)) -> String {
    let (path, first, last) = (path.escape_ascii(), bytes.start, bytes.end - 1);
    format!("bytes {first} to {last} of \"{path}\" are lost: {}", with_causes(cause))
}

pub fn describe_lost_attribute(path: &[u8], cause: &(dyn Error + 'static)) -> String {
    format!("extended attributes of \"{}\" are lost: {}", path.escape_ascii(), with_causes(cause))
}
