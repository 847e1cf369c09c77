//! Reading a file as it was at an earlier moment.

use alloc::vec::Vec;

use super::candidate::{Candidate, Contents, Evidence};
use super::map::{Map, joined};
use super::old_inodes::Version;
use super::walk::Walks;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::{Inode, ParsedInode, Storage};
use crate::journal::{History, Moment};
use crate::source::Source;
use crate::volume::Superblock;

/// The filesystem's metadata as it was at one moment, as far as the journal shows that.
pub(super) struct Past<'a, S, J> {
    pub history: &'a History<'a>,
    pub journal_device: &'a J,
    pub fs: &'a Filesystem<S>,
    pub moment: Moment,
}

impl<S: Source, J: Source<Error = S::Error>> Past<'_, S, J> {
    /// The file that a copy of its inode from this moment describes.
    pub fn recover(
        &self,
        version: &Version,
        first_seen: Moment,
        walks: &Walks,
    ) -> Result<Option<Candidate>, Error<S::Error>> {
        let inode = Inode { source: self, parsed: version.inode };
        let (map, contents) = if inode.storage().has_tree() {
            // The top bit keeps the copies on an external journal apart from the filesystem's blocks.
            let place_of = |home| {
                self.history.copy_at(home, self.moment).map_or(home, |copy| copy.block | 1 << 63)
            };
            let map = walks.tree(inode.tree()?.root(), self, place_of)?;
            let contents = self.contents_of(&map, first_seen);
            (map, contents)
        } else {
            // Inline data lies within the inode. Any more of the file is zeros.
            let mut bytes = alloc::vec![0; inode.size().min(version.inode.length.into()) as usize];
            match inode.reader().and_then(|mut reader| reader.read_at(0, &mut bytes)) {
                Ok(_) => (Map::default(), Contents::Inline(bytes)),
                Err(error) if error.is_from_source() => return Err(error),
                Err(_) => return Ok(None),
            }
        };
        // The inode's checksum covers a root that has no nodes below it.
        let is_whole = map.lost.is_empty()
            && (inode.storage() != Storage::Indirect && map.nodes.is_empty()
                || sectors_in(&map, &version.inode, &self.fs.superblock) == version.sectors);
        // Any bytes can pass for an indirect block, so a map that does not add up is worthless.
        if !is_whole && (map.extents.is_empty() || inode.storage() == Storage::Indirect) {
            return Ok(None);
        }
        let evidence = if is_whole { Evidence::Journal } else { Evidence::Slack };
        Ok(Some(Candidate {
            size: Some(inode.size()),
            contents: if inode.is_encrypted() { Contents::Encrypted } else { contents },
            ..Candidate::new(evidence, self.fs.geometry(), map)
        }))
    }

    /// Finds the data that was logged `since` the file first shows in the journal.
    fn contents_of(&self, map: &Map, since: Moment) -> Contents {
        // A candidate is read through one source, which does not reach an external journal.
        if self.history.log.is_external {
            return Contents::InPlace;
        }
        let copies = self.history.overlay_of(&joined(map.written()), since..=self.moment);
        let has_any = copies.superseded(0..u64::MAX).next().is_some();
        if has_any { Contents::Journalled(copies) } else { Contents::InPlace }
    }
}

/// Revokes are ignored, because they name the very nodes that are wanted.
impl<S: Source, J: Source<Error = S::Error>> Source for Past<'_, S, J> {
    type Bytes = Vec<u8>;
    type Error = S::Error;

    fn fetch(&self, offset: u64, _: usize) -> Result<Vec<u8>, S::Error> {
        let geometry = self.fs.geometry();
        let (home, mut bytes) = (geometry.block_at(offset), alloc::vec![0; geometry.block_len()]);
        let length = match self.history.copy_at(home, self.moment) {
            Some(copy) => {
                let length =
                    self.journal_device.fetch_into(geometry.offset_of(copy.block), &mut bytes)?;
                copy.unescape(&mut bytes);
                length
            }
            None => self.fs.source.fetch_into(geometry.offset_of(home), &mut bytes)?,
        };
        bytes.truncate(length);
        bytes.drain(..bytes.len().min((offset - geometry.offset_of(home)) as usize));
        Ok(bytes)
    }
}

/// What `i_blocks` should be for this map: every cluster that its data, its nodes and its block of
/// attributes reach into.
fn sectors_in(map: &Map, inode: &ParsedInode, superblock: &Superblock) -> u64 {
    let per_cluster = superblock.blocks_per_cluster();
    let data =
        map.data().map(|blocks| blocks.start / per_cluster..blocks.end.div_ceil(per_cluster));
    let data: u64 = joined(data).iter().map(|clusters| clusters.end - clusters.start).sum();
    let others = map.nodes.len() as u64 + u64::from(inode.attribute_block != 0);
    (data + others).saturating_mul(superblock.cluster_size / 512)
}
