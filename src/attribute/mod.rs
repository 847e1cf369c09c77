//! Extended attributes (xattrs), stored inside the inode, in its xattr block, or in EA inodes.

mod area;
mod entry;
mod form;

use core::iter::FusedIterator;

pub(crate) use self::area::Area;
pub use self::entry::Attribute;
pub(crate) use self::entry::EaInode;
use crate::debug::debug_fields;
use crate::error::Error;
use crate::inode::ParsedInode;
use crate::source::{FullRead, Source};
use crate::volume::Superblock;

/// An iterator over an inode's extended attributes, from
/// [`Filesystem::attributes`](crate::Filesystem::attributes). After an error, iteration continues
/// with the unaffected attributes.
#[doc(alias = "xattrs")]
#[must_use = "iterators are lazy"]
pub struct Attributes<'a, S: Source> {
    source: &'a S,
    superblock: &'a Superblock,
    inode: ParsedInode,
    /// How many xattr areas have been opened. The in-inode area comes first, then the xattr block.
    areas_entered: u8,
    current: Option<area::HeldArea<S::Bytes>>,
}

debug_fields!(Attributes<'a, S: Source>, |attributes| { inode: attributes.inode.number });

impl<'a, S: Source> Attributes<'a, S> {
    pub(crate) fn new(source: &'a S, superblock: &'a Superblock, inode: ParsedInode) -> Self {
        Self { source, superblock, inode, areas_entered: 0, current: None }
    }

    fn enter_next_area(&mut self) -> Option<Result<(), Error<S::Error>>> {
        let Self { source, superblock, inode, .. } = *self;
        // Release the previous area's bytes first, so that only one buffer is held at a time.
        self.current = None;
        let entered = match self.areas_entered {
            0 => FullRead::fetch(source, inode.offset, inode.length())
                .and_then(|bytes| Ok((Area::in_inode(bytes.as_ref(), &inode)?, bytes))),
            1 if inode.attribute_block != 0 => Area::read_block(source, superblock, &inode),
            _ => return None,
        };
        self.areas_entered += 1;
        Some(entered.map(|area| self.current = Some(area)))
    }
}

impl<S: Source> Iterator for Attributes<'_, S> {
    type Item = Result<Attribute, Error<S::Error>>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((area, bytes)) = &mut self.current
                && let Some(attribute) = area.next(bytes.as_ref(), &self.inode, self.superblock)
            {
                return Some(attribute.map_err(Into::into));
            }
            if let Err(error) = self.enter_next_area()? {
                return Some(Err(error));
            }
        }
    }
}

impl<S: Source> FusedIterator for Attributes<'_, S> {}
