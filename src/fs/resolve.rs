//! From a path to an inode, with no heap and no recursion.

use super::Filesystem;
use super::ancestors::Ancestors;
use crate::dir::{Searched, is_dots};
use crate::error::{Error, PathComponent, RequestError};
use crate::inode::{FileKind, Inode};
use crate::source::Source;
use crate::volume::{Group, ROOT_INODE};

/// Linux's limit on the links in one resolution.
const MAX_LINKS: usize = 40;
/// Each name costs a search of a directory, and 40 links could hold a million of them.
const MAX_NAMES_IN_LINKS: u32 = 1024;
/// One more than the longest name, so that a longer one matches nothing.
const NAME_BUFFER_LEN: usize = 256;

impl<S: Source> Filesystem<S> {
    /// The inode at `path`, following up to 40 symbolic links, as `stat` does.
    ///
    /// A path is bytes, and starts at the root directory with or without a leading `/`. A link
    /// never leads out of the filesystem, and `..` leads back the way that the path came. Other
    /// names are found as by [`child`](Self::child). For a `Path`, pass
    /// `path.as_os_str().as_encoded_bytes()`.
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
    /// [`RequestError::LinkLoop`], or those of [`child`](Self::child).
    #[doc(alias = "namei")]
    pub fn file(&self, path: impl AsRef<[u8]>) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(path.as_ref(), true)
    }

    /// As [`file`](Self::file), but a link at the end of the path is returned itself, as by `lstat`.
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file).
    #[doc(alias = "lstat")]
    pub fn file_no_follow(&self, path: impl AsRef<[u8]>) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(path.as_ref(), false)
    }

    /// The inode that has this `name` in `directory`. A symbolic link is not followed.
    ///
    /// A large directory is searched through its hash index, or linearly if that is damaged. Where
    /// a directory has the `casefold` attribute, a name matches in any spelling that Linux accepts.
    /// Without the feature `unicode`, that holds only for ASCII names, and others must be spelt as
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
    /// [`RequestError::NotFound`] or [`RequestError::NotADirectory`];
    /// [`Unsupported::Encrypted`](crate::Unsupported::Encrypted) if the names are;
    /// [`Unsupported::Casefold`](crate::Unsupported::Casefold); or if something
    /// on the way is damaged or cannot be read. If a name is not found and the search met damage
    /// that could hide it, the error is that damage.
    #[doc(alias("ext4_lookup", "openat"))]
    pub fn child<T>(
        &self,
        directory: &Inode<T>,
        name: impl AsRef<[u8]>,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        let directory = directory.with_source(&self.source);
        self.find_child(&directory, name.as_ref(), &mut Way::default(), None)
    }

    pub(crate) fn find_child(
        &self,
        directory: &Inode<&S>,
        name: &[u8],
        Way { ancestors, last_group }: &mut Way,
        searched: Option<&mut Searched>,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        let link = directory.find_entry(name, &self.superblock, searched)?;
        self.named_inode(link, &directory.parsed, last_group, &mut |child| {
            let is_above = child == ROOT_INODE || ancestors.contains(child);
            !is_dots(name) && (is_above || child == directory.number())
        })
    }

    fn resolve(&self, path: &[u8], follows_last: bool) -> Result<Inode<&S>, Error<S::Error>> {
        let mut resolver = Resolver::new(path, follows_last)?;
        let mut current =
            Inode::read(&self.source, &self.superblock, ROOT_INODE, &mut resolver.way.last_group)?;
        while resolver.step(self, &mut current, None)? {}
        Ok(current)
    }
}

/// What a path has passed through.
#[derive(Clone, Default)]
pub(crate) struct Way {
    ancestors: Ancestors,
    last_group: Option<Group>,
}

/// What is left of a path: the rest of each link that is being followed, innermost first, and then
/// the rest of the path itself.
#[derive(Clone)]
pub(crate) struct Resolver<'p> {
    path: &'p [u8],
    follows_last: bool,
    /// Each link's inode, and how many bytes of its target are done. Targets are read again when
    /// they are needed, since keeping them would take a heap.
    links: [(u32, u32); MAX_LINKS],
    link_depth: usize,
    links_followed: usize,
    names_in_links: u32,
    way: Way,
}

enum Token<'a> {
    /// The slashes that begin a link's target.
    Root,
    Slashes,
    Name(&'a [u8]),
}

impl<'p> Resolver<'p> {
    #[inline]
    pub fn new(path: &'p [u8], follows_last: bool) -> Result<Self, RequestError> {
        if path.is_empty() {
            let name = PathComponent::new(path);
            return Err(RequestError::NotFound {
                directory: ROOT_INODE,
                name,
                was_not_folded: false,
            });
        }
        Ok(Self {
            path,
            follows_last,
            links: [(0, 0); MAX_LINKS],
            link_depth: 0,
            links_followed: 0,
            names_in_links: 0,
            way: Way::default(),
        })
    }

