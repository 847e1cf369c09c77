//! Putting carved nodes together into maps.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::cmp::Reverse;

use super::walk::{Top, Walks};
use crate::checksum::Checksums;
use crate::deleted::map::Map;
use crate::error::Error;
use crate::source::Source;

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
