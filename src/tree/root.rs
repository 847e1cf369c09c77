//! The root of a tree, with all that is needed to verify the nodes below it.

use crate::checksum::Checksums;
use crate::debug::debug_fields;
use crate::error::{Damage, Error, Structure};
use crate::geometry::Geometry;
use crate::node::{Flaw, FlawSink, Node, NodeAnswer, Place, Pointers, View};
use crate::raw::{Index, Leaf, ROOT_LEN};
use crate::repeat_guard::RepeatGuard;
use crate::run::{LOGICAL_END, RunKind};
use crate::source::{BlockKind, FullRead, Memo, Source};

/// The root node of a file's extent tree or indirect map (not the root directory): the inode's 60
/// bytes of `i_block`, plus the [`Geometry`] and [`Checksums`] needed to verify the tree.
///
/// Pass the root to a [`Tree`](crate::Tree) along with a source, or to a [`Walker`](crate::Walker)
/// to do the I/O yourself. `i_block` is validated once, when the `Root` is created. If it is
/// corrupt, every lookup and walk reports the damage, as for any other node.
///
/// ```
/// use ext4_extents::{Checksums, FsSeed, Geometry, Root, RunKind, Tree};
///
/// // A header, and one extent: logical blocks 0 to 7 start at physical block 100.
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
    /// The inode's number and the block that holds it, for error reports; 0 if unknown.
    inode: u32,
    inode_block: u64,
    depth: u16,
    is_indirect: bool,
    is_valid: bool,
}

debug_fields!(Root, |root| {
    depth: root.depth, is_indirect: root.is_indirect, geometry: root.geometry, checksums: root.checksums
});

impl Root {
    /// The root of an extent tree: the `i_block` of an inode whose
    /// [storage](crate::Storage::from_fields) is [`Extents`](crate::Storage::Extents).
    #[inline]
    #[must_use]
    pub fn new(i_block: &[u8; ROOT_LEN], geometry: Geometry, checksums: Checksums) -> Self {
        let depth = Node::stated_depth(i_block);
        let is_valid =
            Node::unchecked(i_block, Place::root(0, depth)).is_valid(geometry, Checksums::Absent);
        Self {
            bytes: *i_block,
            geometry,
            checksums,
            inode: 0,
            inode_block: 0,
            depth,
            is_indirect: false,
            is_valid,
        }
    }

    /// The root of an ext2 or ext3 indirect map, which has no checksums. Lookups work as in an
    /// extent tree, with contiguous blocks merged into runs.
    ///
    /// Call this only if the inode's [storage](crate::Storage::from_fields) is
    /// [`Indirect`](crate::Storage::Indirect). Devices, short symbolic links and inline files also
    /// lack `EXT4_EXTENTS_FL`, but their `i_block` holds no block numbers.
    #[must_use]
    pub fn indirect(i_block: &[u8; ROOT_LEN], geometry: Geometry) -> Self {
        let depth = Pointers::root_depth(i_block);
        let is_valid = Pointers::new(i_block, Place::root(0, depth), geometry).is_usable();
        Self {
            depth,
            is_indirect: true,
            is_valid,
            ..Self::new(i_block, geometry, Checksums::Absent)
        }
    }

    #[inline]
    pub(crate) fn in_inode(self, inode: u32, inode_block: u64) -> Self {
        Self { inode, inode_block, ..self }
    }

    /// Returns a root whose tree accepts nodes whose only fault is a checksum mismatch.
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

    /// Whether the checksums of the tree's non-root nodes are verified, ignored or absent.
    #[must_use]
    pub const fn checksums(&self) -> Checksums {
        self.checksums
    }

    pub(crate) const fn is_indirect(&self) -> bool {
        self.is_indirect
    }

    #[inline]
    pub(crate) const fn place(&self) -> Place {
        const RESIZE_INODE: u32 = 7;
        let mut place = Place::root(self.inode_block, self.depth);
        place.allows_twins = self.is_indirect && self.inode == RESIZE_INODE;
        place
    }

