//! Fuzzes the search for deleted files, on a patched image whose files are then deleted and whose
//! earlier blocks are in a journal. The search must end, and each candidate must be self-consistent.

#![no_main]

use ext4_extents::deleted::{Candidate, Search, Verdict};
use ext4_extents::{Filesystem, Geometry, RunKind};
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::image::Image;
use ext4_extents_fuzz::model::journal::{Entry, Journal, Layout, attach};
use ext4_extents_fuzz::model::put;
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::patch::{patched_image, read_limit};

// The input is a bit for each inode to delete, a byte of options, the first block to put in the
// journal, and then the patches.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let (deleted_mask, options, first_logged) =
        (input.number::<4>(), input.number::<1>(), input.number::<1>());
    let (base, _) = patched_image(&mut Input(&input.0[..input.0.len().min(1)]));
    let (bytes, _) = patched_image(&mut input);
    let (length, mut image) = (bytes.len(), Image::new(base));
    image.bytes[..length].copy_from_slice(&bytes);

    let mut journal = Journal::new(Layout::plain(options as u8 % 4));
    for first in [first_logged, first_logged + 30] {
        let copy = |home| (home, image.bytes[image.block(home)].to_vec());
        journal.commit(&[Entry::Copies((first..first + 30).map(copy).collect())]);
    }
    for number in (1..=32).filter(|number| deleted_mask >> (number - 1) & 1 == 1) {
        delete(&mut image, number);
    }
    let is_external = options & 16 == 0;
    if is_external {
        image.edit_superblock(|superblock| attach(superblock, false));
    }

    let bytes = &image.bytes[..length];
    let source = Watched::limited_to(bytes, 4 * read_limit(bytes));
    let log = Watched::limited_to(journal.source(), read_limit(bytes));
    let open = [Filesystem::open, Filesystem::open_ignoring_checksums][options as usize / 4 % 2];
    let found = match open(&source) {
        Ok(fs) if !is_external => Search::new(&fs).run(),
        Ok(fs) if options & 8 == 0 => Search::new(&fs).with_external_journal(&log).carving().run(),
        _ => Search::without_superblock(&source, Geometry::new(1024, 1 << 48).unwrap()).run(),
    };
    found.unwrap().candidates().iter().for_each(|candidate| assert_consistent(candidate, bytes));
});

/// Deletes inode `number` as Linux does, leaving the stale extent entries in `i_block`.
fn delete(image: &mut Image, number: u32) {
    let (group, index) = (
        (number as usize - 1) / image.inodes_per_group,
        (number as usize - 1) % image.inodes_per_group,
    );
    let bitmap = image.inode_bitmap(group);
    image.bytes[bitmap][index / 8] &= !(1 << (index % 8));
    image.edit_descriptor(group, |_| ());
    image.edit_inode(number, |inode| {
        put::<4>(inode, 0x04, 0);
        [0x1A, 0x2A, 0x2E].into_iter().for_each(|field| put::<2>(inode, field, 0));
    });
}

fn assert_consistent(candidate: &Candidate, image: &[u8]) {
    let runs = candidate.runs().map(|run| run.logical().into()..run.end());
    let mut parts: Vec<_> = runs.chain(candidate.lost_ranges().iter().cloned()).collect();
    parts.sort_by_key(|part| part.start);
    assert!(parts.iter().all(|part| !part.is_empty()));
    assert!(parts.windows(2).all(|pair| pair[0].end <= pair[1].start), "{candidate:?}");
    assert!(!candidate.is_whole() || candidate.lost_ranges().is_empty());
    assert!(candidate.is_whole() || candidate.verdict() >= Verdict::Partial);
    for conflict in candidate.conflicts().iter().take(20) {
        assert!(candidate.runs().any(|run| match run.kind() {
            RunKind::Written { physical } | RunKind::Unwritten { physical } => {
                (physical..physical + run.length()).contains(&conflict.blocks().start)
            }
            RunKind::Hole => false,
        }));
    }
    for offset in
        [0, candidate.byte_count() / 2, candidate.byte_count().saturating_sub(9), u64::MAX]
    {
        let _ = candidate.read_at(&image, offset, &mut [0; 3000]);
    }
}
