//! From a path to an inode, with no heap and no recursion.

use super::Filesystem;
use super::ancestors::Ancestors;
use crate::dir::{Link, find_entry, is_dots};
use crate::error::{Error, PathComponent, RequestError};
use crate::inode::{FileKind, Inode, ParsedInode};
use crate::layout::{copy_prefix, part};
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
    /// on the way is damaged or cannot be read. If a name is not found, and a block that could
    /// hold it is damaged or cannot be read, the error says that instead.
    #[doc(alias("ext4_lookup", "openat"))]
    pub fn child<T>(
        &self,
        directory: &Inode<T>,
        name: impl AsRef<[u8]>,
    ) -> Result<Inode<&S>, Error<S::Error>> {
        let (directory, name) = (directory.with_source(&self.source), name.as_ref());
        self.child_at(find_entry(&directory, name, &self.superblock)?, &directory.parsed, name)
    }

    /// The inode that `link`, the entry for `name` in `directory`, refers to.
    pub(crate) fn child_at(
        &self,
        link: Link,
        directory: &ParsedInode,
        name: &[u8],
    ) -> Result<Inode<&S>, Error<S::Error>> {
        self.named_inode(link, directory, &mut None, None, &mut |child| {
            !is_dots(name) && [ROOT_INODE, directory.number].contains(&child)
        })
    }

    fn resolve(&self, path: &[u8], follows_last: bool) -> Result<Inode<&S>, Error<S::Error>> {
        let mut resolver = Resolver::new(path, follows_last)?;
        let mut current = Inode::read(
            &self.source,
            &self.superblock,
            ROOT_INODE,
            &mut resolver.last_group,
            None,
        )?;
        while resolver.find_next_name(self, &mut current)? {
            let link = find_entry(&current, resolver.name(), &self.superblock)?;
            resolver.follow(self, &mut current, link)?;
        }
        Ok(current)
    }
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
    ancestors: Ancestors,
    last_group: Option<Group>,
    /// Starts with the last token, which has `token_len` bytes.
    buffer: [u8; NAME_BUFFER_LEN],
    token_len: usize,
}

enum Token {
    /// The slashes that begin a link's target.
    Root,
    Slashes,
    Name,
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
            ancestors: Ancestors::default(),
            last_group: None,
            buffer: [0; NAME_BUFFER_LEN],
            token_len: 0,
        })
    }

    /// The name that [`find_next_name`](Self::find_next_name) has stopped at.
    pub fn name(&self) -> &[u8] {
        part(&self.buffer, ..self.token_len)
    }

    /// Moves on to the next name that must be searched for in `current`. Slashes, `.` and `..` need
    /// no search. Returns false at the path's end.
    // This and `follow` are not inlined, so that their inodes are not on the stack during a search.
    #[inline(never)]
    pub fn find_next_name<'f, S: Source>(
        &mut self,
        fs: &'f Filesystem<S>,
        current: &mut Inode<&'f S>,
    ) -> Result<bool, Error<S::Error>> {
        while let Some(token) = self.next_token(fs)? {
            if current.kind() != FileKind::Directory {
                return Err(RequestError::NotADirectory { inode: current.number() }.into());
            }
            match (token, self.name()) {
                (Token::Root, _) => {
                    (self.ancestors, *current) = (Ancestors::default(), fs.inode(ROOT_INODE)?);
                }
                (Token::Slashes, _) | (Token::Name, b".") => {}
                (Token::Name, b"..") if current.number() == ROOT_INODE => {}
                (Token::Name, b"..") => {
                    self.count_name()?;
                    *current = fs.inode(self.ancestors.ascend(fs, current)?)?;
                }
                (Token::Name, _) => return Ok(self.count_name().map(|()| true)?),
            }
        }
        Ok(false)
    }

    /// Moves from `current` to the inode that its entry for the [name](Self::name) refers to.
    #[inline(never)]
    pub fn follow<'f, S: Source>(
        &mut self,
        fs: &'f Filesystem<S>,
        current: &mut Inode<&'f S>,
        link: Link,
    ) -> Result<(), Error<S::Error>> {
        let next =
            fs.named_inode(link, &current.parsed, &mut self.last_group, None, &mut |child| {
                [ROOT_INODE, current.number()].contains(&child) || self.ancestors.contains(child)
            })?;
        // A link counts as the path's last name only if not even a slash follows it.
        if next.kind() == FileKind::Symlink && (self.follows_last || !self.path.is_empty()) {
            return Ok(self.enter_link(next.number())?);
        } else if next.kind() == FileKind::Directory {
            self.ancestors.descend(fs, current.number(), &next)?;
        }
        *current = next;
        Ok(())
    }

    fn count_name(&mut self) -> Result<(), RequestError> {
        let Some(&(link, _)) = self.links[..self.link_depth].last() else { return Ok(()) };
        self.names_in_links += 1;
        if self.names_in_links > MAX_NAMES_IN_LINKS {
            return Err(RequestError::LinkLoop { inode: link });
        }
        Ok(())
    }

    fn enter_link(&mut self, link: u32) -> Result<(), RequestError> {
        let slot = self.links.get_mut(self.link_depth).filter(|_| self.links_followed < MAX_LINKS);
        *slot.ok_or(RequestError::LinkLoop { inode: link })? = (link, 0);
        self.link_depth += 1;
        self.links_followed += 1;
        Ok(())
    }

    fn next_token<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
    ) -> Result<Option<Token>, Error<S::Error>> {
        while let Some((link, done)) = self.links[..self.link_depth].last_mut() {
            let filled = read_target(fs, *link, *done, &mut self.buffer)?;
            if filled > 0 {
                let (token, length) = first_token(&self.buffer[..filled]);
                let is_absolute = *done == 0 && matches!(token, Token::Slashes);
                (*done, self.token_len) = (*done + length as u32, length);
                return Ok(Some(if is_absolute { Token::Root } else { token }));
            }
            self.link_depth -= 1;
        }
        let (token, length) = first_token(self.path);
        self.token_len = copy_prefix(&self.path[..length], &mut self.buffer);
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
fn first_token(text: &[u8]) -> (Token, usize) {
    let mut rest = text;
    while let [b'/', later @ ..] = rest {
        rest = later.strip_prefix(b".").filter(|after| after.starts_with(b"/")).unwrap_or(later);
    }
    if rest.len() < text.len() {
        return (Token::Slashes, text.len() - rest.len());
    }
    (Token::Name, text.iter().take_while(|&&byte| byte != b'/').count())
}
