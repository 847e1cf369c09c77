//! Images in which Linux has reused the blocks of deleted files. Each data block is labelled with its
//! inode number, generation and logical block, so a test can tell whether a verdict is right.

use ext4_extents::deleted::{Candidate, Claimant, Evidence, Search, Verdict};
use ext4_extents::{Error, Filesystem, RunKind, Structure, journal};

use super::{load, search, wipe_inode_tables, with_map_of};
use crate::model::image::Image;
use crate::model::journal::{Entry, Journal, Layout, attach};
use crate::model::{State, get, put};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

fn image(name: &str) -> Image {
    Fixture::without_answers(&format!("deleted/{name}")).image()
}

/// Returns the candidate's logical blocks whose label shows that they hold some other data.
fn foreign_blocks(candidate: &Candidate, image: &Image) -> Vec<u64> {
    let fs = journal::open(&image.bytes[..]).unwrap();
    let written = candidate.runs().filter(|run| matches!(run.kind(), RunKind::Written { .. }));
    let is_foreign = |&block: &u64| {
        let mut label = [0; 12];
        candidate.read_at(fs.source(), block * 1024, &mut label).unwrap() > 0
            && [0, 4, 8].map(|at| Some(get::<4>(&label, at) as u32))
                != [candidate.inode(), candidate.generation(), Some(block as u32)]
    };
    written.flat_map(|run| run.logical().into()..run.end()).filter(is_foreign).collect()
}

fn flagged_blocks(candidate: &Candidate) -> Vec<u64> {
    let mut blocks: Vec<_> =
        candidate.conflicts().iter().flat_map(|at| at.logical_range()).collect();
    blocks.sort_unstable();
    blocks
}

fn named<'a>(found: &'a [Candidate], name: &str) -> &'a Candidate {
    found.iter().find(|found| found.name() == Some(name.as_bytes())).expect(name)
}

#[test]
fn after_churn_every_reused_block_is_flagged_and_most_unharmed_files_are_intact() {
    for name in ["churn-ordered", "churn-writeback", "churn-journal", "churn-mixed"] {
        let (image, mut right, mut intact, mut wrong) = (image(name), 0, 0, 0);
        for candidate in search(&image, true).iter().filter(|found| found.is_whole()) {
            let (foreign, flagged) = (foreign_blocks(candidate, &image), flagged_blocks(candidate));
            assert!(foreign.iter().all(|block| flagged.contains(block)), "{name}: {candidate:?}");
            assert!(candidate.verdict() != Verdict::Intact || foreign.is_empty());
            *if foreign.is_empty() { &mut right } else { &mut wrong } += 1;
            intact += u32::from(candidate.verdict() == Verdict::Intact);
        }
        assert!(
            wrong > 0 && intact > 5 && 10 * intact >= 7 * right,
            "{name}: {intact}, {right}, {wrong}"
        );
    }
}

#[test]
fn data_journalled_by_a_blocks_earlier_owner_is_not_attributed_to_the_file() {
    let image = image("mode-change");
    let found = search(&image, true);
    let file = named(&found, "f");
    assert_eq!(
        (file.verdict(), file.size(), file.superseded()),
        (Verdict::Intact, Some(8192), &[][..])
    );
    assert_eq!(foreign_blocks(file, &image), []);
}

#[test]
fn without_checksums_a_leaf_reused_by_a_later_file_is_not_misattributed() {
    let image = image("leaf-taken");
    let [only] = &search(&image, true)[..] else { panic!("{:#?}", search(&image, true)) };
    assert_eq!((only.inode(), only.verdict()), (Some(13), Verdict::Intact));
    assert_eq!(foreign_blocks(only, &image), []);
}

#[test]
fn block_reuse_seen_in_the_journal_is_a_conflict_for_a_slack_candidate() {
    let image = image("directory-between");
    let [file] = &search(&image, true)[..] else { panic!("{:#?}", search(&image, true)) };
    assert_eq!((file.evidence(), file.verdict()), (Evidence::Slack, Verdict::Partial));
    let [conflict] = file.conflicts() else { panic!("{:?}", file.conflicts()) };
    assert_eq!((conflict.claimant(), conflict.logical_range()), (Claimant::Journal, 0..1));
}

#[test]
fn a_file_that_was_deleted_while_open_is_intact() {
    for name in ["orphan-chain", "orphan-file", "orphan-indirect"] {
        let image = image(name);
        let fs = journal::open(&image.bytes[..]).unwrap();
        let found = Search::new(&fs).carving().run().unwrap();
        let [file] = found.candidates() else { panic!("{found:#?}") };
        assert_eq!((file.evidence(), file.verdict()), (Evidence::Orphan, Verdict::Intact));
        assert_eq!((file.size(), file.name()), (Some(15 * 1024), Some(&b"open"[..])));
        assert_eq!((foreign_blocks(file, &image), file.runs().count()), (vec![], 15));
        let listing = Scratch::holding(&image.bytes).run("deleted", &[]).succeeded().out;
        assert!(listing.contains(" from orphan\n#   verdict: intact\n"), "{listing}");
    }
}

