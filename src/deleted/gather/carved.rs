//! Assembles carved nodes into deleted files, and merges those with the files found by other
//! evidence.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::cmp::Reverse;

use super::carve::CarvedNode;
use super::walk::{Top, Walks};
use crate::checksum::{Checksums, FsSeed, InodeSeed};
use crate::deleted::blocks::BlockSet;
use crate::deleted::evidence::{DataLocation, Evidence, FileEvidence, Identity};
use crate::deleted::gaps::Gaps;
use crate::deleted::holders::Holders;
use crate::deleted::map::Map;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::journal::History;
use crate::owners::{Claim, Owner};
use crate::ranges::alone;
use crate::run::RunKind;
use crate::source::Source;

/// The nodes that carving found, and what is known of the inodes that their checksum seeds belong
/// to.
pub(super) struct Carved {
    /// The carved nodes, sorted by seed.
    nodes: Vec<CarvedNode>,
    fs_seed: Option<FsSeed>,
    /// The deleted inode for each seed that has been matched to one.
    identities: BTreeMap<u32, Identity>,
    /// The seeds whose nodes are to be dropped: those of live files, of inodes that are not a
    /// user's regular files, and of files that are already fully recovered.
    unwanted: BTreeSet<u32>,
}

impl Carved {
    pub fn new(nodes: Vec<CarvedNode>, fs_seed: Option<FsSeed>) -> Self {
        Self { nodes, fs_seed, identities: BTreeMap::new(), unwanted: BTreeSet::new() }
    }

    /// Returns the checksum seed of an inode, if any carved node has that seed.
    pub fn seed_of(&self, identity: Identity) -> Option<u32> {
        let fs_seed = self.fs_seed.filter(|_| !self.nodes.is_empty())?;
        let seed = fs_seed.for_inode(identity.number, identity.generation).0;
        self.nodes.binary_search_by_key(&Some(seed), |node| node.seed).is_ok().then_some(seed)
    }

    /// Matches an inode with the carved nodes that have its seed. They are assigned to it if it is
    /// a deleted file, and are otherwise marked to be dropped.
    pub fn identify(&mut self, identity: Identity, is_deleted_file: bool) {
        match self.seed_of(identity) {
            Some(seed) if is_deleted_file => _ = self.identities.insert(seed, identity),
            Some(seed) => _ = self.unwanted.insert(seed),
            None => {}
        }
    }

    /// Drops the carved nodes that need no recovery: those that belong to, or are file data of, a file
    /// in `others` (the files found through the journal or the inode tables), and those whose checksum
    /// seed is in `unwanted`.
    pub fn drop_known(&mut self, others: &BTreeMap<Identity, Box<FileEvidence>>) {
        let whole = || others.iter().filter(|(_, other)| other.is_whole());
        whole().for_each(|(&known, _)| self.identify(known, false));
        let contents: BlockSet = whole().flat_map(|(_, other)| other.map.written()).collect();
        let nodes = others.values().flat_map(|other| &other.map.nodes);
        let used: BTreeSet<_> = nodes.map(|node| node.block).collect();
        self.nodes.retain(|node| match node.seed {
            Some(seed) if self.unwanted.contains(&seed) => false,
            Some(seed) if self.identities.contains_key(&seed) => true,
            None if used.contains(&node.top.block) => false,
            // Drop a node found in a data block of a completely mapped file: it is just that file's
            // data, as in a deleted filesystem image. Had a later file reused the block for a real
            // node, the journal would show that file too, and its seed would have matched above.
            _ => !contents.overlaps(&alone(node.top.block)),
        });
    }

