//! Reading all of a file or a link in one call.

use alloc::vec::Vec;

use crate::error::{Error, RequestError};
use crate::inode::{FileKind, Inode};
use crate::source::Source;

impl<S: Source + Clone> Inode<S> {
    /// All of the contents, if they are at most `limit` bytes. A sparse file can be far larger than
    /// its image, so choose a limit that you can afford.
    ///
    /// Needs the feature `alloc`.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let file = fs.file("/sparse")?;
    /// assert!(file.read_to_vec(1 << 20)?.ends_with(b"Bye world"));
    /// assert!(file.read_to_vec(1000).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`RequestError::TooLarge`], or as for [`reader`](Self::reader) and its `read_at`.
    pub fn read_to_vec(&self, limit: usize) -> Result<Vec<u8>, Error<S::Error>> {
        let (mut reader, size, mut bytes) = (self.reader()?, self.size(), Vec::new());
        if size > limit as u64 || bytes.try_reserve_exact(size as usize).is_err() {
            return Err(RequestError::TooLarge { inode: self.number(), size }.into());
        }
        bytes.resize(size as usize, 0);
        reader.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// The target of a symbolic link. It is not empty, and holds no zero byte.
    ///
    /// Needs the feature `alloc`.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert_eq!(fs.file_no_follow("/link")?.read_link()?, b"sparse");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`RequestError::NotALink`]; or if the target is encrypted, damaged or cannot be read.
    #[doc(alias = "readlink")]
    pub fn read_link(&self) -> Result<Vec<u8>, Error<S::Error>> {
        if self.kind() != FileKind::Symlink {
            return Err(RequestError::NotALink { inode: self.number() }.into());
        }
        // A link's size was verified to be at most one block.
        let target = self.read_to_vec(usize::MAX)?;
        self.parsed.check_link_target(&target)?;
        Ok(target)
    }
}