fn verdicts(image: &Image) -> Vec<(u32, Verdict)> {
    let found = search(image, true);
    let mut verdicts =
        Vec::from_iter(found.iter().filter_map(|at| Some((at.inode()?, at.verdict()))));
    verdicts.sort_unstable();
    verdicts
}

#[test]
fn verdicts_stay_right_when_the_journal_was_bypassed_or_has_wrapped() {
    use Verdict::{Intact, Overwritten, Partial, Unjudged};
    assert_eq!(verdicts(&image("debugfs-between")), [(13, Partial), (14, Intact)]);
    assert_eq!(verdicts(&image("noload"))[0], (13, Overwritten));
    assert_eq!(verdicts(&image("lapped")), [(13, Unjudged)]);
}

#[test]
fn journal_corruption_affects_only_the_verdicts_that_depend_on_it() {
    let mut logged = image("only-logged");
    assert_eq!(verdicts(&logged), [(13, Verdict::Intact)]);
    let is_fourth =
        |block: &&mut [u8]| (get::<4>(block, 0), get::<4>(block, 8), block[12]) == (13, 3, b'.');
    logged.bytes.chunks_mut(1024).find(is_fourth).unwrap()[500] ^= 1;
    let file = &search(&logged, false)[0];
    assert_eq!((file.verdict(), flagged_blocks(file)), (Verdict::Unjudged, vec![3]));
    assert_eq!(foreign_blocks(file, &logged), [3]);

    // The journal's sequence number jumps at each mount. Wipe the commit blocks after the last jump,
    // which are those of the last mount.
    let mut image = image("second-mount");
    assert_eq!(verdicts(&image), [(13, Verdict::Overwritten), (14, Verdict::Intact)]);
    let sequence = |block: &[u8]| (get::<4>(block, 8) as u32).swap_bytes();
    let is_commit = |block: &&mut [u8]| block.starts_with(&[0xC0, 0x3B, 0x39, 0x98, 0, 0, 0, 2]);
    let mut next = None;
    for commit in image.bytes.chunks_mut(1024).filter(is_commit).rev() {
        if next.replace(sequence(commit)).is_some_and(|next| next != sequence(commit) + 1) {
            break;
        }
        commit.fill(0);
    }
    assert_ne!(verdicts(&image)[0], (13, Verdict::Intact));
}

#[test]
fn orphan_is_not_intact_without_replay_or_with_an_incomplete_block_map() {
    let mut image = image("orphan-indirect");
    let replayed = journal::open(&image.bytes[..]).unwrap();
    let node = replayed.inode(12).unwrap().tree().unwrap().nodes().last().unwrap().unwrap();
    assert_eq!(verdicts(&image), [(12, Verdict::Unjudged)]);

    image.edit_superblock(|superblock| superblock[0x60] &= !4);
    assert_eq!(verdicts(&image), [(12, Verdict::Intact)]);
    let node = image.block(node.block().unwrap());
    image.bytes[node][4..].fill(0);
    assert_eq!(verdicts(&image), [(12, Verdict::Partial)]);
}

fn data_blocks(fixture: &Fixture, path: &str) -> Vec<u64> {
    let extents = fixture.file(path).extents.iter();
    extents
        .map(|run| if let State::Written(block) = run.state { block } else { panic!() })
        .collect()
}

#[test]
fn carved_file_whose_leaf_block_is_free_is_not_reported_as_still_allocated() {
    let (fixture, mut image) = load("no-checksums");
    let (bitmap, blocks) =
        (get::<4>(&image.bytes, 2048) as usize * 1024, data_blocks(&fixture, "/gone/five"));
    for bit in blocks.iter().map(|&block| block as usize - 1) {
        image.bytes[bitmap + bit / 8] |= 1 << (bit % 8);
    }
    image.edit_descriptor(0, |descriptor| put::<2>(descriptor, 0xC, get::<2>(descriptor, 0xC) - 5));
    wipe_inode_tables(&mut image);
    let found = search(&image, true);
    let five = with_map_of(&found, &fixture, "/gone/five");
    assert!(
        !five.is_still_allocated() && with_map_of(&found, &fixture, "/live").is_still_allocated()
    );
    assert_eq!(
        (five.verdict(), flagged_blocks(five)),
        (Verdict::Partial, vec![7, 20, 40, 300, 999])
    );
}

