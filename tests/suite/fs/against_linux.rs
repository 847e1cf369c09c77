//! For every fixture, the crate's results match those recorded from Linux and e2fsprogs.

use std::collections::BTreeMap;
use std::convert::Infallible;

use ext4_extents::{Error, FileKind, Filesystem, RequestError, Source, Storage};

use crate::model::agreement::{assert_consistent, edges};
use crate::model::sources::Watched;
use crate::model::{LOGICAL_END, joined, with_holes};
use crate::support::fixture::Fixture;

macro_rules! fixtures {
    ($($test:ident: $name:literal,)*) => {
        $(#[test]
        fn $test() {
            let fixture = Fixture::load($name);
            assert_all(&fixture, &fixture.bytes()[..]);
        })*
    };
}

fixtures! {
    image_with_1k_blocks_matches_linux: "1k",
    image_with_2k_blocks_and_small_inodes_matches_linux: "2k-inode128",
    image_with_4k_blocks_and_a_stored_checksum_seed_matches_linux: "4k-seed",
    image_with_64k_blocks_matches_debugfs: "64k",
    bigalloc_image_with_1k_blocks_matches_linux: "bigalloc",
    image_converted_from_ext3_matches_linux: "converted",
    image_with_inline_data_matches_linux: "inline-encrypted",
    meta_bg_image_with_large_descriptors_matches_linux: "meta-bg",
    meta_bg_image_with_a_backup_in_every_group_matches_linux: "meta-bg-dense",
    image_with_a_nonzero_s_first_meta_bg_matches_linux: "meta-bg-midway",
    revision_0_image_matches_linux: "revision0",
    snapshot_of_a_mounted_filesystem_matches_linux: "snapshot",
}

#[test]
fn image_with_block_numbers_beyond_32_bits_matches_linux() {
    let fixture = Fixture::load("48bit");
    assert!(fixture.files.values().any(|file| file.nodes.iter().any(|&block| block > 1 << 32)));
    assert_all(&fixture, fixture.sparse());
}

#[test]
fn opening_takes_one_read_and_an_inode_takes_two_even_on_a_huge_filesystem() {
    let fixture = Fixture::load("48bit");
    let source = Watched::new(fixture.sparse());
    let fs = Filesystem::open(&source).unwrap();
    assert_eq!(source.take_reads(), [(1024, 1024)]);
    fs.inode(*fixture.in_use.last().unwrap()).unwrap();
    assert_eq!(source.take_reads().len(), 2);
}

#[test]
fn inode_scan_reads_every_descriptor_and_a_bitmap_and_table_per_used_group() {
    let fixture = Fixture::load("1k");
    let image = fixture.image();
    let source = Watched::new(&image.bytes[..]);
    let fs = Filesystem::open(&source).unwrap();
    source.take_reads();
    assert_eq!(fs.inodes().count(), fixture.in_use.len());
    let mut groups: Vec<_> = fixture
        .in_use
        .iter()
        .map(|&number| (number as usize - 1) / image.inodes_per_group)
        .collect();
    groups.dedup();
    assert_eq!(
        source.take_reads().len(),
        fs.inode_count() as usize / image.inodes_per_group + 2 * groups.len()
    );
}

#[test]
fn each_kind_of_storage_is_recognized() {
    use Storage::{Extents, Indirect, Inline, ShortSymlink, Special};
    for (name, path, storage) in [
        ("converted", "/deep", Indirect),
        ("converted", "/new", Extents),
        ("converted", "/a/60", Indirect),
        ("1k", "/a/59", ShortSymlink),
        ("1k", "/a/60", Extents),
        ("1k", "/a/short", ShortSymlink),
        ("1k", "/device", Special),
        ("inline-encrypted", "/small", Inline),
        ("inline-encrypted", "/a/b", Inline),
    ] {
        let bytes = Fixture::load(name).bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        let inode = fs.file_no_follow(path).unwrap();
        assert_eq!(inode.storage(), storage, "{path} in {name}");
        assert_eq!(
            matches!(inode.runs(), Err(Error::Request(RequestError::NoTree { .. }))),
            !matches!(storage, Extents | Indirect)
        );
    }
}

fn assert_all(fixture: &Fixture, source: impl Source<Error = Infallible> + Copy) {
    let fs = Filesystem::open(source).unwrap();
    fixture.assert_files(&fs, &[]);
    assert_trees(fixture, &fs);
    assert_names(fixture, &fs);
    assert_inodes(fixture, &fs);
}

