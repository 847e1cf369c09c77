//! Recovery from the journal and from the stale entries in a deleted inode's `i_block` (slack), and the
//! block conflicts of the resulting candidates.

use ext4_extents::deleted::{Claimant, Evidence, Search};
use ext4_extents::{Error, Filesystem, RequestError};

use super::{LARGE, assert_bytes, extents, load, search, wipe_inode_tables, with_map_of};
use crate::model::agreement::spans;
use crate::model::journal::{Entry, Journal, Layout, attach};
use crate::model::sources::{Injected, Watched};
use crate::model::{Span, State, get, put, with_holes};
use crate::support::damage;

#[test]
fn journal_recovers_every_deleted_file_whole_with_its_size_and_name() {
    for name in ["journal", "bigalloc-inline", "data-journal", "ext3"] {
        let (fixture, image) = load(name);
        let found = search(&image, true);
        let gone = fixture.paths.keys().filter_map(|path| path.strip_prefix(b"/gone/"));
        assert_eq!(found.len(), gone.clone().count(), "{name}");
        for file in gone {
            let path = format!("/gone/{}", file.escape_ascii());
            let (candidate, answer) = (with_map_of(&found, &fixture, &path), fixture.file(&path));
            let number = fixture.number(&path);
            let generation = get::<4>(&image.bytes[image.inode(number)], 0x64) as u32;
            assert_eq!(
                (candidate.inode(), candidate.generation()),
                (Some(number), Some(generation))
            );
            assert_eq!((candidate.size(), candidate.name()), (Some(answer.size), Some(file)));
            assert!(candidate.is_whole() && candidate.evidence() == Evidence::Journal);
            assert!(candidate.conflicts().is_empty() && !candidate.is_still_allocated());
            assert_bytes(candidate, &&image.bytes[..], &fixture, &path);
            if !candidate.is_inline() {
                let runs = spans(candidate.runs().map(Ok::<_, Error>));
                let expected = with_holes(&answer.extents, answer.size.div_ceil(1024));
                assert_eq!(crate::model::joined(runs), expected);
            }
        }
    }
}

#[test]
fn data_that_exists_only_in_the_journal_is_read_from_the_journal() {
    let (fixture, mut image) = load("data-journal");
    let State::Written(block) = fixture.file("/gone/small").extents[0].state else { panic!() };
    let home = image.block(block);
    image.bytes[home].fill(0xAA);
    let found = search(&image, false);
    let small = with_map_of(&found, &fixture, "/gone/small");
    assert_bytes(small, &&image.bytes[..], &fixture, "/gone/small");
    assert!(small.superseded().iter().any(|blocks| blocks.contains(&block)));
}

#[test]
fn journal_is_found_without_its_inode_and_recovers_live_files_too() {
    for name in ["journal", "ext3"] {
        let (fixture, mut image) = load(name);
        wipe_inode_tables(&mut image);
        let found = search(&image, true);
        let [live, gone] = ["/live", "/gone/five"].map(|path| with_map_of(&found, &fixture, path));
        assert!(live.is_whole() && live.is_still_allocated() && live.conflicts().is_empty());
        assert!(gone.is_whole() && !gone.is_still_allocated());
        assert!(found.iter().all(|candidate| candidate.is_whole()));
    }
}

#[test]
fn inode_slack_recovers_files_whose_trees_had_nodes() {
    for name in ["no-journal", "no-checksums"] {
        let (fixture, image) = load(name);
        let found = search(&image, false);
        assert_eq!(found.len(), LARGE.len());
        for path in LARGE.map(|file| format!("/gone/{file}")) {
            let candidate = with_map_of(&found, &fixture, &path);
            assert_eq!(candidate.inode(), Some(fixture.number(&path)));
            assert_eq!((candidate.evidence(), candidate.size()), (Evidence::Slack, None));
            assert!(!candidate.is_whole() && candidate.lost_ranges().is_empty());
            assert_bytes(candidate, &&image.bytes[..], &fixture, &path);
        }
    }
}

