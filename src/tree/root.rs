//! The root of a tree, with all that is needed to verify the nodes below it.

use super::Lost;
use super::view::View;
use crate::checksum::Checksums;
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Structure};
use crate::geometry::Geometry;
use crate::node::{Flaw, Node, Place, Pointers, Report};
use crate::raw::{Leaf, ROOT_LEN};
use crate::repeat_guard::RepeatGuard;
use crate::run::LOGICAL_END;
use crate::source::{FullRead, Proof, Source, Summed};

/// The root of a file's tree, not the root directory: the inode's 60 bytes of `i_block`, with the
/// [`Geometry`] and the [`Checksums`].
///
/// Give it to a [`Tree`](crate::Tree) along with a source, or to a [`Walker`](crate::Walker) to do
/// the reading yourself. The bytes are validated once, here. If they are damaged, every lookup
/// and walk reports it, as for any other node.
///
/// ```
/// use ext4_extents::{Checksums, FsSeed, Geometry, Root, RunKind, Tree};
///
/// // A header, and one extent: logical blocks 0 to 7 lie at physical block 100.
/// let mut i_block = [0; 60];
/// i_block[..12].copy_from_slice(&[0x0A, 0xF3, 1, 0, 4, 0, 0, 0, 0, 0, 0, 0]);
/// i_block[12..24].copy_from_slice(&[0, 0, 0, 0, 8, 0, 0, 0, 100, 0, 0, 0]);
/// # let (uuid, number, generation, image) = ([0; 16], 12, 0, [0_u8; 0]);
///
/// // Under `metadata_csum_seed`, use `FsSeed::from_stored`.
/// let seed = FsSeed::from_uuid(uuid).for_inode(number, generation);
/// let root = Root::new(&i_block, Geometry::new(4096, 1000)?, Checksums::Verify(seed));
/// let run = Tree::new(root, &image[..]).lookup(3)?;
/// assert_eq!((run.kind(), run.length()), (RunKind::Written { physical: 103 }, 5));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root {
    bytes: [u8; ROOT_LEN],
    geometry: Geometry,
    checksums: Checksums,
    /// The inode's number and block, for errors to name; 0 where unknown.
    inode: u32,
    inode_block: u64,
    depth: u16,
    is_indirect: bool,
    is_sound: bool,
}

debug_fields!(Root, |root| {
    depth: root.depth, is_indirect: root.is_indirect, geometry: root.geometry, checksums: root.checksums
});

impl Root {
    /// The root of an extent tree: the `i_block` of an inode with the extents flag, 0x80000.
    #[inline]
    #[must_use]
    pub fn new(i_block: &[u8; ROOT_LEN], geometry: Geometry, checksums: Checksums) -> Self {
        let depth = Node::stated_depth(i_block);
        let is_sound =
            Node::unchecked(i_block, Place::root(0, depth)).is_valid(geometry, Checksums::Absent);
        Self {
            bytes: *i_block,
            geometry,
            checksums,
            inode: 0,
            inode_block: 0,
            depth,
            is_indirect: false,
            is_sound,
        }
    }

    /// The root of an ext2 or ext3 indirect map, which has no checksums. It answers as an extent
    /// tree does, with contiguous blocks joined into runs.
    #[must_use]
    pub fn indirect(i_block: &[u8; ROOT_LEN], geometry: Geometry) -> Self {
        let depth = Pointers::root_depth(i_block);
        let is_sound =
            Pointers::new(i_block, Place::root(0, depth), geometry).report_flaws(&mut Err).is_ok();
        Self {
            depth,
            is_indirect: true,
            is_sound,
            ..Self::new(i_block, geometry, Checksums::Absent)
        }
    }

    #[inline]
    pub(crate) fn in_inode(self, inode: u32, inode_block: u64) -> Self {
        Self { inode, inode_block, ..self }
    }

    /// The same root, but accepting nodes whose only fault is their checksum.
    #[must_use]
    pub fn ignoring_checksums(self) -> Self {
        Self { checksums: self.checksums.ignored(), ..self }
    }

    /// The inode's `i_block`.
    #[must_use]
    pub const fn bytes(&self) -> &[u8; ROOT_LEN] {
        &self.bytes
    }

    /// The filesystem's geometry.
    #[must_use]
    pub const fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// How the checksums of the nodes below are treated.
    #[must_use]
    pub const fn checksums(&self) -> Checksums {
        self.checksums
    }