fn assert_trees(fixture: &Fixture, fs: &Filesystem<impl Source<Error = Infallible>>) {
    for (&number, answer) in &fixture.files {
        let inode = fs.inode(number).unwrap();
        let kind = match inode.kind() {
            FileKind::Regular => '-',
            FileKind::Directory => 'd',
            FileKind::Symlink => 'l',
            FileKind::CharDevice => 'c',
            FileKind::BlockDevice => 'b',
            FileKind::Fifo => 'p',
            FileKind::Socket => 's',
            _ => '?',
        };
        assert_eq!(kind, answer.kind);
        if let Some(expected) = &answer.data {
            let next = |from| {
                inode
                    .next_data(from)
                    .unwrap()
                    .map(|start| (start, inode.next_hole(start).unwrap().unwrap()))
            };
            assert_eq!(
                &std::iter::successors(next(0), |&(_, end)| next(end)).collect::<Vec<_>>(),
                expected,
                "inode {number}"
            );
            assert_eq!(inode.next_hole(answer.size), Ok(None));
        }
        let Some(tree) = inode.tree().ok().filter(|_| kind != 'l') else { continue };
        let expected = joined(with_holes(&answer.extents, LOGICAL_END));
        let (runs, lost) = assert_consistent(tree.root(), fs.source(), &edges(&expected, 6));
        assert_eq!((joined(runs), lost), (expected, vec![]));
        assert_eq!(
            tree.nodes().filter_map(|node| node.unwrap().block()).collect::<Vec<_>>(),
            answer.nodes
        );
    }
}

fn assert_names(fixture: &Fixture, fs: &Filesystem<impl Source<Error = Infallible>>) {
    let mut listed = BTreeMap::from([(b"/".to_vec(), 2)]);
    for (path, &number) in
        fixture.paths.iter().filter(|&(_, number)| fixture.files[number].kind == 'd')
    {
        let directory = fs.inode(number).unwrap();
        let entries: Vec<_> = directory.entries().unwrap().map(Result::unwrap).collect();
        let parent = &path[..path.iter().rposition(|&byte| byte == b'/').unwrap().max(1)];
        assert_eq!(
            [0, 1].map(|at| (entries[at].name(), entries[at].inode())),
            [(&b"."[..], number), (b"..", fixture.paths[parent])]
        );
        // Skip encrypted names: Linux did not have the key, so the fixture has no record of them.
        for entry in entries[2..]
            .iter()
            .filter(|entry| !directory.is_encrypted() && !entry.name().starts_with(b"encrypted-"))
        {
            listed.insert(
                [path.strip_suffix(b"/").unwrap_or(path), b"/", entry.name()].concat(),
                entry.inode(),
            );
        }
    }
    assert_eq!(listed, fixture.paths);
    for (path, &number) in fixture
        .paths
        .iter()
        .filter(|(path, _)| !path.starts_with(b"/crowd/") || path[8..10] == *b"99")
    {
        assert_eq!(fs.file_no_follow(path).unwrap().number(), number);
    }
}

fn assert_inodes(fixture: &Fixture, fs: &Filesystem<impl Source<Error = Infallible>>) {
    let scanned: Vec<_> = fs.inodes().map(Result::unwrap).collect();
    assert_eq!(scanned.iter().map(|inode| inode.number()).collect::<Vec<_>>(), fixture.in_use);
    for inode in scanned.iter().filter(|inode| inode.storage().has_tree()) {
        assert_eq!(inode.tree().unwrap().check().collect::<Vec<_>>(), []);
    }
    for cut in [0, 1, 12, 13, 33, fs.inode_count(), u32::MAX] {
        let halves = fs.inodes_in(..cut).chain(fs.inodes_in(cut..));
        assert_eq!(
            halves.map(|inode| inode.unwrap().number()).collect::<Vec<_>>(),
            fixture.in_use,
            "cut at {cut}"
        );
    }
    for number in (1..=fs.inode_count().min(1000)).filter(|number| !fixture.in_use.contains(number))
    {
        assert!(
            matches!(fs.inode(number), Err(Error::Request(RequestError::InodeNotInUse { .. }))),
            "inode {number}"
        );
    }
    for number in [0, fs.inode_count() + 1] {
        assert!(matches!(fs.inode(number), Err(Error::Request(RequestError::NoSuchInode { .. }))));
    }
}
