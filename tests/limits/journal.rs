//! A replay ends within one lap, with memory in proportion to the log.

use ext4_extents::Filesystem;
use ext4_extents::journal::Replay;

use crate::measure;
use crate::model::journal::{Entry, FIRST, Journal, Layout};
use crate::model::sources::Watched;

/// The transactions replayed, the reads of the journal, and the most memory held.
fn replay(journal: &Journal) -> (u32, usize, isize) {
    let fs = journal.layout.filesystem(1 << 34);
    let device = Watched::new(journal.layout.source(&fs));
    let log = Watched::limited_to(journal.source(), journal.layout.end as usize + 2);
    let replay = Replay::new(Filesystem::open(&device).unwrap()).with_external_journal(&log);
    let (fs, usage) = measure(|| replay.run().unwrap());
    (fs.source().report().transactions(), log.take_reads().len(), usage.peak)
}

#[test]
fn a_transaction_that_circles_the_ring_ends_after_one_lap() {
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
fn memory_goes_with_the_number_of_copies_and_not_with_their_size_or_spread() {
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
