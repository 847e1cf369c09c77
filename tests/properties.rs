//! Property tests that compare random trees with a naive model. They run under every feature set, and so
//! cover each implementation of the CRC.

mod model;

use ext4_extents::{Checksums, Entries, Error, Fault, FsSeed, Node, Place, Root, Tree};
use model::agreement::{assert_consistent, assert_gives, edges, seek_by_hand, spans};
use model::builder::{Built, GENERATION, INODE, Shape, UUID, build, valid_extents};
use model::sources::Watched;
use model::{LOGICAL_END, Span, get, put, with_holes, within};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

impl std::fmt::Debug for Built {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} {:?}", self.shape, self.extents)
    }
}

fn trees(min_depth: u16) -> impl Strategy<Value = Built> {
    let near = |edge: u64| edge - 40_000..edge + 40_000;
    let gap = prop_oneof![4 => 0..3_u32, 1 => 0..100_000_u32, 1 => 0..1_u32 << 28];
    let stored_length = prop_oneof![1..4_u16, 32766..=32770_u16, Just(u16::MAX), any::<u16>()];
    let physical = prop_oneof![0..5_u64, near(1 << 32), near(1 << 48), 0..1_u64 << 48];
    let wishes = prop_oneof![3 => 0..12_usize, 2 => 0..150_usize].prop_flat_map(move |count| {
        prop::collection::vec((gap.clone(), stored_length.clone(), physical.clone()), count)
    });
    let block_size =
        prop_oneof![3 => 0..3_u32, 1 => 0..7_u32].prop_map(|log: u32| 1024_usize << log);
    let block_count =
        select(&[1 << 20, (1 << 32) - 1, (1 << 32) + 9, (1 << 32) + 1999, 1 << 48][..]);
    let fill = prop_oneof![2..6_usize, 2..200_usize];
    (
        wishes,
        any::<[bool; 2]>(),
        (block_size, block_count, min_depth..=5, fill),
        any::<Option<u64>>(),
    )
        .prop_map(
            |(
                wishes,
                [at_top, high_nodes],
                (block_size, block_count, min_depth, fill),
                oddities,
            )| {
                // Start near the end of the filesystem, so that node block numbers are near 2^32 or
                // 2^48. With 2^32 + 1999 blocks, the nodes are on both sides of 2^32.
                let first_node_block =
                    if high_nodes { (block_count - 2000).min((1 << 48) - 2000) } else { 2 };
                let shape = Shape {
                    block_count,
                    min_depth,
                    fill,
                    oddities,
                    first_node_block,
                    ..Shape::plain(block_size)
                };
                build(&valid_extents(&wishes, block_count, at_top), shape)
            },
        )
}

fn runs_of(built: &Built) -> Vec<Span> {
    with_holes(&built.extents, LOGICAL_END)
}

/// Returns logical blocks to look up: some inside `runs` and some at their edges, not in order.
fn probes(runs: &[Span], picks: &[(Index, Index)]) -> Vec<u32> {
    let inside = picks.iter().map(|(run, step)| {
        // A run can be 2^32 blocks long, which a 32-bit `usize` does not hold.
        let length = usize::try_from(run.get(runs).length).unwrap_or(usize::MAX);
        (run.get(runs).logical + step.index(length) as u64) as u32
    });
    inside.chain(edges(runs, 12)).chain(edges(runs, 5).into_iter().rev()).collect()
}

/// Returns a quick, fixed-seed configuration. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` override it.
fn config() -> ProptestConfig {
    let asked = ProptestConfig::default();
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { asked.cases } else { 64 };
    let rng_seed =
        if asked.rng_seed == RngSeed::Random { RngSeed::Fixed(4) } else { asked.rng_seed };
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..asked }
}