    pub(crate) const fn is_indirect(&self) -> bool {
        self.is_indirect
    }

    #[inline]
    pub(crate) const fn place(&self) -> Place {
        Place::root(self.inode_block, self.depth)
    }

    #[inline]
    pub(crate) fn view(&self) -> View<'_> {
        self.view_of(&self.bytes, self.place())
    }

    /// Views a node of this tree.
    #[inline]
    pub(crate) fn view_of<'a>(&self, bytes: &'a [u8], place: Place) -> View<'a> {
        if self.is_indirect {
            View::Indirect(Pointers::new(bytes, place, self.geometry))
        } else {
            View::Extent(Node::unchecked(bytes, place))
        }
    }

    /// All of the file's extents, if the root is sound and holds them itself, as most do.
    #[inline]
    pub(super) fn sole_leaves(&self) -> Option<&[Leaf]> {
        (self.is_sound && !self.is_indirect && self.depth == 0)
            .then(|| Node::unchecked(&self.bytes, self.place()).records())
    }

    /// The root's own damage, if it has any. Every walk begins with this.
    #[inline]
    pub(crate) fn verdict(&self) -> Result<(), Damage> {
        if self.is_sound { Ok(()) } else { self.judge(&self.bytes, self.place()) }
    }

    /// Reads the block at `place`, which nothing has checked yet.
    #[inline]
    pub(crate) fn fetch<S: Source>(
        &self,
        source: &S,
        place: &Place,
    ) -> Result<FullRead<S::Bytes>, Error<S::Error>> {
        FullRead::fetch(source, self.geometry.offset_of(place.block), self.geometry.block_len())
    }

    /// Takes the caller's `bytes` for the block at `place`.
    pub(super) fn receive<B: AsRef<[u8]>>(
        &self,
        bytes: B,
        place: &Place,
    ) -> Result<FullRead<B>, Error> {
        FullRead::new(bytes, self.geometry.offset_of(place.block), self.geometry.block_len())
    }

    /// Verifies a node below the root. No answer is drawn from a node that has not passed this.
    /// `probe` is the logical block that the walk needs the node for.
    #[inline]
    pub(crate) fn admit(
        &self,
        (bytes, proof): (&[u8], Option<&Proof>),
        place: Place,
        probe: u64,
        repeats: &mut RepeatGuard,
    ) -> Result<(), Damage> {
        let is_valid = !self.is_indirect && {
            let node = Node::unchecked(bytes, place);
            let proof = Proof::about(proof, self.checksums.seed(), Summed::ExtentNode, bytes);
            let checksums = if proof.is_held() { Checksums::Ignore } else { self.checksums };
            node.is_valid(self.geometry, checksums).then(|| proof.record()).is_some()
        };
        if !is_valid {
            self.judge(bytes, place)?;
        }
        // In one tree, an extent node fits only the range of its keys. An indirect block has no
        // keys, so three that point at each other could yield billions of runs. A walk enters a
        // sound one once at the start of its range. Only a node that verifies counts, so that
        // wrong pointers to it cannot lock out its owner.
        if repeats.is_for_many_files() || self.is_indirect && probe == place.start {
            repeats.count(place.block).map_err(|fault| {
                self.damage(fault.into(), &place).losing(place.start..LOGICAL_END)
            })?;
        }
        Ok(())
    }

    /// Looks for a node's first flaw by the rules in `node::rules`.
    #[inline(never)]
    fn judge(&self, bytes: &[u8], place: Place) -> Result<(), Damage> {
        (self.report_flaws(self.view_of(bytes, place), &mut Err))
            .map_err(|flaw| self.damage(flaw, &place))
    }

    pub(super) fn report_flaws(&self, view: View<'_>, report: &mut Report<'_>) -> Result<(), Flaw> {
        match view {
            View::Extent(node) => node.report_flaws(self.geometry, self.checksums, report),
            View::Indirect(pointers) => pointers.report_flaws(report),
        }
    }

    pub(crate) fn damage(&self, flaw: Flaw, place: &Place) -> Damage {
        let structure =
            if self.is_indirect { Structure::IndirectBlock } else { Structure::ExtentNode };
        flaw.at(place, structure).in_inode(self.inode)
    }

    /// [`Self::verdict`] for walks that report losses.
    #[inline]
    pub(crate) fn verdict_as_loss<E>(&self) -> Result<(), Lost<E>> {
        self.verdict().map_err(|damage| Lost::new(self.place(), damage.into()))
    }
}
