//! Builds the on-disk bytes of an extent tree from a list of extents.

use std::collections::BTreeMap;
use std::ops::Range;

use super::crc::{crc32c, inode_seed, seal_node};
use super::{LOGICAL_END, Random, Span, State, put};

pub const UUID: [u8; 16] = *b"a model's uuid..";
pub const INODE: u32 = 0x0102_0304;
pub const GENERATION: u32 = 0xA1B2_C3D4;

/// How extents are spread over nodes.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub block_size: usize,
    pub block_count: u64,
    /// The tree's minimum depth. The tree is deeper if its extents need more levels.
    pub min_depth: u16,
    /// The most entries in a node below the root: 2 or more.
    pub fill: usize,
    /// A seed that makes the tree valid but unusual: varying fill, garbage in unused bytes, a small
    /// `eh_max`, empty leaves, and index keys below their child's first block. With `None`, the tree is
    /// as Linux leaves it after appending.
    pub oddities: Option<u64>,
    /// The block of the first node below the root. The other nodes follow consecutively.
    pub first_node_block: u64,
    /// The checksum seed of the inode.
    pub seed: u32,
}

impl Shape {
    /// Returns the shape with full nodes, in a filesystem of the maximum size.
    pub fn plain(block_size: usize) -> Self {
        let seed = inode_seed(crc32c(!0, &UUID), INODE, GENERATION);
        Self {
            block_size,
            block_count: 1 << 48,
            min_depth: 0,
            fill: usize::MAX,
            oddities: None,
            first_node_block: 2,
            seed,
        }
    }

