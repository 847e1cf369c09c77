//! Resolves a path one component at a time, with no heap and no recursion.

use super::Filesystem;
use super::ancestors::Ancestors;
use crate::dir::{Link, find_entry};
use crate::error::{Error, PathComponent, RequestError};
use crate::inode::{FileKind, Inode};
use crate::layout::{copy_prefix, part};
use crate::source::Source;
use crate::volume::{Group, ROOT_INODE};

/// The maximum number of symbolic links followed in one path resolution, as in Linux (`MAXSYMLINKS`).
const MAX_LINKS: usize = 40;
/// The limit on path components in all the symbolic link targets of one resolution. Each component costs
/// a directory search, and 40 links could hold a million of them.
const MAX_NAMES_IN_LINKS: u32 = 1024;
/// The size of the buffer for one path component: one byte more than the longest file name (255). A
/// longer component is cut to this length, and so is still too long to match any entry.
const NAME_BUFFER_LEN: usize = 256;

/// The state of a path resolution. The text left to resolve is the rest of each symbolic link that is
/// being followed, innermost first, and then the rest of the path itself.
#[derive(Clone)]
pub(crate) struct Resolver<'p> {
    /// The inode number of the directory that `/` refers to.
    root: u32,
    path: &'p [u8],
    follows_last: bool,
    /// The stack of symbolic links being followed: each link's inode number, and how many bytes of its
    /// target have been consumed. Targets are reread when needed, because storing them would require a
    /// heap.
    links: [(u32, u32); MAX_LINKS],
    link_depth: usize,
    links_followed: usize,
    names_in_links: u32,
    ancestors: Ancestors,
    last_group: Option<Group>,
    /// Holds the most recent token (a name or a run of slashes) in its first `token_len` bytes.
    buffer: [u8; NAME_BUFFER_LEN],
    token_len: usize,
}

enum Token {
    /// The leading slashes of an absolute symbolic link target.
    Root,
    Slashes,
    Name,
}

impl<'p> Resolver<'p> {
    #[inline]
    pub fn new(root: u32, path: &'p [u8], follows_last: bool) -> Self {
        Self {
            root,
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
        }
    }

    /// Resolves the whole path. `before_search` is called before each component is looked up in a
    /// directory.
    #[inline]
    pub fn run<'f, S: Source>(
        &mut self,
        fs: &'f Filesystem<S>,
        mut before_search: impl FnMut(&Self),
    ) -> Result<Inode<&'f S>, Error<S::Error>> {
        let mut current = self.start(fs)?;
        while self.find_next_name(fs, &mut current)? {
            before_search(self);
            let link = find_entry(&current, self.name(), &fs.superblock)?;
            self.follow(fs, &mut current, link)?;
        }
        Ok(current)
    }

    /// Reads the root inode, where resolution starts. As in Linux, an empty path fails as not found.
    pub fn start<'f, S: Source>(
        &mut self,
        fs: &'f Filesystem<S>,
    ) -> Result<Inode<&'f S>, Error<S::Error>> {
        if self.path.is_empty() {
            return Err(RequestError::not_found(self.root, PathComponent::new(b"")).into());
        }
        Inode::read(&fs.source, &fs.superblock, self.root, &mut self.last_group, None)
    }

    /// The depth of the current directory below the root.
    pub fn depth(&self) -> usize {
        self.ancestors.depth
    }

    /// The path component at which [`find_next_name`](Self::find_next_name) has stopped.
    pub fn name(&self) -> &[u8] {
        part(&self.buffer, ..self.token_len)
    }

    /// Advances to the next path component that must be looked up in `current`. Slashes, `.` and `..`
    /// are handled on the way. Returns false at the end of the path.
    // `find_next_name` and `follow` are not inlined, so that their local `Inode` values do not take up
    // stack space while `run` searches a directory.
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
                    (self.ancestors, *current) = (Ancestors::default(), fs.inode(self.root)?);
                }
                (Token::Slashes, _) | (Token::Name, b".") => {}
                (Token::Name, b"..") if current.number() == self.root => {}
                (Token::Name, b"..") => {
                    self.count_name()?;
                    *current = fs.inode(self.ancestors.ascend(fs, current)?)?;
                }
                (Token::Name, _) => return Ok(self.count_name().map(|()| true)?),
            }
        }
        Ok(false)
    }

    /// Follows `link`, the directory entry found for the current [component](Self::name). Sets `current`
    /// to the entry's inode, or starts on its target if that is a symbolic link to be followed.
    #[inline(never)]
    pub fn follow<'f, S: Source>(
        &mut self,
        fs: &'f Filesystem<S>,
        current: &mut Inode<&'f S>,
        link: Link,
    ) -> Result<(), Error<S::Error>> {
        let next =
            fs.named_inode(link, current.number(), &mut self.last_group, None, &mut |child| {
                [ROOT_INODE, current.number()].contains(&child) || self.ancestors.contains(child)
            })?;
        // A symbolic link is the final component only if nothing follows it, not even a slash.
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

/// Reads a symbolic link's target from `offset` on. Not inlined, to keep the file reader off the stack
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

/// Returns the kind and length of the first token in `text`: a name or a run of slashes. A `.` between
/// slashes is part of the run. A symbolic link's target is reread for each token, so this saves many
/// reads on a long sequence of `./`.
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