#[test]
fn an_indirect_run_may_be_longer_than_any_extent() {
    let mut map = model::indirect::IndirectMap::new(4096);
    (5..70_005).for_each(|logical| map.set(logical, 9000 + logical));
    let runs = with_holes(&[Span::written(5, 9005, 70_000)], LOGICAL_END);
    assert_gives(map.root(), map.source(), &runs, &edges(&runs, 3));
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_kind_of_tree_query_agrees_with_the_model(
        built in trees(0), picks in any::<[(Index, Index); 10]>(),
    ) {
        let runs = runs_of(&built);
        assert_gives(built.verified_root(), built.source(), &runs, &probes(&runs, &picks));
    }

    #[test]
    fn node_walk_and_lookup_path_match_the_built_tree(
        built in trees(0), pick in any::<(Index, Index)>(),
    ) {
        let describe = |node: Result<ext4_extents::NodeInfo, _>| {
            let node = node.unwrap();
            let stored = node.block().map(|block| get::<4>(&built.blocks[&block], 12 + 12 * usize::from(node.capacity())) as u32);
            assert_eq!(node.checksum(), stored);
            model::builder::BuiltNode { block: node.block(), depth: node.depth(), logical: node.logical_range(), entries: node.entry_count(), capacity: node.capacity() }
        };
        prop_assert_eq!(&built.tree().nodes().map(describe).collect::<Vec<_>>(), &built.nodes);

        let block = probes(&runs_of(&built), &[pick])[0];
        let on_path: Vec<_> = built.nodes.iter().filter(|node| node.logical.contains(&block.into())).cloned().collect();
        prop_assert_eq!(built.tree().lookup_path(block).map(describe).collect::<Vec<_>>(), on_path);
        #[cfg(feature = "alloc")]
        prop_assert_eq!(built.tree().check().filter(|finding| matches!(finding, ext4_extents::Finding::Note(_))).count(), built.notes);
    }

    #[test]
    fn node_views_expose_the_entries_of_the_built_tree(built in trees(0)) {
        let root = built.verified_root();
        let (mut pending, mut extents) = (vec![Node::root(&built.root, root.geometry()).unwrap()], Vec::new());
        for expected in &built.nodes {
            let node = pending.pop().unwrap();
            prop_assert_eq!((node.header().depth(), node.header().entry_count()), (expected.depth, expected.entries));
            prop_assert_eq!(node.tail().is_some(), expected.block.is_some());
            if let Entries::Leaf(leaves) = node.entries() {
                extents.extend(leaves.iter().map(|leaf| (u64::from(leaf.logical()), u64::from(leaf.length()))));
            }
            let children: Vec<Place> = (0..).map_while(|index| node.child(index)).collect();
            for place in children.into_iter().rev() {
                let built_node = built.nodes.iter().find(|node| node.block == Some(place.block())).unwrap();
                prop_assert_eq!((place.depth(), place.logical_range()), (built_node.depth, built_node.logical.clone()));
                pending.push(Node::new(&built.blocks[&place.block()], place, root.geometry(), root.checksums()).unwrap());
            }
        }
        prop_assert_eq!(extents, built.extents.iter().map(|extent| (extent.logical, extent.length)).collect::<Vec<_>>());
    }

    #[test]
    fn each_node_is_read_once_and_a_lookup_reads_one_node_per_level(built in trees(0)) {
        let source = Watched::new(built.source());
        let (tree, size) = (Tree::new(built.verified_root(), &source), built.shape.block_size);
        let every_node: Vec<_> = built.nodes.iter().filter_map(|node| Some((node.block? * size as u64, size))).collect();
        for walk in [|tree: &Tree<_>| tree.runs().count(), |tree: &Tree<_>| tree.extents().count(), |tree: &Tree<_>| tree.nodes().count()] {
            walk(&tree);
            prop_assert_eq!(&source.take_reads(), &every_node);
        }
        let forward = edges(&runs_of(&built), usize::MAX);
        let forward = &forward[..forward.len() - 2];
        let mut cursor = tree.cursor();
        prop_assert!(forward.iter().all(|&block| cursor.lookup(block).is_ok()));
        prop_assert_eq!(&source.take_reads(), &every_node);
        let mut walker = ext4_extents::CursorWalker::new(tree.root(), 0).unwrap();
        prop_assert!(forward.iter().all(|&block| seek_by_hand(&mut walker, tree.root(), &source, block).is_ok()));
        prop_assert_eq!(&source.take_reads(), &every_node);

        for block in edges(&built.extents, 10) {
            tree.lookup(block).unwrap();
            prop_assert_eq!(source.take_reads().len(), usize::from(built.nodes[0].depth));
        }
        // A range query reads only the nodes that overlap the range.
        for node in built.nodes.iter().rev().take(4) {
            tree.runs_in(node.logical.clone()).count();
            let reached = built.nodes[1..].iter().filter(|other| other.logical.start < node.logical.end && node.logical.start < other.logical.end);
            prop_assert_eq!(source.take_reads().len(), reached.count());
        }
    }

    #[test]
    fn any_flipped_bit_in_a_node_is_caught_and_loses_only_its_subtree(
        mut built in trees(1), (victim, bit) in any::<(Index, Index)>(),
    ) {
        let (node, runs) = (victim.get(&built.nodes[1..]).clone(), runs_of(&built));
        let bit = bit.index(8 * (12 + 12 * usize::from(node.capacity) + 4));
        built.blocks.get_mut(&node.block.unwrap()).unwrap()[bit / 8] ^= 1 << (bit % 8);

        let Some(Err(Error::Damaged(damage))) = built.tree().runs().last() else { panic!("bit {bit} was missed") };
        prop_assert_eq!((damage.block(), damage.lost_range()), (node.block, Some(node.logical.clone())));
        let (salvaged, lost) = assert_consistent(built.verified_root(), built.source(), &[]);
        prop_assert_eq!(lost, [Span::hole(node.logical.start, node.logical.end)]);
        prop_assert_eq!(salvaged, [within(&runs, 0, node.logical.start), within(&runs, node.logical.end, LOGICAL_END)].concat());
        if bit / 8 >= 12 + 12 * usize::from(node.entries) {
            prop_assert_eq!(spans(built.tree().ignoring_checksums().runs()), runs);
        }
    }

    #[test]
    fn wrong_uuid_inode_number_or_generation_fails_the_node_checksum(
        built in trees(1), bit in 0..192_usize,
    ) {
        let mut identity = [&UUID[..], &INODE.to_le_bytes(), &GENERATION.to_le_bytes()].concat();
        identity[bit / 8] ^= 1 << (bit % 8);
        let seed = FsSeed::from_uuid(identity[..16].try_into().unwrap()).for_inode(get::<4>(&identity, 16) as u32, get::<4>(&identity, 20) as u32);
        let tree = Tree::new(Root::new(&built.root, built.geometry(), Checksums::Verify(seed)), built.source());
        let result = tree.lookup(built.nodes[1].logical.start as u32);
        let is_caught = matches!(&result, Err(Error::Damaged(damage)) if matches!(damage.fault(), Fault::Checksum { .. }));
        prop_assert!(is_caught, "{result:?}");
    }

    #[test]
    fn every_kind_of_query_on_a_mutated_tree_agrees_with_the_model(
        mut built in trees(0),
        edits in prop::collection::vec((any::<(Index, Index)>(), prop_oneof![any::<u16>(), 0..3_u16, Just(u16::MAX)]), 1..4),
        reseals in prop::bool::weighted(0.85),
        picks in any::<[(Index, Index); 6]>(),
    ) {
        for ((victim, field), step) in edits {
            let node = victim.get(&built.nodes).clone();
            let bytes = node.block.map_or(&mut built.root[..], |block| built.blocks.get_mut(&block).unwrap());
            let offset = 2 * field.index(6 + 6 * usize::from(node.entries));
            put::<2>(bytes, offset, get::<2>(bytes, offset) + u64::from(step));
            if reseals && node.block.is_some() {
                model::crc::seal_node(bytes, built.shape.seed);
            }
        }
        let found = assert_consistent(built.verified_root(), built.source(), &probes(&runs_of(&built), &picks));
        prop_assert_eq!(found, built.salvage());
    }

    #[test]
    fn indirect_maps_agree_with_the_model(
        log_size in 0..7_u32,
        ranges in prop::collection::vec((0..5_usize, -3..3_i64, 1..6_u64, 0..3_u64), 0..12),
        picks in any::<[(Index, Index); 10]>(),
    ) {
        let mut map = model::indirect::IndirectMap::new(1024_u64 << log_size);
        let edges = map.edges();
        let mut blocks = std::collections::BTreeMap::new();
        for (edge, shift, length, place) in ranges {
            let first = edges[edge].saturating_add_signed(shift);
            blocks.extend((first..first + length).filter(|&block| block < edges[4]).map(|block| (block, 10_000 + place * 50 + (block + 3 - edges[edge]))));
        }
        blocks.iter().for_each(|(&logical, &physical)| map.set(logical, physical));
        let runs = with_holes(&model::joined(blocks.into_iter().map(|(logical, physical)| Span::written(logical, physical, 1))), LOGICAL_END);
        assert_gives(map.root(), map.source(), &runs, &probes(&runs, &picks));
        let nodes: Vec<_> = Tree::new(map.root(), map.source()).nodes().filter_map(|node| node.unwrap().block()).collect();
        prop_assert_eq!(nodes, map.blocks.keys().copied().collect::<Vec<_>>());
    }
}

