//! Path resolution follows Linux's rules.

use ext4_extents::remote::RemoteFilesystem;
use ext4_extents::{Error, Filesystem, RequestError, Unsupported};

use crate::model::image::I_BLOCK;
use crate::model::put;
use crate::remote::store::Store;
use crate::support::fixture::Fixture;
use crate::support::{contents, read};

/// Fixtures with `filetype`, without `filetype`, and with inline directories.
const FIXTURES: [&str; 3] = ["1k", "revision0", "inline-encrypted"];

#[test]
fn dots_slashes_and_symlinks_resolve_as_on_linux() {
    for fixture in FIXTURES.map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        let many_slashes = format!("{}tiny", "/".repeat(700));
        for (path, followed, unfollowed) in [
            ("/", "/", "/"),
            ("/../..", "/", "/"),
            ("a//b/./c/../c/", "/a/b/c", "/a/b/c"),
            (&many_slashes, "/tiny", "/tiny"),
            ("/a/short", "/sparse", "/a/short"),
            ("/a/long", "/a/b/c/nested", "/a/long"),
            ("/a/59", "/small", "/a/59"),
            ("/a/60", "/small", "/a/60"),
            ("/a/absolute", "/a/b", "/a/absolute"),
            ("/a/absolute/", "/a/b", "/a/b"),
            ("/a/absolute/../short", "/sparse", "/a/short"),
            ("/a/nested", "/sparse", "/a/nested"),
        ] {
            let found =
                [fs.file(path), fs.file_no_follow(path)].map(|inode| inode.unwrap().number());
            assert_eq!(found, [fixture.number(followed), fixture.number(unfollowed)], "{path}");
            assert_eq!(fs.canonicalize(path).unwrap(), followed.as_bytes(), "{path}");
        }
    }
}

#[test]
fn not_found_not_a_directory_and_symlink_loop_are_distinct_errors() {
    for fixture in FIXTURES.map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        let longest = format!("/a/{}", "y".repeat(255));
        for (path, place) in [
            ("", "/"),
            ("/Tiny", "/"),
            ("/tin", "/"),
            ("/a/b/none/x", "/a/b"),
            ("/a/dangling", "/a"),
            (&longest, "/a"),
        ] {
            assert!(
                matches!(fs.file(path), Err(Error::Request(RequestError::NotFound { directory, .. })) if directory == fixture.number(place)),
                "{path}"
            );
        }
        for path in
            ["/sparse/", "/sparse/x", "/sparse/.", "/sparse/..", "/a/short/", "/a/to-file-slash"]
        {
            assert!(
                matches!(fs.file(path), Err(Error::Request(RequestError::NotADirectory { inode, .. })) if inode == fixture.number("/sparse")),
                "{path}"
            );
        }
        for path in [format!("{longest}x"), format!("{longest:x<999}/x")] {
            let error = fs.file(path).unwrap_err();
            assert!(matches!(error, Error::Request(RequestError::NameTooLong { .. })), "{error}");
        }
        assert!(matches!(fs.file("/a/loop"), Err(Error::Request(RequestError::LinkLoop { .. }))));
        assert_eq!(contents(&fs.file_no_follow("/a/loop").unwrap()).unwrap(), b"loop");
        assert!(matches!(
            fs.file("/tiny").unwrap().entries(),
            Err(Error::Request(RequestError::NotADirectory { .. }))
        ));
    }
}

