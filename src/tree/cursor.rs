//! Lookups that keep the nodes they have verified.

use super::{Lost, Position};
use crate::debug::debug_fields;
use crate::error::Error;
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, Run};
use crate::source::Source;

/// Looks up blocks and keeps the nodes that it has verified, so that a nearby lookup reads and
/// checks nothing again. Unlike `std::io::Cursor`, it reads no contents. Moving forward through a
/// file reads each node once.
///
/// It holds at most five blocks, and stays right after an error.
///
/// ```
/// # let image = std::fs::read("examples/demo.img")?;
/// # let fs = ext4_extents::Filesystem::open(&image[..])?;
/// let tree = fs.file("/deep")?.tree()?;
/// let mut cursor = tree.cursor();
/// for block in 0..700 {
///     assert_eq!(cursor.lookup(block)?, tree.lookup(block)?);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Cursor<S: Source> {
    pub(super) position: Position<S::Bytes>,
    pub(super) source: S,
}

debug_fields!(Cursor<S: Source>, |cursor| { root: cursor.position.root, last: cursor.position.last });

impl<S: Source> Cursor<S> {
    /// The same answer as [`Tree::lookup`](crate::Tree::lookup).
    ///
    /// # Errors
    ///
    /// If a node on the way to it is damaged or cannot be read.
    #[inline]
    pub fn lookup(&mut self, logical: u32) -> Result<Run, Error<S::Error>> {
        (self.position.lookup(&self.source, &mut RepeatGuard::default(), logical, LOGICAL_END))
            .map_err(Lost::into_cause)
    }
}
