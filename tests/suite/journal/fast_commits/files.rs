//! The inodes and trees that fast commits change.

use ext4_extents::journal::Replay;
use ext4_extents::owners::{Claim, Owner, OwnerMap};
use ext4_extents::{Aligned, Cached, Fault, Filesystem, RunKind, Source, Storage, Window};

use super::{assert_agrees, assert_replays, replay, start};
use crate::model::fast_commit::{ADD_RANGE, DELETE_RANGE, INODE, LINK, UNLINK, record};
use crate::model::image::I_BLOCK;
use crate::model::journal::{Journal, Layout, attach};
use crate::model::sources::Sparse;
use crate::model::{Span, State, put};
use crate::support::damage;
use crate::support::fixture::Fixture;

#[test]
fn only_nodes_on_the_path_to_a_change_are_synthesized_and_marked_so() {
    let (fixture, image, mut session) = start("1k");
    let (deep, on_disk) = (fixture.number("/deep"), &fixture.file("/deep").nodes);
    session.write(deep, 1, State::Written);
    let directory = session.create(2, b"folder", true, 0).unwrap();
    let crashed = session.crash(&image);
    let fs = replay(&crashed).run().unwrap();
    assert_agrees(&fs, &session);

    // The first leaf was full, so replay splits it in two under a new index node.
    let nodes: Vec<_> =
        fs.inode(deep).unwrap().tree().unwrap().nodes().map(Result::unwrap).collect();
    let (synthesized, real): (Vec<&_>, Vec<_>) =
        nodes[1..].iter().partition(|node| node.is_made_up());
    assert!(
        synthesized
            .iter()
            .map(|node| (node.depth(), node.block(), node.checksum()))
            .eq([1, 0, 0].map(|depth| (depth, None, None)))
    );
    assert!(real.iter().map(|node| node.block().unwrap()).eq(on_disk[2..].iter().copied()));

    let RunKind::Written { physical } =
        fs.inode(directory).unwrap().tree().unwrap().lookup(0).unwrap().kind()
    else {
        panic!()
    };
    let map = OwnerMap::new(&fs);
    let claims: Vec<_> =
        map.claims_in(..).filter(|claim| matches!(claim.owner(), Owner::MadeUp { .. })).collect();
    assert_eq!(claims.iter().filter(|claim| claim.inode() == Some(deep)).count(), 3);
    assert!(
        claims
            .iter()
            .any(|claim| (claim.inode(), claim.blocks().start) == (Some(directory), physical))
    );
    assert!(claims.iter().all(|claim| fs.source().superseded(claim.blocks()).count() == 1));
}

#[test]
fn custom_source_wrapper_can_forward_is_synthesized() {
    struct Wrapper<S>(S);
    impl<S: Source> Source for Wrapper<S> {
        type Bytes = S::Bytes;
        type Error = S::Error;

        fn fetch(&self, offset: u64, length: usize) -> Result<S::Bytes, S::Error> {
            self.0.fetch(offset, length)
        }

        fn is_synthesized(&self, offset: u64) -> bool {
            self.0.is_synthesized(offset)
        }
    }

    let (fixture, image, mut session) = start("1k");
    let (deep, on_disk) = (fixture.number("/deep"), &fixture.file("/deep").nodes);
    session.write(deep, 1, State::Written);
    let crashed = session.crash(&image);
    let replayed = replay(&crashed).run().unwrap().into_source();
    // Each of the crate's own `Source` wrappers must forward `is_synthesized` too.
    let wrapped = Cached::new(Window::new(Aligned::new(Wrapper(&replayed), 512), ..), 1 << 20);
    let fs = Replay::new(Filesystem::open(wrapped).unwrap()).skip();

    let nodes = fs.inode(deep).unwrap().tree().unwrap().nodes().skip(1);
    let expected = [None; 3].into_iter().chain(on_disk[2..].iter().copied().map(Some));
    assert!(nodes.map(|node| node.unwrap().block()).eq(expected));
    let is_synthesized = |claim: &Claim| matches!(claim.owner(), Owner::MadeUp { .. });
    assert_eq!(OwnerMap::new(&fs).claims_in(..).filter(is_synthesized).count(), 3);
}

#[test]
fn added_ranges_are_merged_and_split_at_the_maximum_extent_length() {
    // Only `48bit` is large enough. The model cannot edit that sparse image, so patch it by hand.
    let fixture = Fixture::load("48bit");
    let (number, first) = (fixture.number("/tiny"), 1 << 30);
    let mut superblock = fixture.sparse().chunks[&0].clone();
    attach(&mut superblock[1024..2048], true);
    let mut chunks = fixture.sparse().chunks.clone();
    chunks.insert(0, superblock);
    let mut log = Journal::new(Layout { fast_commit_blocks: 2, ..Layout::plain(3) });
    let add = |nth: u32, state: u32| {
        record(ADD_RANGE, &[number, nth * 20_000, 20_000 + state, first + nth * 20_000], &[])
    };
    log.write_fast_commits(&[vec![add(0, 0), add(1, 0), add(2, 32768), add(3, 32768)]]);
    let fs =
        Filesystem::open_ignoring_checksums(Sparse { chunks: &chunks, chunk_size: 4096 }).unwrap();
    let fs = Replay::new(fs).with_external_journal(log.source()).run().unwrap();
    let extents = fs.inode(number).unwrap().tree().unwrap().extents();
    assert!(extents.map(|run| run.unwrap().length()).eq([32768, 7232, 32767, 7233]));
}

