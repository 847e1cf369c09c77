//! Computes canonical paths, which contain no symbolic links, `.` or `..`.

use alloc::vec::Vec;

use super::{Filesystem, Resolver};
use crate::error::Error;
use crate::inode::FileKind;
use crate::source::Source;
use crate::volume::ROOT_INODE;

impl<S: Source> Filesystem<S> {
    /// Resolves `path` as [`file`](Self::file) does, and returns the absolute path without symbolic
    /// links, `.`, `..` or repeated slashes. As with `realpath`, a name in a `casefold` directory keeps
    /// the spelling that was asked for.
    ///
    /// ```
    /// # let image = std::fs::read("examples/demo.img")?;
    /// # let fs = ext4_extents::Filesystem::open(&image[..])?;
    /// assert_eq!(fs.canonicalize("lost+found/..//link")?, b"/sparse");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file).
    #[doc(alias = "realpath")]
    pub fn canonicalize(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>, Error<S::Error>> {
        let mut resolver = Resolver::new(ROOT_INODE, path.as_ref(), true);
        let mut canonical = CanonicalPath::default();
        let kind = resolver.run(self, |resolver| canonical.push(resolver))?.kind();
        Ok(canonical.finish(&resolver, kind))
    }
}

/// A canonical path under construction: the component that a [`Resolver`] last looked up at each depth.
#[derive(Default)]
pub(crate) struct CanonicalPath(Vec<Vec<u8>>);

impl CanonicalPath {
    /// Adds the component that `resolver` is about to look up. Components at the same depth or deeper
    /// are dropped: they were symbolic links, or directories that `..` has since left.
    pub fn push(&mut self, resolver: &Resolver<'_>) {
        self.0.truncate(resolver.depth());
        self.0.push([b"/", resolver.name()].concat());
    }

    /// Returns the complete path, once `resolver` has finished at a file of this `kind`.
    pub fn finish(mut self, resolver: &Resolver<'_>, kind: FileKind) -> Vec<u8> {
        self.0.truncate(resolver.depth() + usize::from(kind != FileKind::Directory));
        if self.0.is_empty() { b"/".into() } else { self.0.concat() }
    }
}