#[test]
fn an_overwritten_leaf_is_a_lost_range_and_not_a_hole() {
    for (path, node, lost) in [
        ("/gone/leaves", 0, 0..168),
        ("/gone/leaves", 1, 168..336),
        ("/gone/leaves", 2, 336..1 << 32),
        ("/gone/deep", 2, 168..336),
    ] {
        let (fixture, mut image) = load("no-journal");
        let block = image.block(fixture.file(path).nodes[node]);
        image.bytes[block][500] ^= 1;
        let found = search(&image, false);
        let candidate = found.iter().find(|found| found.inode() == Some(fixture.number(path)));
        let candidate = candidate.unwrap();
        assert_eq!(candidate.lost_ranges(), std::slice::from_ref(&lost));
        let kept = fixture.file(path).extents.iter().filter(|run| !lost.contains(&run.logical));
        assert_eq!(extents(candidate), kept.copied().collect::<Vec<_>>());
        assert!(
            candidate.runs().all(|run| run.end() <= lost.start || lost.end <= run.logical().into())
        );
        if lost.end < 1 << 32 {
            let read = candidate.read_at(&&image.bytes[..], lost.start * 1024, &mut [0; 9]);
            assert_eq!(damage(read).lost_range(), Some(lost));
        }
    }
}

#[test]
fn deleted_inode_with_an_intact_extent_root_keeps_its_size() {
    let (fixture, mut image) = load("no-journal");
    let number = fixture.number("/live");
    let bitmap = image.inode_bitmap(0);
    image.bytes[bitmap][(number as usize - 1) / 8] &= !(1 << ((number - 1) % 8));
    image.edit_descriptor(0, |_| ());
    image.edit_inode(number, |inode| put::<2>(inode, 0x1A, 0));
    let found = search(&image, false);
    let candidate = with_map_of(&found, &fixture, "/live");
    assert_eq!(candidate.size(), Some(fixture.file("/live").size));
    assert!(candidate.conflicts().iter().all(|conflict| conflict.claimant() == Claimant::Unknown));
    assert_eq!(candidate.conflicts().iter().flat_map(|conflict| conflict.blocks()).count(), 9);
}

fn blocks(extents: &[Span]) -> Vec<u64> {
    let blocks = |run: &Span| match run.state {
        State::Written(at) | State::Unwritten(at) => at..at + run.length,
        State::Hole => 0..0,
    };
    extents.iter().flat_map(blocks).collect()
}

#[test]
fn blocks_reused_by_live_files_are_conflicts() {
    let (_, image) = load("reused");
    let (fs, found) = (Filesystem::open(&image.bytes[..]).unwrap(), search(&image, true));
    let mut total = 0;
    for later in ["/later-0", "/later-1"].map(|path| fs.file(path).unwrap()) {
        let taken = blocks(&spans(later.runs().unwrap()));
        let is_later =
            |claimant| matches!(claimant, Claimant::Live { inode, .. } if inode == later.number());
        for candidate in &found {
            let mut expected = blocks(&extents(candidate));
            expected.retain(|block| taken.contains(block));
            expected.sort_unstable();
            let conflicts = candidate.conflicts().iter().filter(|it| is_later(it.claimant()));
            assert_eq!(conflicts.flat_map(|it| it.blocks()).collect::<Vec<_>>(), expected);
            total += expected.len();
        }
    }
    assert!(found.len() == 7 && total > 30, "{total} blocks in {found:#?}");
}

#[test]
fn candidates_that_share_a_block_conflict_with_each_other() {
    let (fixture, mut image) = load("no-journal");
    let shared = blocks(&fixture.file("/gone/deep").extents)[5];
    let (five, leaf) = (fixture.number("/gone/five"), fixture.file("/gone/five").nodes[0]);
    image.edit_node(five, Some(leaf), |leaf| put::<4>(leaf, 12 + 8, shared));
    let found = search(&image, false);
    let [a, b] = [five, fixture.number("/gone/deep")]
        .map(|number| found.iter().position(|found| found.inode() == Some(number)).unwrap());
    for (own, index) in [(a, b), (b, a)] {
        let [conflict] = found[own].conflicts() else { panic!("{:?}", found[own].conflicts()) };
        assert_eq!(conflict.blocks(), shared..shared + 1);
        assert!(
            matches!(conflict.claimant(), Claimant::Candidate { index: at, .. } if at == index)
        );
    }
}

