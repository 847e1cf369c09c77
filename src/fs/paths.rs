//! The methods that find an inode by path or by name.

use super::{Filesystem, Resolver};
use crate::dir::find_entry;
use crate::error::Error;
use crate::inode::Inode;
use crate::source::Source;
use crate::volume::ROOT_INODE;

impl<S: Source> Filesystem<S> {
    /// The inode at `path`, following up to 40 symbolic links, as `stat` does.
    ///
    /// A path is a byte string, and starts at the root directory with or without a leading `/`. A
    /// symbolic link never leads out of the filesystem, and `..` returns to the directory that the
    /// resolution came from. Other components are looked up as by [`child`](Self::child). For a `Path`,
    /// pass `path.as_os_str().as_encoded_bytes()`.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert_eq!(fs.file("/lost+found/..//link")?.number(), fs.file(b"sparse")?.number());
    /// assert_eq!(fs.file_no_follow("/link")?.kind(), ext4_extents::FileKind::Symlink);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`LinkLoop`](crate::RequestError::LinkLoop), or those of [`child`](Self::child).
    #[doc(alias = "namei")]
    pub fn file(&self, path: impl AsRef<[u8]>) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(ROOT_INODE, path.as_ref(), true)
    }

    /// Like [`file`](Self::file), but does not follow a symbolic link at the end of the path, as with
    /// `lstat`.
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file).
    #[doc(alias = "lstat")]
    pub fn file_no_follow(&self, path: impl AsRef<[u8]>) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(ROOT_INODE, path.as_ref(), false)
    }

    /// Like [`file`](Self::file), but treats `root` as the root directory, as after `chroot`. The path
    /// and absolute symbolic links start at `root`, and `..` does not lead above it. Use this method for
    /// a container's root filesystem.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let root = fs.file("/lost+found")?;
    /// assert_eq!(fs.file_in(&root, "/../..")?.number(), root.number());
    /// assert!(fs.file_in(&root, "../sparse").is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file).
    #[doc(alias("RESOLVE_IN_ROOT", "chroot", "openat2"))]
    pub fn file_in<T>(
        &self,
        root: &Inode<T>,
        path: impl AsRef<[u8]>,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(root.number(), path.as_ref(), true)
    }

    /// Like [`file_in`](Self::file_in), but does not follow a symbolic link at the end of the path.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let link = fs.file_in_no_follow(&fs.file("/")?, "../link")?;
    /// assert_eq!(link.kind(), ext4_extents::FileKind::Symlink);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file).
    pub fn file_in_no_follow<T>(
        &self,
        root: &Inode<T>,
        path: impl AsRef<[u8]>,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(root.number(), path.as_ref(), false)
    }

    /// Looks up `name` in `directory`, and returns its inode. A symbolic link is not followed.
    ///
    /// A large directory is searched through its htree index, or linearly if the index is corrupt. In a
    /// directory with the `casefold` flag, a name matches in any spelling that Linux accepts, and as in
    /// Linux, a miss in the index is followed by a linear search unless `s_encoding_flags` forbids it.
    /// Without the `unicode` feature, only ASCII names are casefolded; other names must be spelled as
    /// they are stored.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// let root = fs.file("/")?;
    /// assert_eq!(fs.child(&root, "sparse")?.size(), 100_009);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::RequestError::NotFound), [`NameTooLong`](crate::RequestError::NameTooLong)
    /// or [`NotADirectory`](crate::RequestError::NotADirectory);
    /// [`Unsupported::Encrypted`](crate::Unsupported::Encrypted) if the directory is encrypted and no
    /// stored name equals `name`; [`Unsupported::Casefold`](crate::Unsupported::Casefold); or if a
    /// structure that the lookup needs is corrupt or unreadable. If the name is not found, but a block
    /// that could hold it is corrupt or unreadable, that error is returned instead of `NotFound`.
    #[doc(alias("ext4_lookup", "openat"))]
    pub fn child<T>(
        &self,
        directory: &Inode<T>,
        name: impl AsRef<[u8]>,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        let (directory, name) = (directory.with_source(&self.source), name.as_ref());
        self.child_at(find_entry(&directory, name, &self.superblock)?, directory.number(), name)
    }

    fn resolve(
        &self,
        root: u32,
        path: &[u8],
        follows_last: bool,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        Resolver::new(root, path, follows_last).run(self, |_| ())
    }
}
