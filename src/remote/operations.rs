//! The blocking half of each async call: runs the crate's ordinary readers, and marks the ranges to
//! download for them.

use core::ops::Range;

use super::cache::{Attempt, Miss};
use super::open::Opened;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::inode::Inode;
use crate::journal::{Overlay, Replayed};
use crate::run::{LOGICAL_END, Run};
use crate::tree::{ByteRun, ByteRunKind};

/// The maximum number of bytes of file data in one *round*: a set of requests that are issued
/// concurrently and awaited together.
pub(super) const ROUND_LEN: u64 = 64 << 20;

/// The filesystem after journal replay, as one run of the crate's blocking code sees it. Reads are
/// served from the download cache; a read of uncached bytes fails, and marks them for download.
pub(super) struct Operation<'a> {
    pub fs: Filesystem<Replayed<Attempt<'a>>>,
    attempt: Attempt<'a>,
    overlay: &'a Overlay,
}

impl<'a> Operation<'a> {
    pub fn new(attempt: Attempt<'a>, Opened { overlay, superblock, .. }: &'a Opened) -> Self {
        let source = Replayed::new(attempt, Some(attempt.journal()), overlay.clone());
        Self { fs: Filesystem { source, superblock: *superblock }, attempt, overlay }
    }

    pub fn attach(&self, inode: &Inode<()>) -> Inode<&Replayed<Attempt<'a>>> {
        inode.with_source(&self.fs.source)
    }

    /// Runs `work`, which reads the whole extent tree of `inode`. `work` may stop at the first uncached
    /// node, so after a miss this also traverses the tree, continuing past missing nodes. That marks
    /// every missing node whose parent is cached, so each round of requests downloads a whole level of
    /// the tree.
    pub fn with_tree<T>(
        &self,
        inode: &Inode<()>,
        work: impl FnOnce(Inode<&Replayed<Attempt<'a>>>) -> Result<T, Error<Miss>>,
    ) -> Result<T, Error<Miss>> {
        let outcome = work(self.attach(inode));
        if let (true, Ok(tree)) = (self.attempt.missing_len() > 0, self.attach(inode).tree()) {
            tree.nodes().for_each(drop);
        }
        outcome
    }

    /// Marks for download the extent tree nodes and data blocks for the range `bytes` of a file, up to
    /// about `ROUND_LEN` bytes.
    pub fn want_contents(&self, inode: &Inode<()>, bytes: Range<u64>) {
        let Ok(tree) = self.attach(inode).tree() else { return };
        let geometry = self.fs.geometry();
        let blocks = geometry.block_at(bytes.start)..geometry.blocks_for(bytes.end);
        self.want_runs(tree.walk(blocks, LOGICAL_END).salvage().flatten(), bytes);
    }

    /// Marks the data of `runs` for download, up to about `ROUND_LEN` bytes. Each run must overlap the
    /// file range `bytes`, and is clipped to it.
    pub fn want_runs(&self, runs: impl Iterator<Item = Run>, bytes: Range<u64>) {
        for run in runs {
            let run = ByteRun::new(run, bytes.clone(), self.fs.geometry());
            let ByteRunKind::Written { physical_offset } = run.kind() else { continue };
            for start in (0..run.length()).step_by(ROUND_LEN as usize) {
                if self.attempt.missing_len() >= ROUND_LEN {
                    return;
                }
                let length = (run.length() - start).min(ROUND_LEN) as usize;
                self.want(physical_offset.saturating_add(start), length);
            }
        }
    }

    /// Marks the group descriptor blocks for download, up to about `ROUND_LEN` bytes.
    pub fn want_descriptors(&self) {
        let (superblock, geometry) = (&self.fs.superblock, self.fs.geometry());
        let firsts =
            (0..superblock.group_count()).step_by(superblock.descriptors_per_block() as usize);
        // Bound the loop, because a crafted superblock can claim a huge number of groups.
        let firsts = firsts.take(1 << 20);
        for group in firsts.take_while(|_| self.attempt.missing_len() < ROUND_LEN) {
            self.want(geometry.offset_of(superblock.descriptor_block(group)), geometry.block_len());
        }
    }

    /// Marks a byte range of the replayed filesystem for download. Journalled blocks are fetched from
    /// their location in the journal.
    pub fn want(&self, offset: u64, length: usize) {
        for piece in self.overlay.pieces(offset, length).filter(|piece| piece.needs_device()) {
            let device = if piece.is_external { self.attempt.journal() } else { self.attempt };
            device.want(piece.offset..piece.offset.saturating_add(piece.length as u64));
        }
    }

    pub fn has_failed_requests(&self) -> bool {
        self.attempt.has_failed_requests()
    }

    pub fn is_complete(&self) -> bool {
        self.attempt.missing_len() == 0
    }
}
