//! An inode's extended attributes.

use super::Filesystem;
use crate::attribute::{Attribute, Attributes};
use crate::error::Error;
use crate::inode::Inode;
use crate::source::Source;

impl<S: Source> Filesystem<S> {
    /// Lists an inode's extended attributes (xattrs), as `listxattr` does for the root user. Needs no
    /// heap.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// for attribute in fs.attributes(&fs.file("/sparse")?) {
    ///     let attribute = attribute?;
    ///     let mut value = vec![0; attribute.size()];
    ///     fs.read_attribute(&attribute, &mut value)?;
    ///     println!("{} = {}", attribute.name().escape_ascii(), value.escape_ascii());
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias("listxattr", "xattr"))]
    pub fn attributes<T>(&self, inode: &Inode<T>) -> Attributes<'_, S> {
        Attributes::new(&self.source, &self.superblock, inode.parsed)
    }

    /// Looks up an inode's extended attribute by its full name, including a prefix such as `user.`.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let mut buffer = [0; 256];
    /// let label = match fs.attribute(&fs.file("/sparse")?, "security.selinux")? {
    ///     Some(attribute) => fs.read_attribute(&attribute, &mut buffer)?,
    ///     None => b"unlabelled",
    /// };
    /// assert_eq!(label, b"unlabelled");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the name is not found, and an xattr area that could hold it is corrupt or cannot be read.
    #[doc(alias = "getxattr")]
    pub fn attribute<T>(
        &self,
        inode: &Inode<T>,
        name: impl AsRef<[u8]>,
    ) -> Result<Option<Attribute>, Error<S::Error>> {
        let mut first_error = None;
        for attribute in self.attributes(inode) {
            match attribute {
                Ok(attribute) if attribute.name() == name.as_ref() => return Ok(Some(attribute)),
                Ok(_) => {}
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        first_error.map_or(Ok(None), Err)
    }

    /// Reads an extended attribute's value into the start of `buffer`, and returns the filled part. The
    /// value is what `getxattr` returns to the root user, so an ACL is converted from ext4's compact
    /// on-disk format.
    ///
    /// # Errors
    ///
    /// [`RequestError::BufferTooSmall`](crate::RequestError::BufferTooSmall); or if the value is
    /// damaged or cannot be read.
    #[doc(alias("getxattr", "xattr"))]
    pub fn read_attribute<'b>(
        &self,
        attribute: &Attribute,
        buffer: &'b mut [u8],
    ) -> Result<&'b [u8], Error<S::Error>> {
        attribute.read(&self.source, &self.superblock, buffer)
    }
}