#[test]
fn corrupt_block_bitmap_is_reported_and_leaves_blocks_unchecked() {
    for (name, structure) in [
        ("journal", Structure::BlockBitmap { group: 0 }),
        ("ext3", Structure::Descriptor { group: 0 }),
    ] {
        let (fixture, mut image) = load(name);
        let (bitmap, live) =
            (image.block(get::<4>(&image.bytes, 2048)), image.inode(fixture.number("/live")));
        image.bytes[bitmap].fill(0);
        image.bytes[live].fill(0);
        // Clear the inode bitmap too, so that nothing shows that the live file's inode was wiped.
        if name == "ext3" {
            let inodes = image.inode_bitmap(0);
            image.bytes[inodes].fill(0);
        }
        let found = Search::new(&Filesystem::open(&image.bytes[..]).unwrap()).run().unwrap();
        assert!(
            matches!(found.errors(), [Error::Damaged(damage)] if damage.structure() == structure)
        );
        let five = with_map_of(found.candidates(), &fixture, "/gone/five");
        assert_eq!((five.verdict(), flagged_blocks(five).len()), (Verdict::Unjudged, 5));
        assert!(five.conflicts().iter().all(|conflict| conflict.claimant() == Claimant::Unchecked));
    }
}

#[test]
fn blocks_past_the_end_of_the_image_are_unchecked() {
    let (fixture, image) = load("journal");
    let last = data_blocks(&fixture, "/gone/deep").into_iter().max().unwrap();
    let fs = Filesystem::open(&image.bytes[..last as usize * 1024]).unwrap();
    let found = Search::new(&fs).run().unwrap();
    let deep = with_map_of(found.candidates(), &fixture, "/gone/deep");
    assert_eq!((deep.verdict(), deep.conflicts()[0].blocks()), (Verdict::Unjudged, last..last + 1));
}

/// Deletes `/live`, and puts its old inode and a newer version of its first block in an external
/// journal.
#[test]
fn external_journal_supplies_data_and_a_gap_in_it_leaves_other_blocks_unchecked() {
    let (fixture, before) = load("no-journal");
    let (number, first, mut image) =
        (fixture.number("/live"), data_blocks(&fixture, "/live")[0], before.clone());
    image.edit_inode(number, |inode| {
        [0x04, 0x1A, 0x2A, 0x2E].into_iter().for_each(|at| put::<2>(inode, at, 0))
    });
    let (inodes, blocks) =
        (image.inode_bitmap(0).start, get::<4>(&image.bytes, 2048) as usize * 1024);
    image.bytes[inodes + (number as usize - 1) / 8] &= !(1 << ((number - 1) % 8));
    for block in data_blocks(&fixture, "/live") {
        image.bytes[blocks + (block as usize - 1) / 8] &= !(1 << ((block - 1) % 8));
    }
    image.edit_superblock(|superblock| attach(superblock, false));
    let fs = Filesystem::open_ignoring_checksums(&image.bytes[..]).unwrap();

    let home = before.inode(number).start as u64 / 1024;
    let copy_of = |state: &Image, block| (block, state.bytes[state.block(block)].to_vec());
    let leaf = fixture.file("/live").nodes[0];
    for (has_gap, verdict, unchecked) in [(false, Verdict::Intact, 0), (true, Verdict::Unjudged, 8)]
    {
        let mut journal = Journal::new(Layout::plain(3));
        let logged = vec![copy_of(&before, home), copy_of(&before, leaf), (first, vec![7; 1024])];
        journal.commit(&[Entry::Copies(logged)]);
        let deletion = journal.commit(&[Entry::Copies(vec![copy_of(&image, home)])]);
        journal.commit(&[Entry::Revokes(vec![first])]);
        if has_gap {
            journal.flip(deletion.copies[0], 17);
        }
        let found = Search::new(&fs).with_external_journal(&journal.source()).run().unwrap();
        let (file, mut bytes) = (with_map_of(found.candidates(), &fixture, "/live"), [0; 1024]);
        file.read_at(fs.source(), 0, &mut bytes).unwrap();
        assert_eq!(
            (bytes, file.verdict(), flagged_blocks(file).len()),
            ([7; 1024], verdict, unchecked)
        );
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn file_deleted_by_debugfs_is_recovered_but_unjudged() {
    let (kill, rm) = ("kill_file f\nunlink f", "rm f");
    for (options, deletion) in
        [("-t ext2", rm), ("-t ext3", kill), ("", rm), ("-O ^metadata_csum", rm)]
    {
        let scratch = crate::support::e2fsprogs::made_with(options, "8M", "");
        let data = Vec::from_iter((0..100_000_u32).flat_map(u32::to_le_bytes));
        std::fs::write(scratch.0.join("large"), &data).unwrap();
        crate::support::e2fsprogs::debugfs(
            &scratch.0,
            "-wf",
            &format!("write large f\n{deletion}\n"),
        );
        let image = Image::new(std::fs::read(scratch.0.join("image")).unwrap());
        let [file] = &search(&image, true)[..] else {
            panic!("{options}: {:#?}", search(&image, true))
        };
        assert_eq!((file.inode(), file.verdict()), (Some(12), Verdict::Unjudged));
        let mut bytes = vec![0; file.size().unwrap() as usize];
        file.read_at(&&image.bytes[..], 0, &mut bytes).unwrap();
        assert!(bytes == data, "{options}");
    }
}
