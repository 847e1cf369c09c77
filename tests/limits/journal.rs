//! Journal replay ends after at most one pass around the log, and uses memory in proportion to it.

use ext4_extents::Filesystem;
use ext4_extents::journal::Replay;

use crate::model::builder::{Shape, build};
use crate::model::fast_commit::Session;
use crate::model::image::Image;
use crate::model::journal::{Entry, FIRST, Journal, Layout};
use crate::model::sources::Watched;
use crate::model::{Span, put};
use crate::{DEMO, measure};

/// Replays `journal`. Returns the number of transactions, the number of journal reads, and the peak
/// memory.
fn replay(journal: &Journal) -> (u32, usize, isize) {
    let fs = journal.layout.filesystem(1 << 34);
    let device = Watched::new(journal.layout.source(&fs));
    let log = Watched::limited_to(journal.source(), journal.layout.end as usize + 2);
    let replay = Replay::new(Filesystem::open(&device).unwrap()).with_external_journal(&log);
    let (fs, usage) = measure(|| replay.run().unwrap());
    (fs.source().report().transactions(), log.take_reads().len(), usage.peak)
}

#[test]
fn transaction_that_never_commits_ends_after_one_pass_around_the_log() {
    for entry in [Entry::Revokes((0..126).collect()), Entry::Copies(vec![(9, vec![1; 1024])])] {
        let mut journal = Journal::new(Layout { end: FIRST + 1024, ..Layout::plain(0) });
        let written = journal.commit(&vec![entry; 1024]);
        let first = journal.blocks[&written.records[1]].clone();
        journal.blocks.insert(written.commit, first);
        let (transactions, reads, peak) = replay(&journal);
        assert!(transactions == 0 && reads >= 512, "{reads} reads");
        assert!(peak < 4 * 1024 * 1024, "{peak} bytes for a log of 1 MiB");
    }
}

#[test]
fn replay_memory_depends_only_on_the_number_of_journalled_blocks() {
    for transactions in [40, 400] {
        let mut journal = Journal::new(Layout { end: 1 << 15, ..Layout::plain(0) });
        for transaction in 0..transactions {
            let home = |index: u64| 9 + (transaction * 50 + index) * 800_000;
            journal.commit(&[Entry::Copies((0..50).map(|at| (home(at), vec![1; 1024])).collect())]);
        }
        let (replayed, reads, peak) = replay(&journal);
        assert_eq!(u64::from(replayed), transactions);
        assert!(reads as u64 <= 2 * transactions + 3, "copies without checksums need no read");
        assert!(peak as u64 <= 160 * 50 * transactions, "{peak}");
    }
}

/// Replays the fast commits of `session`. Returns the number of filesystem reads and the peak memory.
fn apply(image: &Image, session: &Session) -> (usize, isize) {
    let (blocks, journal) = session.crash(image);
    let (device, log) =
        (Watched::new(journal.layout.source(&blocks)), Watched::new(journal.source()));
    let replay = Replay::new(Filesystem::open(&device).unwrap()).with_external_journal(&log);
    let (_, usage) = measure(|| replay.run().unwrap());
    (device.take_reads().len(), usage.peak)
}

#[test]
fn fast_commits_cost_in_proportion_to_their_records() {
    let image = Image::new(DEMO.to_vec());
    let [(few_reads, few_bytes), (many_reads, many_bytes)] = [1000, 10_000].map(|count| {
        let mut session = Session::new(&image);
        for at in 0..count {
            let name = at.to_string();
            session.link(2, name.as_bytes(), 12);
            session.unlink(2, name.as_bytes());
            session.assign(12, Span::hole(1000 + 2 * at, 1001 + 2 * at));
        }
        apply(&image, &session)
    });
    assert!(many_reads == few_reads && many_bytes < 12 * few_bytes, "{many_bytes}, {few_bytes}");
}

#[test]
fn a_fast_commit_reads_only_one_path_of_a_large_tree() {
    let mut image = Image::new(DEMO.to_vec());
    let mut session = Session::new(&image);
    let extents: Vec<_> = (0..200_000).map(|tooth| Span::written(2 * tooth, 39, 1)).collect();
    let seed = image.inode_seed(12).unwrap();
    let built = build(&extents, Shape { first_node_block: 1000, seed, ..Shape::plain(1024) });
    image.bytes.resize(4 << 20, 0);
    image.edit_superblock(|superblock| put::<4>(superblock, 4, 4 << 10));
    image.edit_node(12, None, |root| root.copy_from_slice(&built.root));
    for (&block, bytes) in &built.blocks {
        image.edit_node(12, Some(block), |node| node.copy_from_slice(bytes));
    }
    session.assign(12, Span::hole(5000, 300_000));
    let (reads, peak) = apply(&image, &session);
    assert!(reads < 30 && peak < 100_000, "{reads} reads, {peak} bytes");
}