    /// Wraps `bytes` as an extent node or an indirect block, to match the tree's format. Validates
    /// nothing.
    #[inline]
    pub(crate) fn view_of<'a>(&self, bytes: &'a [u8], place: Place) -> View<'a> {
        if self.is_indirect {
            View::Indirect(Pointers::new(bytes, place, self.geometry))
        } else {
            View::Extent(Node::unchecked(bytes, place))
        }
    }

    /// Looks up logical `block` in the node given by `bytes` and `place`, whose range must contain
    /// it.
    #[inline(always)]
    pub(super) fn locate(&self, bytes: &[u8], place: Place, block: u32) -> NodeAnswer {
        if self.is_indirect {
            return Pointers::new(bytes, place, self.geometry).locate(block);
        }
        Node::unchecked(bytes, place).locate(block)
    }

    /// All of the file's extents, if the root is a valid leaf (depth 0), as it is for most files.
    #[inline]
    pub(super) fn extents_in_root(&self) -> Option<&[Leaf]> {
        (self.is_valid && !self.is_indirect && self.depth == 0)
            .then(|| Node::unchecked(&self.bytes, self.place()).records())
    }

    /// A hint of where the file is on disk: the block that the root first points to. That is a
    /// written data block, or a child node, which is allocated near its data. The block number is
    /// not validated.
    pub(crate) fn first_pointer(&self) -> Option<u64> {
        let node = Node::unchecked(&self.bytes, self.place());
        if self.is_indirect {
            let pointers = self.bytes.as_chunks().0.iter();
            pointers.map(|&bytes| u32::from_le_bytes(bytes).into()).find(|&block| block != 0)
        } else if self.depth > 0 {
            node.records().first().map(Index::child)
        } else {
            node.records::<Leaf>().iter().find_map(|leaf| match leaf.kind() {
                RunKind::Written { physical } => Some(physical),
                RunKind::Unwritten { .. } | RunKind::Hole => None,
            })
        }
    }

    /// Fails if the root node itself is corrupt. Every walk calls this first.
    #[inline]
    pub(super) fn check_valid(&self) -> Result<(), Damage> {
        if self.is_valid { Ok(()) } else { self.find_damage(&self.bytes, self.place()) }
    }

    /// Reads and verifies the non-root node at `place`, and counts the read in `guard`. `probe` is
    /// the logical block being looked up, which [`Self::count`] needs.
    #[cfg_attr(feature = "hardware", inline(always))]
    pub(super) fn read_node<S: Source>(
        &self,
        source: &S,
        guard: &mut RepeatGuard,
        place: Place,
        probe: u64,
    ) -> Result<FullRead<S::Bytes>, Error<S::Error>> {
        guard.allow(place.block).map_err(|fault| self.damage(fault.into(), place))?;
        let bytes = FullRead::fetch_block(source, self.geometry, place.block)?;
        self.verify(bytes.as_ref(), place, bytes.memo(source))?;
        self.count(guard, place, probe)?;
        Ok(bytes)
    }

    /// Verifies a non-root node. No mapping is taken from a node that has not passed this check.
    #[cfg_attr(feature = "hardware", inline(always))]
    pub(super) fn verify(&self, bytes: &[u8], place: Place, memo: Memo<'_>) -> Result<(), Damage> {
        let node = Node::unchecked(bytes, place);
        if self.is_indirect && Pointers::new(bytes, place, self.geometry).is_usable() {
            return Ok(());
        } else if self.is_indirect || !node.fits_its_place() {
            return self.find_damage(bytes, place);
        }
        memo.check_once((BlockKind::ExtentNode, self.geometry, self.checksums.seed()), move || {
            let is_valid = node.has_valid_contents(self.geometry, self.checksums);
            if is_valid { Ok(()) } else { self.find_damage(bytes, place) }
        })
    }

    /// Records the read of a verified node in `guard`, and fails if blocks have been reread too
    /// often. Only valid nodes are recorded, so that a corrupt pointer to another file's node cannot
    /// use up the rereads that `guard` would allow that file. `probe` is the logical block being
    /// looked up.
    #[inline]
    pub(super) fn count(
        &self,
        guard: &mut RepeatGuard,
        place: Place,
        probe: u64,
    ) -> Result<(), Damage> {
        // An extent node cannot repeat within one tree, because it is valid only for the logical
        // range of its keys. An indirect block has no keys, so three that point to each other could
        // yield billions of runs. An indirect block is counted only when it is entered at its first
        // logical block, which happens once in a valid map.
        guard
            .count_node(place.block, self.is_indirect && probe == place.start)
            .map_err(|fault| self.damage(fault.into(), place).losing(place.start..LOGICAL_END))
    }

    /// Looks for a node's first flaw, with the slow validator in `node/rules.rs`.
    #[inline(never)]
    fn find_damage(&self, bytes: &[u8], place: Place) -> Result<(), Damage> {
        (self.report_flaws(self.view_of(bytes, place), &mut Err))
            .map_err(|flaw| self.damage(flaw, place))
    }

    pub(super) fn report_flaws(
        &self,
        view: View<'_>,
        report: &mut FlawSink<'_>,
    ) -> Result<(), Flaw> {
        match view {
            View::Extent(node) => node.report_flaws(self.geometry, self.checksums, report),
            View::Indirect(pointers) => pointers.report_flaws(report),
        }
    }

    pub(crate) fn damage(&self, flaw: Flaw, place: Place) -> Damage {
        let structure =
            if self.is_indirect { Structure::IndirectBlock } else { Structure::ExtentNode };
        flaw.at(&place, structure).in_inode(self.inode)
    }
}
