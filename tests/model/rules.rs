//! The seven validation rules for extent nodes, and salvage, implemented as plainly as possible.

use std::ops::Range;

use super::builder::Built;
use super::crc::crc32c;
use super::{LOGICAL_END, Span, State, get, with_holes, within};

/// The filesystem geometry and tree position that a node is validated against.
pub struct Context {
    pub block_size: u64,
    pub block_count: u64,
    /// The inode's checksum seed. `None` for a root node, or on a filesystem without checksums.
    pub seed: Option<u32>,
    pub depth: u64,
    pub logical: Range<u64>,
}

/// Returns the entries of `node`, or `None` if it is invalid. An index entry is returned as an extent of
/// one block.
pub fn valid_entries(node: &[u8], context: &Context) -> Option<Vec<Span>> {
    let [magic, count, capacity, depth] = [0, 2, 4, 6].map(|offset| get::<2>(node, offset));
    let tail = 12 + 12 * capacity as usize;
    if magic != 0xF30A || capacity == 0 || tail > node.len() || count > capacity {
        return None;
    }
    if depth != context.depth || depth > 5 || depth > 0 && count == 0 {
        return None;
    }
    if context
        .seed
        .is_some_and(|seed| u64::from(crc32c(seed, &node[..tail])) != get::<4>(node, tail))
    {
        return None;
    }
    let (mut entries, mut free_from) = (Vec::new(), context.logical.start);
    for entry in node[12..].chunks(12).take(count as usize) {
        let logical = get::<4>(entry, 0);
        let (stored, physical) = match depth {
            0 => (get::<2>(entry, 4), get::<2>(entry, 6) << 32 | get::<4>(entry, 8)),
            _ => (1, get::<6>(entry, 4)),
        };
        let (length, state) = if stored > 32768 {
            (stored - 32768, State::Unwritten(physical))
        } else {
            (stored, State::Written(physical))
        };
        let is_valid = length > 0
            && logical >= free_from
            && logical + length <= context.logical.end
            && (depth > 0 || logical + length < LOGICAL_END)
            && physical > 1024 / context.block_size
            && physical + length <= context.block_count;
        if !is_valid {
            return None;
        }
        entries.push(Span { logical, length, state });
        free_from = logical + length;
    }
    Some(entries)
}

impl Built {
    /// Salvages the tree from its current, possibly corrupted bytes. Returns the runs that survive, and
    /// the lost ranges as holes.
    pub fn salvage(&self) -> (Vec<Span>, Vec<Span>) {
        let (mut extents, mut lost) = (Vec::new(), Vec::new());
        self.visit(&self.root, get::<2>(&self.root, 6), 0..LOGICAL_END, &mut extents, &mut lost);
        let runs = with_holes(&extents, LOGICAL_END);
        let starts = [0].into_iter().chain(lost.iter().map(Span::end));
        let ends = lost.iter().map(|loss| loss.logical).chain([LOGICAL_END]);
        (starts.zip(ends).flat_map(|(start, end)| within(&runs, start, end)).collect(), lost)
    }

    fn visit(
        &self,
        node: &[u8],
        depth: u64,
        logical: Range<u64>,
        extents: &mut Vec<Span>,
        lost: &mut Vec<Span>,
    ) {
        let (block_size, block_count) = (self.shape.block_size as u64, self.shape.block_count);
        let seed = (node.len() != 60).then_some(self.shape.seed);
        match valid_entries(
            node,
            &Context { block_size, block_count, seed, depth, logical: logical.clone() },
        ) {
            None => lost.push(Span::hole(logical.start, logical.end)),
            Some(entries) if depth == 0 => extents.extend(entries),
            Some(entries) => {
                for (at, entry) in entries.iter().enumerate() {
                    let State::Written(child) = entry.state else {
                        unreachable!("an index entry has no state")
                    };
                    let end = entries.get(at + 1).map_or(logical.end, |next| next.logical);
                    self.visit(
                        self.blocks.get(&child).map_or(&[0; 12], |bytes| bytes),
                        depth - 1,
                        entry.logical..end,
                        extents,
                        lost,
                    );
                }
            }
        }
    }
}
