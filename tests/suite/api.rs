//! The public types: the traits that they implement, their `Debug` output and their constructors.

use std::fmt::Debug;
use std::fs::File;
use std::hash::Hash;
use std::io;

use ext4_extents::*;

use crate::support::fixture::Fixture;

#[expect(dead_code, reason = "it only has to compile")]
fn traits() {
    fn shared<T: Send + Sync + Unpin + Debug>() {}
    fn value<T: Send + Sync + Debug + Clone + Eq + Hash + 'static>() {}
    fn error<T: std::error::Error + Send + Sync + 'static>() {}
    macro_rules! each {
        ($check:ident: $($type:ty),*) => { $($check::<$type>();)* };
    }

    each!(shared: Filesystem<File>, Inode<&File>, Inodes<'_, File>, DirEntries<&File>, Reader<&File>, Tree<&File>, Cursor<&File>,
        Runs<&File>, Extents<&File>, ByteRuns<&File>, Salvage<&File>, Nodes<&File>, Findings<&File>, Walker, CursorWalker<Vec<u8>>,
        Window<File>, Shared<Vec<u8>>, WindowBytes<Vec<u8>>, Seekable<io::Cursor<Vec<u8>>>);
    each!(value: Run, RunKind, ByteRun, ByteRunKind, Geometry, FsSeed, InodeSeed, Checksums, Root, Step, Place, Node<'_>, Entries<'_>,
        NodeInfo, ExtentMap, Note, Finding<()>, DirEntry, FileKind, Storage, Structure, Foreign, PathComponent, Error, Lost<()>,
        ScanError<()>, raw::Header, raw::Index, raw::Leaf, raw::Tail);
    each!(shared: DataRanges<&File>, SharedReader<&File>, DirWalk<'_, File>, DirWalkEntry<&File>, Tables<'_, File>, Aligned<File>,
        journal::Replayed<File>, journal::Replay<File>, owners::Check<'_, File>, owners::OwnerMap<io::Error>, deleted::Candidate,
        remote::RemoteFilesystem<()>, remote::RemoteReader<'_, ()>, remote::RemoteWalk<'_, ()>, remote::OwnedRemoteReader<()>,
        Cached<File>, CachedBytes);
    each!(shared: Attributes<'_, File>, BulkReader<'_, File, u32>, FilePiece<'_, u32, io::Error>);
    each!(shared: SuperblockInfo);
    each!(value: PieceData<'_>, InodeRole, RecordedError);
    each!(value: Attribute, Usage, FileFlag, Metadata, Timestamp, Table, TableKind, owners::Claim, DirWalkError<()>);
    each!(error: DirWalkError<io::Error>, SectorError<io::Error>, owners::Gap<io::Error>);
    each!(error: Error, Error<io::Error>, Lost<io::Error>, ScanError<io::Error>, Damage, Fault, Unsupported, RequestError);
}

#[test]
fn debug_output_names_the_type_and_never_dumps_an_image() {
    let bytes = Fixture::load("1k").bytes();
    let fs = Filesystem::open(Window::new(&bytes[..], ..)).unwrap();
    let inode = fs.file("/deep").unwrap();
    let tree = inode.tree().unwrap();
    let mut cursor = tree.cursor();
    cursor.lookup(9).unwrap();
    let root = tree.root();
    let values: [(&str, &dyn Debug); 19] = [
        ("Shared", &Shared::new(bytes.clone())),
        ("Filesystem", &fs),
        ("Window", fs.source()),
        ("WindowBytes", &fs.source().fetch(0, 9000).unwrap()),
        ("Seekable", &Seekable::new(io::Cursor::new(&bytes))),
        ("Inode", &inode),
        ("Inodes", &fs.inodes()),
        ("Reader", &inode.reader().unwrap()),
        ("DirEntries", &fs.file("/").unwrap().entries().unwrap()),
        ("Tree", &tree),
        ("Cursor", &cursor),
        ("Salvage", &tree.runs().salvage()),
        ("Extents", &tree.extents()),
        ("ByteRuns", &tree.byte_runs(..)),
        ("Findings", &tree.check()),
        ("ExtentMap", &ExtentMap::new(&tree).unwrap()),
        ("Walker", &Walker::new(root, 0).unwrap()),
        ("CursorWalker", &CursorWalker::<&[u8]>::new(root, 0).unwrap()),
        ("Node", &Node::root(root.bytes(), root.geometry()).unwrap()),
    ];
    for (name, value) in values {
        let text = format!("{value:?}");
        assert!(text.starts_with(&format!("{name} {{")) && text.len() < 400, "{text}");
    }
}

#[test]
fn geometry_rejects_impossible_block_sizes_and_counts() {
    for size in [0, 512, 1025, 3072, 1 << 17] {
        assert!(matches!(Geometry::new(size, 99), Err(RequestError::BlockSize { .. })));
    }
    for (size, count, is_possible) in [
        (1024, 2, false),
        (1024, 3, true),
        (65536, 1, false),
        (65536, 2, true),
        (4096, 1 << 48, true),
        (4096, (1 << 48) + 1, false),
    ] {
        assert_eq!(Geometry::new(size, count).is_ok(), is_possible, "{size} x {count}");
    }
}

#[test]
fn node_is_validated_against_the_place_that_the_caller_gives() {
    let fixture = Fixture::load("1k");
    let (image, leaf) = (fixture.image(), fixture.file("/deep").nodes[2]);
    let root =
        Filesystem::open(&image.bytes).unwrap().file("/deep").unwrap().tree().unwrap().root();
    let bytes = &image.bytes[image.block(leaf)];
    let parse = |bytes, place| Node::new(bytes, place, root.geometry(), root.checksums());
    assert_eq!(parse(bytes, Place::new(leaf, 0, ..)).unwrap().header().entry_count(), 84);
    assert!(parse(bytes, Place::new(leaf, 0, 168..=334)).is_ok());
    assert_eq!(
        crate::support::damage(parse(bytes, Place::new(leaf, 0, 168..334))).fault(),
        Fault::OutsideParent { found: 334 }
    );
    assert!(matches!(parse(&bytes[1..], Place::new(leaf, 0, ..)), Err(Error::Truncated { .. })));

    let damage = Node::root(&[0; 60], root.geometry()).unwrap_err();
    assert_eq!(
        damage.to_string(),
        "the tree's root (i_block) is damaged: the magic number eh_magic is 0x0000, but must be 0xf30a; \
         logical blocks from 0 on are lost"
    );
}

#[test]
fn extent_header_accessors_return_each_field() {
    let header: raw::Header = zerocopy::transmute!([1_u8, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]);
    assert_eq!(
        [header.magic(), header.entry_count(), header.capacity(), header.depth()],
        [0x0201, 0x0403, 0x0605, 0x0807]
    );
    assert_eq!((header.generation(), header.tail_offset()), (0x0C0B_0A09, 12 + 12 * 0x0605));
}
