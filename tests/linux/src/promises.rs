//! Tracks which files the workload knows to be durable. This is the reference for crash states that
//! Linux cannot replay correctly.
//!
//! After an `fsync`, the workload records a "promise" of the file's path and contents. Before it touches
//! that file again, it withdraws the promise. Both are written as notes to a separate partition, so the
//! write log shows which promises hold at each power cut.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use ext4_extents::{Filesystem, Source};
use rustix::fs::OFlags;

use crate::Result;
use crate::facts::digest;
use crate::guest::MOUNT_POINT;
use crate::layout::PROMISES;
use crate::write_log::Epoch;

/// A buffer that `O_DIRECT` accepts.
#[repr(C, align(4096))]
pub struct Page(pub [u8; 4096]);

/// Writes and withdraws durability promises on behalf of the workload, in the guest.
pub struct Promiser {
    partition: File,
    /// The inode of each path that has a promise.
    promised: BTreeMap<PathBuf, u64>,
}

impl Promiser {
    pub fn new() -> io::Result<Self> {
        let flags = OFlags::DIRECT.bits() as i32;
        let partition = File::options().write(true).custom_flags(flags).open("/dev/vda3")?;
        Ok(Self { partition, promised: BTreeMap::new() })
    }

    /// Calls `fsync` on `path`, and then records a promise of its current contents.
    pub fn sync(&mut self, path: &Path) -> io::Result<()> {
        let file = File::open(path)?;
        file.sync_all()?;
        let metadata = file.metadata()?;
        self.promised.insert(path.into(), metadata.ino());
        self.note(path, &digests(file, metadata.blksize()).map_err(io::Error::other)?)
    }

    /// Withdraws the promises for every hard link to a file, or for everything below a directory.
    pub fn withdraw(&mut self, path: &Path) -> io::Result<()> {
        let inode = path.metadata().ok().map(|metadata| metadata.ino());
        let is_meant =
            |&(other, &number): &(&PathBuf, &u64)| other.starts_with(path) || Some(number) == inode;
        for path in
            Vec::from_iter(self.promised.iter().filter(is_meant).map(|(path, _)| path.clone()))
        {
            self.promised.remove(&path);
            self.note(&path, "")?;
        }
        Ok(())
    }

    fn note(&self, path: &Path, digest: &str) -> io::Result<()> {
        let (mut page, text) = (Page([0; 4096]), format!("{} {digest}", path.display()));
        page.0[..text.len()].copy_from_slice(text.as_bytes());
        self.partition.write_all_at(&page.0, 0)
    }
}

/// The digest of a file's first block, a space, and the digest of the rest.
fn digests(mut contents: impl Read, block_size: u64) -> Result<String> {
    Ok(format!("{} {}", digest(contents.by_ref().take(block_size))?, digest(contents)?))
}

/// The files that a crash state must contain: each path with the digests of its contents.
pub struct Promises(BTreeMap<String, String>);

impl Promises {
    /// Returns the promises that hold after a power cut in the last of `epochs`. A note in that epoch
    /// counts even if it did not reach the disk: a promised file was made durable by an earlier flush,
    /// and a withdrawal precedes the writes that change the file.
    pub fn after(epochs: &[Epoch<'_>]) -> Self {
        let notes = epochs.iter().flatten().filter(|(offset, _)| *offset == PROMISES.start);
        let notes = notes.filter_map(|(_, bytes)| str::from_utf8(bytes).ok()?.split_once(' '));
        let mut all = BTreeMap::from_iter(notes.map(|(path, digest)| {
            (path[MOUNT_POINT.len()..].to_owned(), digest.trim_end_matches('\0').to_owned())
        }));
        all.retain(|_, digest| !digest.is_empty());
        Self(all)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Describes each promised file that `fs` does not read correctly, and says whether only its first
    /// block is wrong.
    pub fn broken_in(
        &self,
        fs: &Filesystem<impl Source<Error = Infallible>>,
    ) -> Vec<(String, bool)> {
        let read = |path| digests(fs.file(path)?.reader()?, fs.geometry().block_size().into());
        let broken = self.0.iter().filter_map(|(path, promised)| match read(path) {
            Ok(found) if found == *promised => None,
            Ok(found) => {
                let is_rest_right = found.split(' ').nth(1) == promised.split(' ').nth(1);
                Some((format!("fsynced, but has other contents: {path}"), is_rest_right))
            }
            Err(error) => Some((format!("fsynced, but {error}: {path}"), false)),
        });
        broken.collect()
    }
}