    fn slots(&self) -> usize {
        (self.block_size - 12) / 12
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BuiltNode {
    /// The node's block, or `None` for the root.
    pub block: Option<u64>,
    pub depth: u16,
    pub logical: Range<u64>,
    pub entries: u16,
    pub capacity: u16,
}

#[derive(Clone)]
pub struct Built {
    pub shape: Shape,
    pub extents: Vec<Span>,
    pub root: [u8; 60],
    pub blocks: BTreeMap<u64, Vec<u8>>,
    /// All nodes of the tree, each before its children.
    pub nodes: Vec<BuiltNode>,
    /// The number of notes that the tree check should give: one per empty leaf, and one per index key
    /// below its child's first block.
    pub notes: usize,
}

enum Draft {
    Leaf { key: u64, extents: Vec<Span> },
    Index { key: u64, children: Vec<Draft> },
}

impl Draft {
    fn key(&self) -> u64 {
        let (Self::Leaf { key, .. } | Self::Index { key, .. }) = self;
        *key
    }
}

/// Returns `count` one-block extents, with a one-block hole after each.
pub fn comb(count: u64, first_physical: u64) -> Vec<Span> {
    (0..count).map(|tooth| Span::written(2 * tooth, first_physical + tooth, 1)).collect()
}

pub fn build(extents: &[Span], shape: Shape) -> Built {
    let mut random = shape.oddities.map(Random);
    let (top, depth) = if shape.min_depth == 0 && extents.len() <= 4 {
        (Draft::Leaf { key: 0, extents: extents.to_vec() }, 0)
    } else {
        let (mut level, mut depth) = (draft_leaves(extents, &shape, &mut random), 1);
        while level.len() > 4 || depth < shape.min_depth {
            // Fill the nodes just below a root of depth 5 completely, so that they fit in the root.
            level = if depth < 4 {
                draft_indexes(level, shape.fill.min(shape.slots()), &mut random)
            } else {
                draft_indexes(level, shape.slots(), &mut None)
            };
            depth += 1;
        }
        (Draft::Index { key: 0, children: level }, depth)
    };
    assert!(depth <= 5, "too many extents for this shape");
    let mut built = Built {
        shape,
        extents: extents.to_vec(),
        root: [0; 60],
        blocks: BTreeMap::new(),
        nodes: Vec::new(),
        notes: 0,
    };
    let root = built.write(&top, None, depth, LOGICAL_END, &mut random);
    built.root.copy_from_slice(&root);
    built
}

fn take(most: usize, least: usize, random: &mut Option<Random>) -> usize {
    random.as_mut().map_or(most, |random| {
        most - random.below(2) as usize * random.below((most - least + 1) as u64) as usize
    })
}

fn draft_leaves(mut extents: &[Span], shape: &Shape, random: &mut Option<Random>) -> Vec<Draft> {
    let (mut leaves, mut free_from) = (Vec::new(), 0);
    while !extents.is_empty() {
        let (taken, rest) =
            extents.split_at(take(shape.fill.min(shape.slots()), 1, random).min(extents.len()));
        let mut key = taken[0].logical;
        if let Some(random) = random {
            while free_from < key && random.below(5) == 0 {
                let empty = free_from + random.below(key - free_from);
                leaves.push(Draft::Leaf { key: empty, extents: Vec::new() });
                free_from = empty + 1;
            }
            key -= random.below(3) / 2 * random.below(key - free_from + 1);
        }
        leaves.push(Draft::Leaf { key, extents: taken.to_vec() });
        (free_from, extents) = (taken[taken.len() - 1].end(), rest);
    }
    if leaves.is_empty() || random.as_mut().is_some_and(|random| random.below(5) == 0) {
        leaves.push(Draft::Leaf { key: free_from, extents: Vec::new() });
    }
    leaves
}

fn draft_indexes(level: Vec<Draft>, fill: usize, random: &mut Option<Random>) -> Vec<Draft> {
    let (mut indexes, mut level) = (Vec::new(), level.into_iter().peekable());
    while let Some(first) = level.peek() {
        // Lower only the first index node's key: no other is sure to have unmapped logical blocks before
        // its first child.
        let key = first.key()
            / random
                .as_mut()
                .filter(|_| indexes.is_empty())
                .map_or(1, |random| 1 + random.below(2));
        indexes.push(Draft::Index {
            key,
            children: level.by_ref().take(take(fill, 1, random)).collect(),
        });
    }
    indexes
}

impl Built {
    fn write(
        &mut self,
        draft: &Draft,
        block: Option<u64>,
        depth: u16,
        end: u64,
        random: &mut Option<Random>,
    ) -> Vec<u8> {
        let (size, slots) =
            if block.is_some() { (self.shape.block_size, self.shape.slots()) } else { (60, 4) };
        let junk = random.as_mut().map_or(0, |random| random.below(256) as u8);
        let (entries, first) = match draft {
            Draft::Leaf { extents, .. } => {
                (extents.len(), extents.first().map(|extent| extent.logical))
            }
            Draft::Index { children, .. } => (children.len(), children.first().map(Draft::key)),
        };
        let capacity = take(slots, entries.max(1), random);
        let mut bytes = vec![junk; size];
        for (offset, value) in [(0, 0xF30A), (2, entries), (4, capacity), (6, depth.into())] {
            put::<2>(&mut bytes, offset, value as u64);
        }
        self.nodes.push(BuiltNode {
            block,
            depth,
            logical: draft.key()..end,
            entries: entries as u16,
            capacity: capacity as u16,
        });
        self.notes += usize::from(block.is_some() && first != Some(draft.key()));

        for (at, entry) in bytes[12..].chunks_mut(12).take(entries).enumerate() {
            match draft {
                Draft::Leaf { extents, .. } => write_extent(entry, &extents[at]),
                Draft::Index { children, .. } => {
                    let block = self.shape.first_node_block + self.nodes.len() as u64 - 1;
                    let child = self.write(
                        &children[at],
                        Some(block),
                        depth - 1,
                        children.get(at + 1).map_or(end, Draft::key),
                        random,
                    );
                    self.blocks.insert(block, child);
                    write_index(entry, children[at].key(), block);
                }
            }
        }
        if block.is_some() {
            seal_node(&mut bytes, self.shape.seed);
        }
        bytes
    }

    /// Returns a device image that holds the tree's nodes, and ends after the last one.
    pub fn flat_image(&self) -> Vec<u8> {
        let mut image = vec![0; self.shape.first_node_block as usize * self.shape.block_size];
        self.blocks.values().for_each(|bytes| image.extend(bytes));
        image
    }
}

pub fn write_extent(entry: &mut [u8], extent: &Span) {
    let (physical, stored_length) = match extent.state {
        State::Written(physical) => (physical, extent.length),
        State::Unwritten(physical) => (physical, extent.length + 32768),
        State::Hole => panic!("a hole is not stored"),
    };
    put::<4>(entry, 0, extent.logical);
    put::<2>(entry, 4, stored_length);
    put::<2>(entry, 6, physical >> 32);
    put::<4>(entry, 8, physical);
}

pub fn write_index(entry: &mut [u8], key: u64, child: u64) {
    put::<4>(entry, 0, key);
    put::<4>(entry, 4, child);
    put::<2>(entry, 8, child >> 32);
}

/// Turns arbitrary `wishes` (the gap before an extent, its `ee_len`, and its physical block) into valid
/// extents, by moving each to where it fits. With `at_top`, the last extent ends at the last logical
/// block.
pub fn valid_extents(wishes: &[(u32, u16, u64)], block_count: u64, at_top: bool) -> Vec<Span> {
    let (mut extents, mut next) = (Vec::new(), 0);
    for &(gap, stored, physical) in wishes {
        let length = u64::from(if stored > 32768 { stored - 32768 } else { stored.max(1) });
        let (logical, physical) = (next + u64::from(gap), physical.clamp(2, block_count - length));
        if logical + length < LOGICAL_END {
            let state =
                if stored > 32768 { State::Unwritten(physical) } else { State::Written(physical) };
            extents.push(Span { logical, length, state });
            next = logical + length;
        }
    }
    if at_top {
        extents.iter_mut().for_each(|extent| extent.logical += LOGICAL_END - 1 - next);
    }
    extents
}