/// The external journal holds the inode of `/gone/leaves` as it was before the file was deleted.
#[test]
fn inode_in_an_external_journal_is_trusted_only_if_committed_and_i_blocks_matches() {
    let (fixture, mut image) = load("no-journal");
    image.edit_superblock(|superblock| attach(superblock, false));
    let (number, answer) = (fixture.number("/gone/leaves"), fixture.file("/gone/leaves"));
    let fs = Filesystem::open(&image.bytes[..]).unwrap();
    let without = Search::new(&fs).run().unwrap();
    assert!(matches!(without.errors(), [Error::Request(RequestError::JournalNeeded { .. })]));

    for (block_count, is_committed, evidence, size) in [
        (203, true, Evidence::Journal, Some(answer.size)),
        (204, true, Evidence::Slack, Some(answer.size)),
        (203, false, Evidence::Slack, None),
    ] {
        let mut before = image.clone();
        before.edit_inode(number, |inode| {
            put::<4>(inode, 0x04, answer.size);
            put::<2>(inode, 0x1A, 1);
            put::<4>(inode, 0x1C, 2 * block_count);
            put::<2>(inode, 0x2A, 3);
            put::<2>(inode, 0x2E, 1);
        });
        let home = before.inode(number).start as u64 / 1024;
        let mut journal =
            Journal::new(Layout { start: 1023, sequence: u32::MAX, ..Layout::plain(3) });
        let [old, new] = [&before, &image]
            .map(|state| [Entry::Copies(vec![(home, state.bytes[state.block(home)].to_vec())])]);
        let written = journal.commit(&old);
        journal.commit(&new);
        let reused = blocks(&answer.extents)[9];
        journal.commit(&[Entry::Copies(vec![(reused, vec![0; 1024])])]);
        if !is_committed {
            journal.flip(written.commit, 17);
        }
        let found = Search::new(&fs).with_external_journal(&journal.source()).run().unwrap();
        let candidate = with_map_of(found.candidates(), &fixture, "/gone/leaves");
        assert_eq!((candidate.evidence(), candidate.size()), (evidence, size));
        let conflicts: Vec<_> =
            candidate.conflicts().iter().map(|it| (it.blocks(), it.claimant())).collect();
        assert_eq!(conflicts, [(reused..reused + 1, Claimant::Journal)]);
    }
}

#[test]
fn failed_read_fails_the_search_or_leaves_its_result_unchanged() {
    let (_, image) = load("bigalloc-inline");
    let run = |source: &Watched<&[u8]>| {
        Search::new(&Filesystem::open(source)?).run().map(|found| format!("{found:?}"))
    };
    let reliable = Watched::new(&image.bytes[..]);
    let expected = run(&reliable).unwrap();
    for read in 0..reliable.take_reads().len() {
        let result = run(&Watched::failing_at(&image.bytes[..], read));
        match result {
            Err(Error::Source { source, .. }) => assert_eq!(source, Injected(read)),
            other => assert_eq!(other.as_ref(), Ok(&expected)),
        }
    }
}

#[test]
fn data_block_overlapping_another_candidates_node_is_a_conflict_only_for_the_data() {
    let (fixture, mut image) = load("no-journal");
    let node = fixture.file("/gone/deep").nodes[1];
    let (five, leaf) = (fixture.number("/gone/five"), fixture.file("/gone/five").nodes[0]);
    image.edit_node(five, Some(leaf), |leaf| put::<4>(leaf, 12 + 8, node));
    let found = search(&image, false);
    let conflicts = found
        .iter()
        .flat_map(|found| found.conflicts().iter().map(|it| (found.inode(), it.blocks())));
    assert_eq!(conflicts.collect::<Vec<_>>(), [(Some(five), node..node + 1)]);
}
