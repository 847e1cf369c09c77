//! Deciding which carved nodes are deleted files, and merging those with the other candidates.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;

use super::assemble::{join, subtrees, versions};
use super::candidate::{Candidate, Evidence, Identity};
use super::carve::Groups;
use super::map::{joined, overlaps};
use super::usage::Usage;
use super::walk::{Top, Walks};
use crate::checksum::{Checksums, FsSeed, InodeSeed};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::owners::Owner;
use crate::run::RunKind;
use crate::source::Source;

/// The nodes that carving found, and what has since been learnt of their seeds.
pub(super) struct Carved {
    groups: Groups,
    fs_seed: Option<FsSeed>,
    identities: BTreeMap<u32, Identity>,
}

impl Carved {
    pub fn new(groups: Groups, fs_seed: Option<FsSeed>) -> Self {
        Self { groups, fs_seed, identities: BTreeMap::new() }
    }

    /// The seed of an inode, if any carved node has it.
    pub fn seed_of(&self, identity: Identity) -> Option<u32> {
        let fs_seed = self.fs_seed.filter(|_| !self.groups.is_empty())?;
        let seed = fs_seed.for_inode(identity.number, identity.generation).0;
        self.groups.contains_key(&Some(seed)).then_some(seed)
    }

    /// Learns of an inode. Its nodes get its number if it is a deleted file, or else are dropped.
    pub fn identify(&mut self, identity: Identity, is_deleted_file: bool) {
        match self.seed_of(identity) {
            Some(seed) if is_deleted_file => _ = self.identities.insert(seed, identity),
            Some(seed) => _ = self.groups.remove(&Some(seed)),
            None => {}
        }
    }

    /// Drops the nodes that the filesystem or the better candidates account for.
    pub fn sift<S: Source>(
        &mut self,
        fs: &Filesystem<S>,
        others: &[Candidate],
    ) -> Result<(), Error<S::Error>> {
        let whole = || others.iter().filter(|other| other.is_whole());
        whole().filter_map(|other| other.identity).for_each(|known| self.identify(known, false));
        let contents = joined(whole().flat_map(|other| other.map.written()));
        let used: BTreeSet<_> = others.iter().flat_map(|other| &other.map.nodes).collect();
        for (seed, nodes) in &mut self.groups {
            // A file that took those blocks later would be in the journal too, and have a number.
            // So these nodes are contents, such as those of a filesystem image.
            if seed.is_none_or(|seed| !self.identities.contains_key(&seed)) {
                nodes.retain(|node| !overlaps(&contents, &alone(node)));
            }
            if seed.is_none() {
                nodes.retain(|node| !used.contains(&node.block));
            }
        }

        let mut usage = Usage::of(fs, self.groups.values().flatten().map(alone))?;
        for (seed, nodes) in &mut self.groups {
            let (mut allocated, mut free) = (Vec::new(), Vec::new());
            for node in nodes.drain(..) {
                let claim = usage.claims(alone(&node)).next();
                match claim.as_ref().map(|claim| claim.owner()) {
                    // Preallocation takes a block without overwriting it.
                    Some(Owner::Data { run, .. })
                        if matches!(run.kind(), RunKind::Unwritten { .. }) =>
                    {
                        free.push(node);
                    }
                    Some(_) => {}
                    None if seed.is_some() && usage.is_marked(node.block)? => allocated.push(node),
                    None => free.push(node),
                }
            }
            // A file that lost only its inode still has its present nodes marked, and no old ones.
            let has_lost_inode = usage.has_unknown_owners() && !allocated.is_empty();
            *nodes = if has_lost_inode { allocated } else { [allocated, free].concat() };
        }
        Ok(())
    }

    /// Adds the files that are left to `candidates`. One that is already there is replaced only if
    /// it has lost ranges, and carving finds more of it.
    pub fn merge_into<S: Source>(
        self,
        candidates: &mut Vec<Candidate>,
        geometry: Geometry,
        source: &S,
        walks: &Walks,
    ) -> Result<(), Error<S::Error>> {
        let known: BTreeMap<_, _> =
            (0..).zip(&*candidates).filter_map(|(at, other)| Some((other.identity?, at))).collect();
        for (seed, nodes) in self.groups {
            let checksums =
                seed.map_or(Checksums::Absent, |seed| Checksums::Verify(InodeSeed(seed)));
            let identity = seed.and_then(|seed| self.identities.get(&seed).copied());
            let rival: Option<usize> = identity.and_then(|identity| known.get(&identity).copied());
            if rival.is_some_and(|rival| candidates[rival].map.lost.is_empty()) {
                continue;
            }
            let subtrees = subtrees(nodes, geometry, checksums, source, walks)?;
            let maps = match seed {
                Some(_) => versions(subtrees),
                None => subtrees.into_iter().map(|subtree| join([subtree])).collect(),
            };
            let Some(rival) = rival.map(|rival| &mut candidates[rival]) else {
                let carved =
                    |map| Candidate { identity, ..Candidate::new(Evidence::Carved, geometry, map) };
                candidates.extend(maps.into_iter().map(carved));
                continue;
            };
            if let Some(mut map) =
                maps.into_iter().next().filter(|map| map.mapped() > rival.map.mapped())
            {
                map.lose(map.end()..rival.size.map_or(0, |size| geometry.blocks_for(size)));
                (rival.evidence, rival.map) = (Evidence::Carved, map);
            }
        }
        Ok(())
    }
}

fn alone(node: &Top) -> Range<u64> {
    node.block..node.block + 1
}
