//! Putting carved nodes together into deleted files, and merging those with the other leads.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::cmp::Reverse;

use super::carve::CarvedNode;
use super::walk::{Top, Walks};
use crate::checksum::{Checksums, FsSeed, InodeSeed};
use crate::deleted::blocks::BlockSet;
use crate::deleted::gaps::Gaps;
use crate::deleted::holders::Holders;
use crate::deleted::lead::{DataLocation, Evidence, Identity, Lead};
use crate::deleted::map::Map;
use crate::error::Error;
use crate::fs::Filesystem;
use crate::journal::History;
use crate::owners::{Claim, Owner};
use crate::ranges::alone;
use crate::run::RunKind;
use crate::source::Source;

/// The nodes that carving found, and what has since been learnt of their seeds.
pub(super) struct Carved {
    /// In order of their seeds.
    nodes: Vec<CarvedNode>,
    fs_seed: Option<FsSeed>,
    /// The deleted files that some of the seeds belong to.
    identities: BTreeMap<u32, Identity>,
    /// The seeds of live files, and of others that are not wanted.
    unwanted: BTreeSet<u32>,
}

impl Carved {
    pub fn new(nodes: Vec<CarvedNode>, fs_seed: Option<FsSeed>) -> Self {
        Self { nodes, fs_seed, identities: BTreeMap::new(), unwanted: BTreeSet::new() }
    }

    /// The seed of an inode, if any carved node has it.
    pub fn seed_of(&self, identity: Identity) -> Option<u32> {
        let fs_seed = self.fs_seed.filter(|_| !self.nodes.is_empty())?;
        let seed = fs_seed.for_inode(identity.number, identity.generation).0;
        self.nodes.binary_search_by_key(&Some(seed), |node| node.seed).is_ok().then_some(seed)
    }

    /// Learns of an inode. Its nodes get its number if it is a deleted file, or else are dropped.
    pub fn identify(&mut self, identity: Identity, is_deleted_file: bool) {
        match self.seed_of(identity) {
            Some(seed) if is_deleted_file => _ = self.identities.insert(seed, identity),
            Some(seed) => _ = self.unwanted.insert(seed),
            None => {}
        }
    }

    /// Drops the nodes that the better leads account for, and those of unwanted inodes.
    pub fn drop_known(&mut self, others: &BTreeMap<Identity, Box<Lead>>) {
        let whole = || others.iter().filter(|(_, other)| other.is_whole());
        whole().for_each(|(&known, _)| self.identify(known, false));
        let contents: BlockSet = whole().flat_map(|(_, other)| other.map.written()).collect();
        let nodes = others.values().flat_map(|other| &other.map.nodes);
        let used: BTreeSet<_> = nodes.map(|node| node.block).collect();
        self.nodes.retain(|node| match node.seed {
            Some(seed) if self.unwanted.contains(&seed) => false,
            Some(seed) if self.identities.contains_key(&seed) => true,
            None if used.contains(&node.top.block) => false,
            // Had a later file taken a block of one that is whole, the journal would show that file
            // too. So this node is only part of the contents, as in a deleted filesystem image.
            _ => !contents.overlaps(&alone(node.top.block)),
        });
    }

    /// Drops the nodes that live files own, and the old nodes of files that lost only their inodes.
    pub fn drop_live<S: Source>(&mut self, fs: &Filesystem<S>) -> Result<(), Error<S::Error>> {
        let blocks = self.nodes.iter().map(|node| alone(node.top.block)).collect();
        let holders = Holders::of(&blocks, fs, None::<&History<'_, S>>, &mut Gaps(Vec::new()))?;
        let claims = |node: &CarvedNode| holders.claims(alone(node.top.block));
        // Preallocation takes a block without overwriting it.
        let is_preallocated = |claim: Claim| matches!(claim.owner(), Owner::Data { run, .. } if matches!(run.kind(), RunKind::Unwritten { .. }));
        self.nodes.retain(|node| claims(node).all(is_preallocated));
        // The bitmap still marks the present nodes of a file whose inode is destroyed.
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

    /// The `others`, and the files that are left. One that is among the others is replaced only if
    /// it has lost ranges, and carving finds more of it.
    pub fn merge_with<S: Source>(
        self,
        mut others: BTreeMap<Identity, Box<Lead>>,
        source: &S,
        walks: &mut Walks<'_, S::Error>,
    ) -> Result<Vec<Box<Lead>>, Error<S::Error>> {
        let (geometry, mut leads) = (walks.geometry, Vec::new());
        let mut groups: Vec<_> = self.nodes.chunk_by(|a, b| a.seed == b.seed).collect();
        // In the order of the disk, which spares seeks.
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
                .map(|map| Lead::new(Evidence::Carved, geometry, map))
                .map(|mut lead| {
                    lead.identity = identity;
                    lead
                });
            let Some(rival) = rival else {
                leads.extend(carved);
                continue;
            };
            if let Some(mut lead) =
                carved.next().filter(|lead| lead.map.mapped() > rival.map.mapped())
            {
                lead.map
                    .lose(lead.map.end()..rival.size.map_or(0, |size| geometry.blocks_for(size)));
                if matches!(rival.contents, DataLocation::Encrypted) {
                    lead.contents = DataLocation::Encrypted;
                }
                lead.size = rival.size;
                *rival = lead;
            }
        }
        leads.extend(others.into_values());
        Ok(leads)
    }
}

/// How many overlapping versions of one file are kept.
const MAX_VERSIONS: usize = 8;

/// A node that no other names, with the map below it.
pub(super) struct Subtree {
    top: Top,
    map: Map,
}

/// Walks from the highest of `nodes` down, skipping those that an earlier walk has reached.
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

/// Joins the subtrees of one file. A file that was truncated and written again keeps its seed, so
/// subtrees that overlap go into separate versions, the likeliest first.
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

/// Without the parent's keys, a gap between subtrees may be a hole or a subtree that is gone.
pub(super) fn join(subtrees: impl IntoIterator<Item = Subtree>) -> Map {
    let mut joined = Map::default();
    for Subtree { top, map } in subtrees {
        joined.stop_losing_at(top.key.into());
        joined.lose(joined.end()..top.key.into());
        joined.append(map);
    }
    joined
}
