//! Walking a directory tree.

use std::collections::BTreeMap;

use ext4_extents::{DirWalkError, Error, Fault, Filesystem, RequestError, Structure, Unsupported};

use crate::model::{State, put};
use crate::support::fixture::{Fixture, with_root_entries};

type Errors = Vec<DirWalkError<std::convert::Infallible>>;

/// Walks the whole image. Returns each absolute path with its inode number, and the errors.
fn walk(bytes: &[u8]) -> (BTreeMap<Vec<u8>, u32>, Errors) {
    let fs = Filesystem::open(bytes).unwrap();
    let (mut paths, mut errors) = (BTreeMap::from([(b"/".to_vec(), 2)]), Vec::new());
    for entry in fs.walk(&fs.inode(2).unwrap()).unwrap() {
        let Ok(entry) = entry.map_err(|error| errors.push(error)) else { continue };
        let path = [b"/", entry.path()].concat();
        assert_eq!(entry.depth(), path.iter().filter(|&&byte| byte == b'/').count());
        let parent = &path[..path.iter().rposition(|&byte| byte == b'/').unwrap().max(1)];
        assert!(paths.contains_key(parent), "a directory comes before its contents");
        assert_eq!(paths.insert(path, entry.inode().number()), None);
    }
    (paths, errors)
}

#[test]
fn walk_yields_the_same_paths_as_linux() {
    for fixture in ["1k", "converted", "64k", "stat"].map(Fixture::load) {
        assert_eq!(walk(&fixture.bytes()), (fixture.paths, vec![]));
    }
}

#[test]
fn walk_reports_an_encrypted_directory_without_entering_it() {
    let fixture = Fixture::load("inline-encrypted");
    let (mut paths, errors) = walk(&fixture.bytes());
    paths.retain(|path, _| !path.starts_with(b"/encrypted-"));
    assert_eq!(paths, fixture.paths);
    let [error] = &errors[..] else { panic!("{errors:?}") };
    assert_eq!(error.path(), b"secret");
    assert!(matches!(error.cause(), Error::Unsupported(Unsupported::Encrypted { .. })));
}

#[test]
fn a_walk_starts_only_at_a_directory_and_its_paths_are_relative() {
    let bytes = Fixture::load("1k").bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let refusal = fs.walk(&fs.file("/tiny").unwrap());
    assert!(matches!(refusal, Err(Error::Request(RequestError::NotADirectory { .. }))));
    let mut walk = fs.walk(&fs.file("/a/b").unwrap()).unwrap();
    assert!(walk.any(|entry| entry.unwrap().path() == b"c/nested"));
}

#[test]
fn walk_continues_past_a_cycle_a_corrupt_inode_and_a_corrupt_directory() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let first_block = |path| match fixture.file(path).extents[0].state {
        State::Written(block) => block,
        state => panic!("{state:?}"),
    };
    // Make a cycle: point the third entry, `nested`, at the ancestor `/a`.
    image.edit_directory(fixture.number("/a/b/c"), first_block("/a/b/c"), |block| {
        put::<4>(block, 24, fixture.number("/a").into());
    });
    let (inode, block) =
        (image.inode(fixture.number("/five")), image.block(first_block("/lost+found")));
    image.bytes[inode.start + 8] ^= 1;
    image.bytes[block.start + 100] ^= 1;

    let (paths, errors) = walk(&image.bytes);
    let mut expected = fixture.paths.clone();
    expected.retain(|path, _| path != b"/five" && path != b"/a/b/c/nested");
    assert_eq!(paths, expected);
    let errors =
        errors.iter().map(|error| (error.path(), error.cause().damage().unwrap().structure()));
    assert_eq!(
        errors.collect::<Vec<_>>(),
        [
            (&b"lost+found"[..], Structure::Directory),
            (b"five", Structure::Inode),
            (b"a/b/c/nested", Structure::Directory)
        ]
    );
}

#[test]
fn duplicate_name_is_an_error_and_the_first_entry_wins_in_either_walk_order() {
    let fixture = Fixture::load("1k");
    let mut files = ["/tiny", "/five"].map(|path| (fixture.number(path), path));
    files.sort_unstable();
    let [(low, low_path), (high, high_path)] = files;
    let image = with_root_entries(&fixture, &[("x", high_path), ("x", low_path), ("y", low_path)]);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let items = |walk: ext4_extents::DirWalk<'_, _>| {
        Vec::from_iter(walk.map(|item| match item {
            Ok(entry) => (entry.path()[0], Ok(entry.inode().number())),
            Err(error) => (error.path()[0], Err(error.cause().damage().unwrap().fault())),
        }))
    };
    let (first, repeat, other) =
        ((b'x', Ok(high)), (b'x', Err(Fault::DuplicateName { inode: low })), (b'y', Ok(low)));
    let walk = || fs.walk(&fs.inode(2).unwrap()).unwrap();
    assert_eq!(items(walk()), [first, repeat, other]);
    assert_eq!(items(walk().in_inode_order()), [repeat, other, first]);
}

#[test]
#[cfg(unix)]
#[ignore = "needs e2fsprogs"]
fn twenty_thousand_levels_are_walked_on_a_small_stack() {
    use crate::support::examples::Scratch;

    let (image, script) =
        (Scratch::unused(), Scratch::holding("mkdir d\ncd d\n".repeat(20_000).as_bytes()));
    crate::examples::extract::mke2fs(&["-b", "1024", "-N", "21000"], &image.0, "40M");
    let mut debugfs = std::process::Command::new("debugfs");
    assert!(debugfs.arg("-wf").args([&script.0, &image.0]).output().unwrap().status.success());

    let fs = Filesystem::open(std::fs::File::open(&image.0).unwrap()).unwrap();
    let deepest = move || {
        let last = fs.walk(&fs.file("/").unwrap()).unwrap().map(Result::unwrap).last().unwrap();
        (last.depth(), last.path().len())
    };
    let thread = std::thread::Builder::new().stack_size(256 << 10).spawn(deepest).unwrap();
    assert_eq!(thread.join().unwrap(), (20_000, 39_999));
}

#[test]
fn skip_subtree_omits_only_that_subtree() {
    let fixture = Fixture::load("1k");
    let bytes = fixture.bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let (mut walk, mut paths) = (fs.walk(&fs.file("/").unwrap()).unwrap(), vec![b"/".to_vec()]);
    walk.skip_subtree();
    while let Some(entry) = walk.next() {
        paths.push([b"/", entry.unwrap().path()].concat());
        if matches!(&paths[paths.len() - 1][..], b"/a/b" | b"/crowd" | b"/deep") {
            walk.skip_subtree();
        }
    }
    paths.sort();
    let is_kept = |path: &&Vec<u8>| !path.starts_with(b"/a/b/") && !path.starts_with(b"/crowd/");
    assert!(paths.iter().eq(fixture.paths.keys().filter(is_kept)));
}