fn attribute_entries() -> impl Strategy<Value = Vec<(u8, Vec<u8>, Option<Vec<u8>>)>> {
    let tag = select(vec![1_u8, 2, 4, 8, 16, 32]);
    let acl = prop::collection::vec((tag, any::<[u8; 6]>()), 0..8).prop_map(|entries| {
        let stored = entries.into_iter().flat_map(|(tag, rest)| {
            [tag, 0].into_iter().chain(rest).take(if tag == 2 || tag == 8 { 8 } else { 4 })
        });
        Some([1, 0, 0, 0].into_iter().chain(stored).collect())
    });
    let name = prop::collection::vec(1..=255_u8, 1..20);
    let value = prop::option::weighted(0.8, prop::collection::vec(any::<u8>(), 0..60));
    let entry = prop_oneof![3 => (0..12_u8, name, value), 1 => (2..4_u8, Just(vec![]), acl)];
    prop::collection::vec(entry, 0..12)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn xattrs_agree_with_the_model_before_and_after_corruption(
        lists in [attribute_entries(), attribute_entries()],
        changes in prop::collection::vec((0..2_usize, 0..200_usize, any::<u8>()), 6),
    ) {
        use model::attributes::{Entry, assert_agrees, pack};

        let mut rooms = [0, 1].map(|which| {
            let entries = lists[which].iter().cloned();
            let entries = entries.map(|(name_index, name, value)| Entry { name_index, name, value });
            pack(&Vec::from_iter(entries), which)
        });
        assert_agrees(&rooms);
        for (which, at, byte) in changes {
            let room = &mut rooms[which];
            let at = at % room.len();
            room[at] = byte;
            assert_agrees(&rooms);
        }
    }
}