    /// Drops the carved nodes in blocks that live files own. For a file whose inode was destroyed but
    /// whose blocks are still allocated, also drops the nodes in freed blocks, which are from older
    /// versions of its tree.
    pub fn drop_live<S: Source>(&mut self, fs: &Filesystem<S>) -> Result<(), Error<S::Error>> {
        let blocks = self.nodes.iter().map(|node| alone(node.top.block)).collect();
        let holders = Holders::of(&blocks, fs, None::<&History<'_, S>>, &mut Gaps(Vec::new()))?;
        let claims = |node: &CarvedNode| holders.claims(alone(node.top.block));
        // Keep a node in a live file's unwritten extent: `fallocate` allocates a block without
        // overwriting it, so the old node is still usable.
        let is_preallocated = |claim: Claim| matches!(claim.owner(), Owner::Data { run, .. } if matches!(run.kind(), RunKind::Unwritten { .. }));
        self.nodes.retain(|node| claims(node).all(is_preallocated));
        // If a file's inode is destroyed, the block bitmap still marks its current nodes, but not
        // its old ones.
        let is_present = |node: &CarvedNode| {
            holders.has_unknown_owners()
                && holders.marked.overlaps(&alone(node.top.block))
                && claims(node).next().is_none()
        };
        let present = self.nodes.iter().filter(|node| is_present(node));
        let present: BTreeSet<_> = present.filter_map(|node| node.seed).collect();
        self.nodes.retain(|node| {
            is_present(node) || node.seed.is_none_or(|seed| !present.contains(&seed))
        });
        Ok(())
    }

    /// Assembles the remaining nodes into files, and returns those together with `others`. A file
    /// in `others` is replaced only if it has lost ranges and carving maps more of it.
    pub fn merge_with<S: Source>(
        self,
        mut others: BTreeMap<Identity, Box<FileEvidence>>,
        source: &S,
        walks: &mut Walks<'_, S::Error>,
    ) -> Result<Vec<Box<FileEvidence>>, Error<S::Error>> {
        let (geometry, mut files) = (walks.geometry, Vec::new());
        let mut groups: Vec<_> = self.nodes.chunk_by(|a, b| a.seed == b.seed).collect();
        // Each group holds the nodes with one checksum seed. Process the groups in disk order, to
        // avoid seeks.
        groups.sort_unstable_by_key(|group| group[0].top.block);
        for group in groups {
            let seed = group[0].seed;
            let checksums =
                seed.map_or(Checksums::Absent, |seed| Checksums::Verify(InodeSeed(seed)));
            let identity = seed.and_then(|seed| self.identities.get(&seed).copied());
            let rival = identity.and_then(|identity| others.get_mut(&identity));
            if rival.as_ref().is_some_and(|rival| rival.map.lost.is_empty()) {
                continue;
            }
            let subtrees =
                subtrees(group.iter().map(|node| node.top).collect(), checksums, source, walks)?;
            let maps = match seed {
                Some(_) => versions(subtrees),
                None => subtrees.into_iter().map(|subtree| join([subtree])).collect(),
            };
            let mut carved = maps
                .into_iter()
                .map(|map| FileEvidence::new(Evidence::Carved, geometry, map))
                .map(|mut file| {
                    file.identity = identity;
                    file
                });
            let Some(rival) = rival else {
                files.extend(carved);
                continue;
            };
            if let Some(mut file) =
                carved.next().filter(|file| file.map.mapped() > rival.map.mapped())
            {
                file.map
                    .lose(file.map.end()..rival.size.map_or(0, |size| geometry.blocks_for(size)));
                if matches!(rival.contents, DataLocation::Encrypted) {
                    file.contents = DataLocation::Encrypted;
                }
                file.size = rival.size;
                *rival = file;
            }
        }
        files.extend(others.into_values());
        Ok(files)
    }
}

/// The most block maps that [`versions`] builds for one carved file. A file has several if it was
/// rewritten, and nodes of its older trees survive.
const MAX_VERSIONS: usize = 8;

/// A carved node that no other carved node points to, with the map of the tree below it.
pub(super) struct Subtree {
    top: Top,
    map: Map,
}

/// Splits `nodes` into subtrees, by walking down from those of greatest depth first, and skipping
/// nodes that an earlier walk has reached.
pub(super) fn subtrees<S: Source>(
    mut nodes: Vec<Top>,
    checksums: Checksums,
    source: &S,
    walks: &mut Walks<'_, S::Error>,
) -> Result<Vec<Subtree>, Error<S::Error>> {
    nodes.sort_by_key(|node| Reverse(node.depth));
    let (mut reached, mut subtrees) = (BTreeSet::new(), Vec::new());
    for top in nodes {
        if !reached.contains(&top.block) {
            let map = walks.below(&top, checksums, source)?;
            reached.extend(map.nodes.iter().skip(1).map(|node| node.block));
            subtrees.extend((!map.extents.is_empty()).then_some(Subtree { top, map }));
        }
    }
    Ok(subtrees)
}

/// Joins the subtrees that share one checksum seed into block maps, one for each version of the file.
/// A file that was truncated and rewritten keeps its seed, so subtrees whose logical ranges overlap go
/// into separate maps. The likeliest map, that with the deepest subtree, comes first.
pub(super) fn versions(mut subtrees: Vec<Subtree>) -> Vec<Map> {
    subtrees.sort_by_key(|Subtree { top, map }| (Reverse(top.depth), top.key, Reverse(map.end())));
    let mut versions = Vec::<BTreeMap<u64, Subtree>>::new();
    for subtree in subtrees {
        let (start, end) = (u64::from(subtree.top.key), subtree.map.end());
        let fits = |parts: &BTreeMap<u64, Subtree>| {
            let before = parts.range(..end).next_back().map(|(_, before)| before);
            before.is_none_or(|before| before.map.end() <= start && !before.top.ends_file)
                && !(subtree.top.ends_file && parts.range(end..).next().is_some())
        };
        match versions.iter().position(fits) {
            Some(index) => _ = versions[index].insert(start, subtree),
            None if versions.len() < MAX_VERSIONS => versions.push([(start, subtree)].into()),
            None => {}
        }
    }
    versions.into_iter().map(|parts| join(parts.into_values())).collect()
}

/// Concatenates subtrees into one map. Gaps between them are marked lost, since without the
/// parent's keys a hole cannot be told from a missing subtree.
pub(super) fn join(subtrees: impl IntoIterator<Item = Subtree>) -> Map {
    let mut joined = Map::default();
    for Subtree { top, map } in subtrees {
        joined.stop_losing_at(top.key.into());
        joined.lose(joined.end()..top.key.into());
        joined.append(map);
    }
    joined
}