    /// Resolves one name, starting from `current`, and returns false if there was none left.
    pub fn step<'f, S: Source>(
        &mut self,
        fs: &'f Filesystem<S>,
        current: &mut Inode<&'f S>,
        searched: Option<&mut Searched>,
    ) -> Result<bool, Error<S::Error>> {
        let mut buffer = [0; NAME_BUFFER_LEN];
        let Some(token) = self.next_token(fs, &mut buffer)? else { return Ok(false) };
        if current.kind() != FileKind::Directory {
            return Err(RequestError::NotADirectory { inode: current.number() }.into());
        }
        let name = match token {
            Token::Slashes | Token::Name(b".") => return Ok(true),
            Token::Root => {
                (self.way.ancestors, *current) = (Ancestors::default(), fs.inode(ROOT_INODE)?);
                return Ok(true);
            }
            Token::Name(b"..") if current.number() == ROOT_INODE => return Ok(true),
            Token::Name(name) => name,
        };
        self.count_name()?;
        if name == b".." {
            *current = fs.inode(self.way.ancestors.ascend(fs, current)?)?;
            return Ok(true);
        }
        let next = fs.find_child(current, name, &mut self.way, searched)?;
        // A link counts as the path's last name only if not even a slash follows it.
        if next.kind() == FileKind::Symlink && (self.follows_last || !self.path.is_empty()) {
            return Ok(self.enter_link(next.number()).map(|()| true)?);
        } else if next.kind() == FileKind::Directory {
            self.way.ancestors.descend(fs, current.number(), &next)?;
        }
        *current = next;
        Ok(true)
    }

    fn count_name(&mut self) -> Result<(), RequestError> {
        let Some(&mut (link, _)) = self.innermost_link() else { return Ok(()) };
        self.names_in_links += 1;
        if self.names_in_links > MAX_NAMES_IN_LINKS {
            return Err(RequestError::LinkLoop { inode: link });
        }
        Ok(())
    }

    fn innermost_link(&mut self) -> Option<&mut (u32, u32)> {
        self.links.get_mut(self.link_depth.checked_sub(1)?)
    }

    fn enter_link(&mut self, link: u32) -> Result<(), RequestError> {
        let slot = self.links.get_mut(self.link_depth).filter(|_| self.links_followed < MAX_LINKS);
        *slot.ok_or(RequestError::LinkLoop { inode: link })? = (link, 0);
        self.link_depth += 1;
        self.links_followed += 1;
        Ok(())
    }

    fn next_token<'b, S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        buffer: &'b mut [u8; NAME_BUFFER_LEN],
    ) -> Result<Option<Token<'b>>, Error<S::Error>>
    where
        'p: 'b,
    {
        while let Some((link, done)) = self.innermost_link() {
            let filled = read_target(fs, *link, *done, buffer)?;
            if filled > 0 {
                let (token, length) = first_token(&buffer[..filled]);
                let is_absolute = *done == 0 && matches!(token, Token::Slashes);
                *done += length as u32;
                return Ok(Some(if is_absolute { Token::Root } else { token }));
            }
            self.link_depth -= 1;
        }
        let (token, length) = first_token(self.path);
        self.path = &self.path[length..];
        Ok((length > 0).then_some(token))
    }
}

/// Reads a link's target from `offset` on. It is not inlined, to keep its reader off the stack
/// while a directory is searched.
#[inline(never)]
fn read_target<S: Source>(
    fs: &Filesystem<S>,
    link: u32,
    offset: u32,
    buffer: &mut [u8],
) -> Result<usize, Error<S::Error>> {
    let link = fs.inode(link)?;
    let filled = link.reader()?.read_at(offset.into(), buffer)?;
    link.parsed.check_link_target(&buffer[..filled])?;
    Ok(filled)
}

/// The name or the slashes that `text` begins with, and their length. A `.` between slashes counts
/// as part of them, so that a long run of `./` takes few reads.
fn first_token(text: &[u8]) -> (Token<'_>, usize) {
    let mut rest = text;
    while let [b'/', later @ ..] = rest {
        rest = later.strip_prefix(b".").filter(|after| after.starts_with(b"/")).unwrap_or(later);
    }
    if rest.len() < text.len() {
        return (Token::Slashes, text.len() - rest.len());
    }
    let length = text.iter().take_while(|&&byte| byte != b'/').count();
    (Token::Name(&text[..length]), length)
}