/// `/a/absolute` points to `/a/b`, and `/a/short` to `../sparse`.
#[test]
fn no_path_or_symlink_escapes_a_custom_root() {
    for fixture in FIXTURES.map(Fixture::load) {
        let mut image = fixture.image();
        image.edit_inode(fixture.number("/a/loop"), |inode| {
            inode[I_BLOCK..][..4].copy_from_slice(b"/b/c");
        });
        let store = Store::new(&image.bytes);
        let remote = store.run(RemoteFilesystem::open(&store)).0.unwrap();
        let fs = Filesystem::open(&image.bytes).unwrap();
        let (root, remote_root) = (fs.file("/a").unwrap(), store.run(remote.file("/a")).0.unwrap());
        for (path, followed, unfollowed) in [
            ("/", Some("/a"), Some("/a")),
            ("b/../../../b", Some("/a/b"), Some("/a/b")),
            ("../tiny", None, None),
            ("/absolute", None, Some("/a/absolute")),
            ("short", None, Some("/a/short")),
            ("loop", Some("/a/b/c"), Some("/a/loop")),
            ("loop/../../..", Some("/a"), Some("/a")),
        ] {
            let expected =
                [followed, unfollowed].map(|path| path.map(|it| fixture.number(it)).ok_or(2));
            let found = [fs.file_in(&root, path), fs.file_in_no_follow(&root, path)];
            assert_eq!(
                found.map(|it| it.map(|it| it.number()).map_err(|it| it.errno())),
                expected,
                "{path}"
            );
            let found = [
                store.run(remote.file_in(&remote_root, path)).0,
                store.run(remote.file_in_no_follow(&remote_root, path)).0,
            ];
            assert_eq!(
                found.map(|it| it.map(|it| it.number()).map_err(|it| it.errno())),
                expected,
                "{path}"
            );
        }
        assert_eq!(store.run(remote.canonicalize("a/absolute/../short")).0.unwrap(), b"/sparse");
        let in_file = fs.file_in(&fs.file("/tiny").unwrap(), "/");
        assert!(matches!(in_file, Err(Error::Request(RequestError::NotADirectory { .. }))));
    }
}

#[test]
fn at_most_forty_symlinks_are_followed() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    // Point `/a/loop` at `loop/x`, so that each expansion nests one level deeper.
    image.edit_inode(fixture.number("/a/loop"), |inode| {
        inode[I_BLOCK..][..6].copy_from_slice(b"loop/x");
        put::<4>(inode, 4, 6);
    });
    let fs = Filesystem::open(&image.bytes).unwrap();
    assert_eq!(
        fs.file(format!("/a/{}", "absolute/../".repeat(40))).unwrap().number(),
        fixture.number("/a")
    );
    for path in [format!("/a/{}", "absolute/../".repeat(41)), "/a/loop".into()] {
        assert!(matches!(fs.file(path), Err(Error::Request(RequestError::LinkLoop { .. }))));
    }
}

#[test]
fn names_are_escaped_when_printed() {
    let bytes = Fixture::load("1k").bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    assert!(
        fs.file(b"/\x1b[2J\xff\n")
            .unwrap_err()
            .to_string()
            .starts_with(r#""\x1b[2J\xff\n" was not found"#)
    );
    assert!(
        fs.file("y".repeat(65))
            .unwrap_err()
            .to_string()
            .starts_with(&format!("\"{}\"... was", "y".repeat(64)))
    );
    let listing = format!("{:?}", fs.file("/a").unwrap().entries().unwrap().collect::<Vec<_>>());
    assert!(listing.contains(r"escape-\x1b[31m") && !listing.contains('\x1b'));
}

#[test]
fn encrypted_files_can_be_mapped_but_not_read() {
    let bytes = Fixture::load("inline-encrypted").bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let file = fs.file("/encrypted-file").unwrap();
    assert!(file.is_encrypted() && !fs.file("/tiny").unwrap().is_encrypted());
    assert_eq!(
        file.tree().unwrap().extents().map(|extent| extent.unwrap().length()).sum::<u64>(),
        3
    );
    for path in ["/encrypted-file", "/encrypted-link", "/secret/file"] {
        let error = read(&fs, path).unwrap_err();
        assert!(
            matches!(error, Error::Unsupported(Unsupported::Encrypted { .. }))
                && error.to_string().contains("is encrypted")
        );
    }
    assert!(
        fs.file("/secret")
            .unwrap()
            .entries()
            .unwrap()
            .any(|entry| entry.unwrap().inode() == file.number())
    );
}
