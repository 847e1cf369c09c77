//! Deciding which carved nodes are deleted files, and merging those with the other candidates.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::ops::Range;

use super::assemble::{join, subtrees, versions};
use super::candidate::{Candidate, Evidence, Identity};
use super::carve::CarvedNode;
use super::map::{joined, overlaps};
use super::usage::Usage;
use super::walk::Walks;
use crate::checksum::{Checksums, FsSeed, InodeSeed};
use crate::error::Error;
use crate::fs::Filesystem;
use crate::geometry::Geometry;
use crate::owners::{Claim, Owner};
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

    /// Drops the nodes that the better candidates account for, and those of unwanted inodes.
    pub fn drop_known(&mut self, others: &[Candidate]) {
        let whole = || others.iter().filter(|other| other.is_whole());
        whole().filter_map(|other| other.identity).for_each(|known| self.identify(known, false));
        let contents = joined(whole().flat_map(|other| other.map.written()));
        let used: BTreeSet<_> = others.iter().flat_map(|other| &other.map.nodes).collect();
        self.nodes.retain(|node| match node.seed {
            Some(seed) if self.unwanted.contains(&seed) => false,
            Some(seed) if self.identities.contains_key(&seed) => true,
            None if used.contains(&node.top.block) => false,
            // Drop a node that lies in the data of a candidate that is proven whole. Had a later
            // file taken that block, the journal would show that file too. So the node is only part
            // of the candidate's contents, as in a deleted filesystem image.
            _ => !overlaps(&contents, &alone(node)),
        });
    }

    /// Drops the nodes that live files own, and the old nodes of files that lost only their inodes.
    pub fn drop_by_usage<S: Source>(&mut self, fs: &Filesystem<S>) -> Result<(), Error<S::Error>> {
        let mut usage = Usage::of(fs, self.nodes.iter().map(alone))?;
        // Preallocation takes a block without overwriting it.
        let is_preallocated = |claim: Claim| matches!(claim.owner(), Owner::Data { run, .. } if matches!(run.kind(), RunKind::Unwritten { .. }));
        self.nodes.retain(|node| usage.claims(alone(node)).all(is_preallocated));
        if !usage.has_unknown_owners() {
            return Ok(());
        }
        // The bitmap still marks the present nodes of a file whose inode is destroyed.
        let mut present = BTreeSet::new();
        for node in self.nodes.iter().filter(|node| node.seed.is_some()) {
            if usage.is_marked(node.top.block)? && usage.claims(alone(node)).next().is_none() {
                present.insert((node.seed, node.top.block));
            }
        }
        self.nodes.retain(|node| {
            let has_present =
                present.range((node.seed, 0)..=(node.seed, u64::MAX)).next().is_some();
            !has_present || present.contains(&(node.seed, node.top.block))
        });
        Ok(())
    }

    /// Adds the files that are left to `candidates`. One that is already there is replaced only if
    /// it has lost ranges, and carving finds more of it.
    pub fn merge_into<S: Source>(
        self,
        candidates: &mut Vec<Candidate>,
        geometry: Geometry,
        source: &S,
        walks: &mut Walks<'_, S::Error>,
    ) -> Result<(), Error<S::Error>> {
        let known: BTreeMap<_, _> =
            (0..).zip(&*candidates).filter_map(|(at, other)| Some((other.identity?, at))).collect();
        for group in self.nodes.chunk_by(|a, b| a.seed == b.seed) {
            let seed = group[0].seed;
            let checksums =
                seed.map_or(Checksums::Absent, |seed| Checksums::Verify(InodeSeed(seed)));
            let identity = seed.and_then(|seed| self.identities.get(&seed).copied());
            let rival: Option<usize> = identity.and_then(|identity| known.get(&identity).copied());
            if rival.is_some_and(|rival| candidates[rival].map.lost.is_empty()) {
                continue;
            }
            let tops = group.iter().map(|node| node.top).collect();
            let subtrees = subtrees(tops, geometry, checksums, source, walks)?;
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
                (rival.evidence, rival.map, rival.conflicts) = (Evidence::Carved, map, Vec::new());
            }
        }
        Ok(())
    }
}

fn alone(node: &CarvedNode) -> Range<u64> {
    node.top.block..node.top.block + 1
}
