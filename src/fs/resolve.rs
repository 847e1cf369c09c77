//! From a path to an inode, with no heap and no recursion.

use super::Filesystem;
use crate::error::{Error, Fault, PathComponent, RequestError, Structure, Unsupported};
use crate::inode::{FileKind, Inode};
use crate::source::Source;
use crate::volume::ROOT_INODE;

/// Linux's limit on the links in one resolution.
const MAX_LINKS: usize = 40;
/// Each name costs a search of a directory, and 40 links could hold a million of them.
const MAX_NAMES_IN_LINKS: usize = 1024;
/// One more than the longest name, so that a longer one matches nothing.
const NAME_BUFFER_LEN: usize = 256;

impl<S: Source> Filesystem<S> {
    /// The inode at `path`, following up to 40 symbolic links, as `stat` does.
    ///
    /// A path is bytes, and starts at the root directory with or without a leading `/`. A link
    /// never leads out of the filesystem. Names match exactly, also under `casefold`. For a
    /// `Path`, pass `path.as_os_str().as_encoded_bytes()`.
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
    /// [`RequestError::NotFound`], [`RequestError::NotADirectory`] or [`RequestError::LinkLoop`];
    /// [`Unsupported::Encrypted`] for a name or link that is; or if something on the way is
    /// damaged or cannot be read. A name that is missing from a damaged directory is reported as
    /// that damage.
    pub fn file(&self, path: impl AsRef<[u8]>) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(path.as_ref(), true)
    }

    /// As [`file`](Self::file), but a link at the end of the path is returned itself, as by `lstat`.
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file).
    pub fn file_no_follow(&self, path: impl AsRef<[u8]>) -> Result<Inode<&S>, Error<S::Error>> {
        self.resolve(path.as_ref(), false)
    }

    fn resolve(&self, path: &[u8], follows_last: bool) -> Result<Inode<&S>, Error<S::Error>> {
        if path.is_empty() {
            return Err(RequestError::NotFound {
                directory: ROOT_INODE,
                name: PathComponent::new(path),
            }
            .into());
        }
        let root = self.inode(ROOT_INODE)?;
        let mut rest = Rest { path, links: [(0, 0); MAX_LINKS], depth: 0 };
        let (mut current, mut followed, mut names_in_links) = (root, 0, 0);
        let mut buffer = [0; NAME_BUFFER_LEN];
        while let Some(token) = rest.next_token(self, &mut buffer)? {
            if current.kind() != FileKind::Directory {
                return Err(RequestError::NotADirectory { inode: current.number() }.into());
            }
            let name = match token {
                Token::Root => {
                    current = root;
                    continue;
                }
                Token::Slashes | Token::Name(b".") => continue,
                Token::Name(b"..") if current.number() == ROOT_INODE => continue,
                Token::Name(name) => name,
            };
            if let Some(link) = rest.link() {
                names_in_links += 1;
                if names_in_links > MAX_NAMES_IN_LINKS {
                    return Err(RequestError::LinkLoop { inode: link }.into());
                }
            }
            let child = self.child(&current, name)?;
            // A link is the path's last only if not even a slash follows it.
            if child.kind() == FileKind::Symlink && (follows_last || !rest.path.is_empty()) {
                if followed == MAX_LINKS {
                    return Err(RequestError::LinkLoop { inode: child.number() }.into());
                }
                followed += 1;
                rest.enter(child.number());
            } else {
                current = child;
            }
        }
        Ok(current)
    }

    fn child(&self, directory: &Inode<&S>, name: &[u8]) -> Result<Inode<&S>, Error<S::Error>> {
        let mut entries = directory.entries()?;
        let mut first_error = None;
        let number = loop {
            match entries.next_where(|candidate| candidate == name) {
                Some(Ok(entry)) => break entry.inode(),
                Some(Err(error)) if error.is_from_source() => return Err(error),
                // The name may yet be in a block that is sound.
                Some(Err(error)) => first_error = first_error.or(Some(error)),
                None => return Err(first_error.unwrap_or_else(|| not_found(directory, name))),
            }
        };
        let block = entries.block();
        // Gives its buffers back to the source before the inode is read.
        drop(entries);
        let dangling = || {
            let fault = Fault::Field {
                field: "an entry's inode",
                found: number.into(),
                expected: "an ordinary inode that is in use",
            };
            directory.parsed.damage(Structure::Directory, block, fault).into()
        };
        if number != ROOT_INODE && number < self.superblock.first_ordinary_inode {
            return Err(dangling());
        }
        self.inode(number)
            .map_err(|error| if matches!(error, Error::Request(_)) { dangling() } else { error })
    }
}

fn not_found<S, E>(directory: &Inode<S>, name: &[u8]) -> Error<E> {
    if directory.is_encrypted() {
        Unsupported::Encrypted { inode: directory.number() }.into()
    } else {
        RequestError::NotFound { directory: directory.number(), name: PathComponent::new(name) }
            .into()
    }
}

enum Token<'a> {
    /// The slashes that begin a link's target.
    Root,
    Slashes,
    Name(&'a [u8]),
}

/// What is left to resolve: the rest of each link under way, innermost first, then of the path.
struct Rest<'p> {
    path: &'p [u8],
    /// A link's inode, and how much of its target is done. Targets are read again as needed.
    links: [(u32, u64); MAX_LINKS],
    depth: usize,
}

impl Rest<'_> {
    /// The link that the last token came from.
    fn link(&self) -> Option<u32> {
        self.links[..self.depth].last().map(|&(link, _)| link)
    }

    fn enter(&mut self, link: u32) {
        self.links[self.depth] = (link, 0);
        self.depth += 1;
    }

    fn next_token<'b, S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        buffer: &'b mut [u8; NAME_BUFFER_LEN],
    ) -> Result<Option<Token<'b>>, Error<S::Error>> {
        while let Some((link, done)) = self.links[..self.depth].last_mut() {
            let link = fs.inode(*link)?;
            let filled = link.reader()?.read_at(*done, buffer)?;
            if buffer[..filled].contains(&0) {
                let fault = Fault::Field {
                    field: "a byte of the link's target",
                    found: 0,
                    expected: "anything else",
                };
                return Err(link
                    .parsed
                    .damage(Structure::Inode, link.parsed.block(), fault)
                    .into());
            }
            if filled > 0 {
                let (token, length) = first_token(&buffer[..filled]);
                let is_absolute = *done == 0 && matches!(token, Token::Slashes);
                *done += length as u64;
                return Ok(Some(if is_absolute { Token::Root } else { token }));
            }
            self.depth -= 1;
        }
        let filled = self.path.len().min(NAME_BUFFER_LEN);
        buffer[..filled].copy_from_slice(&self.path[..filled]);
        let (token, length) = first_token(&buffer[..filled]);
        self.path = &self.path[length..];
        Ok((length > 0).then_some(token))
    }
}

/// The name or the slashes that `text` begins with, and how long that is. Any `.` between slashes
/// goes with them, so that a long run of those takes few reads.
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