#[test]
fn reused_inode_number_keeps_nothing_of_the_old_file() {
    let (fixture, mut image, mut session) = start("1k");
    let deep = fixture.number("/deep");
    session.unlink(2, b"deep");
    assert_eq!(session.create(2, b"new", false, 0), Some(deep));
    assert_replays(&image, &session);

    // Second case: the old file was deleted while open before the last full commit, so no fast-commit
    // record frees it.
    session.records.remove(0);
    image.edit_inode(deep, |inode| put::<2>(inode, 0x1A, 0));
    let crashed = session.crash(&image);
    assert_eq!(
        replay(&crashed).run().unwrap().inode(deep).unwrap().tree().unwrap().extents().count(),
        0
    );
}

#[test]
fn a_file_made_with_o_tmpfile_gets_its_name_and_can_replace_another() {
    for (name, is_synced) in
        [("1k", true), ("1k", false), ("revision0", true), ("revision0", false)]
    {
        let (fixture, image, mut session) = start(name);
        // The first file gets an unused inode number, and the second that of a file just deleted.
        session.create_unnamed(2, b"new", is_synced, 0).unwrap();
        session.unlink(2, b"triple");
        let number = session.create_unnamed(2, b"temporary", is_synced, 0).unwrap();
        assert_eq!(number, fixture.number("/triple"));
        session.unlink(2, b"tiny");
        session.link(2, b"tiny", number);
        session.unlink(2, b"temporary");
        assert_replays(&image, &session);
    }
}

#[test]
fn changed_i_generation_means_a_new_file_unless_an_ioctl_could_have_set_it() {
    // Only `1k` has metadata checksums, with which Linux refuses `EXT4_IOC_SETVERSION`.
    for (name, links, is_same_file) in
        [("1k", 1, false), ("revision0", 1, true), ("revision0", 0, false)]
    {
        let (fixture, mut image, mut session) = start(name);
        let number = fixture.number("/triple");
        let mut logged = image.bytes[image.inode(number)][..128].to_vec();
        logged[0x64] ^= 1;
        session.records = vec![record(INODE, &[number], &logged)];
        image.edit_inode(number, |inode| put::<2>(inode, 0x1A, links));
        let crashed = session.crash(&image);
        let fs = replay(&crashed).run().unwrap();
        let has_extents = fs.inode(number).unwrap().tree().unwrap().extents().count() > 0;
        assert_eq!(has_extents, is_same_file, "{name}, {links} links");
    }
}

#[test]
fn indirect_block_map_is_converted_to_extents_only_if_a_record_changes_it() {
    let (fixture, image, mut session) = start("revision0");
    let number = fixture.number("/triple");
    session.link(2, b"again", number);
    session.records.push(record(DELETE_RANGE, &[number, 0, 0], &[]));
    for storage in [Storage::Indirect, Storage::Extents] {
        let crashed = session.crash(&image);
        let fs = replay(&crashed).run().unwrap();
        assert_agrees(&fs, &session);
        assert_eq!(fs.inode(number).unwrap().storage(), storage);
        session.assign(number, Span::hole(0, 1));
    }
}

#[test]
fn four_extents_stay_in_the_inode() {
    let (_, image, mut session) = start("1k");
    let file = session.create(2, b"comb", false, 0).unwrap();
    (0..4).for_each(|tooth| session.write(file, 2 * tooth, State::Written));
    let crashed = session.crash(&image);
    let fs = replay(&crashed).run().unwrap();
    assert_eq!(fs.inode(file).unwrap().tree().unwrap().nodes().count(), 1);
}

#[test]
fn files_that_share_a_tree_node_fail_the_replay() {
    let (fixture, mut image, mut session) = start("revision0");
    let [triple, tiny] = ["/triple", "/tiny"].map(|path| fixture.number(path));
    let map = image.bytes[image.inode(triple)][I_BLOCK..I_BLOCK + 60].to_vec();
    image.edit_node(tiny, None, |root| root.copy_from_slice(&map));
    for file in [triple, tiny] {
        session.write(file, 5, State::Written);
    }
    let found = damage(replay(&session.crash(&image)).run());
    assert_eq!(found.fault(), Fault::CrossLinked { block: fixture.file("/triple").nodes[0] });
}

/// Linux drops the record that made the directory, since that is gone before the fast commit.
#[test]
fn a_symbolic_link_that_passes_through_a_temporary_directory_keeps_a_name() {
    let (fixture, image, mut session) = start("1k");
    let (link, parent, gone) = (fixture.number("/a/short"), fixture.number("/a"), 190);
    session.records = vec![
        record(LINK, &[gone, link], b"x"),
        record(UNLINK, &[parent, link], b"short"),
        record(LINK, &[2, link], b"new"),
        record(UNLINK, &[gone, link], b"x"),
        record(INODE, &[link], &image.bytes[image.inode(link)]),
    ];
    let crashed = session.crash(&image);
    let fs = replay(&crashed).run().unwrap();
    assert_eq!(fs.file_no_follow("/new").unwrap().read_link().unwrap(), b"../sparse");
}
