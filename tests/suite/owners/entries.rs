//! Which inodes a directory entry may point to. Path lookup, the walk, `NameMap` and `Check` must all
//! agree. `debugfs` creates the corruption, and `e2fsck` must report it too.

use std::fs::{self, File};

use ext4_extents::owners::{Check, NameMap, Problem};
use ext4_extents::{Filesystem, Structure};

use super::{findings, made_with};
use crate::support::e2fsprogs::{e2fsck_passes, e2fsprogs, open_image};
use crate::support::{damage, read};

/// A debugfs script for a small tree. `f` is inode 12, and `a`, `a/b` and `c` are 13 to 15, unless a
/// feature takes some of those numbers.
const TREE: &str = "write data f\nmkdir a\nmkdir a/b\nmkdir c\n";

fn wrong_entries(fs: &Filesystem<File>) -> Vec<(u32, String, u32)> {
    let wrong = Check::new(fs).filter_map(|finding| match finding.problem() {
        Problem::WrongEntry { name, target, .. } => {
            Some((*finding.inodes()?.start(), name.escape_ascii().to_string(), *target))
        }
        _ => None,
    });
    wrong.collect()
}

#[test]
#[ignore = "needs e2fsprogs"]
fn lookup_walk_name_map_and_check_reject_the_same_entries() {
    for (options, script, name, target) in [
        ("", "sif f links_count 0", "f", 12),
        ("", "sif f links_count 0\nsif f dtime 1700000000", "f", 12),
        ("-O orphan_file", "link <12> who", "who", 12),
        ("", "link <8> who", "who", 8),
        ("", "link <7> who", "who", 7),
        ("-O quota", "link <3> who", "who", 3),
        ("-O quota,project", "link <12> who", "who", 12),
        ("-O ea_inode", "ea_set -f data f user.large\nlink <16> who", "who", 16),
        ("", "link <2> who", "who", 2),
    ] {
        let scratch = made_with(options, "8M", &format!("{TREE}{script}\n"));
        let fs = open_image(&scratch.0);
        assert!(!e2fsck_passes(&scratch.0), "{script}");
        assert_eq!(wrong_entries(&fs), [(2, name.into(), target)], "{script}");

        let root = fs.file("/").unwrap();
        for refused in [damage(fs.file(name)), damage(fs.child(&root, name))] {
            assert_eq!((refused.structure(), refused.inode()), (Structure::Directory, Some(2)));
        }
        let errors = fs.walk(&root).unwrap().filter_map(Result::err);
        assert_eq!(Vec::from_iter(errors.map(|error| error.path().to_vec())), [name.as_bytes()]);
        let names = NameMap::new(&fs, [target]);
        assert!(names.paths(target).all(|path| path == b"/"), "{script}");
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn linked_inode_with_i_dtime_is_readable_but_fails_the_check() {
    let scratch = made_with("", "8M", &format!("{TREE}sif f dtime 1700000000\n"));
    let fs = open_image(&scratch.0);
    assert_eq!(read(&fs, "/f").unwrap(), fs::read(scratch.0.join("data")).unwrap());
    let [finding] = &findings(&fs)[..] else { panic!("{:?}", findings(&fs)) };
    assert!(finding.starts_with("inode 12: error:") && finding.contains("i_dtime"));
    assert!(!e2fsck_passes(&scratch.0));
}

#[test]
#[ignore = "needs e2fsprogs"]
fn check_reports_directories_that_do_not_form_a_tree() {
    for (script, expected) in [
        ("link a a/b/up", (14, "up", 13)),
        ("link a a/self", (13, "self", 13)),
        ("link a/b c/again", (15, "again", 14)),
        ("link a a/b/up\nunlink a", (14, "up", 13)),
        ("unlink a/b/..\nlink c a/b/..", (14, "..", 15)),
    ] {
        let scratch = made_with("", "8M", &format!("{TREE}{script}\n"));
        let (fs, (directory, name, target)) = (open_image(&scratch.0), expected);
        assert!(!e2fsck_passes(&scratch.0), "{script}");
        assert_eq!(wrong_entries(&fs), [(directory, name.into(), target)], "{script}");
    }
    let scratch = made_with("", "8M", &format!("{TREE}link a a/b/up\n"));
    let fs = open_image(&scratch.0);
    assert_eq!(damage(fs.file("/a/b/up")).inode(), Some(14));
    assert_eq!(Vec::from_iter(NameMap::new(&fs, [13]).paths(13)), [b"/a"]);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn dot_dot_returns_to_the_directory_that_the_path_came_through() {
    for depth in [0, 30, 31, 40] {
        let (down, path) = ("mkdir d\ncd d\n".repeat(depth), "/d".repeat(depth));
        let tree =
            format!("{down}{TREE}write data a/who\nwrite data c/who\nsymlink a/b/link ../who\n");
        let valid = made_with("", "8M", &tree);
        let right = open_image(&valid.0).file(format!("{path}/a/who")).unwrap().number();
        let round_trip = format!("{path}/a/b/../..{}{path}/a/b/link", "/..".repeat(depth + 1));
        assert_eq!(open_image(&valid.0).file(round_trip).unwrap().number(), right);

        let scratch = made_with("", "8M", &format!("{tree}unlink a/b/..\nlink c a/b/..\n"));
        let fs = open_image(&scratch.0);
        assert!(fs.file_no_follow(format!("{path}/a/b/link")).is_ok());
        let found = fs.file(format!("{path}/a/b/link"));
        if depth + 2 <= 32 {
            assert_eq!(found.unwrap().number(), right);
        } else {
            assert!(damage(found).to_string().contains("the directory's parent"));
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn with_the_first_inodes_wiped_check_notes_every_disconnected_subtree() {
    let mut script = "write data filler\n".to_owned();
    (0..900).for_each(|number| script += &format!("symlink s{number} filler\n"));
    script += "mkdir a\nmkdir a/b\nmkdir c\nwrite data a/b/x\nwrite data c/y\nwrite data z\n";
    let scratch = made_with("-g 4096", "16M", &script);
    let tops = ["/a", "/c", "/z"].map(|path| open_image(&scratch.0).file(path).unwrap().number());
    let table = e2fsprogs(&scratch.0, "dumpe2fs image", 0);
    let table = super::numbers(table.split_once("Inode table at").unwrap().1).next().unwrap();
    let mut image = fs::read(scratch.0.join("image")).unwrap();
    image[..(table as usize + 100) * 1024].fill(0);

    let fs = Filesystem::open_by_backup(&image).unwrap();
    let unreached = Check::new(&fs).filter(|found| matches!(found.problem(), Problem::Unreached));
    let unreached = unreached.map(|note| (note.is_note(), *note.inodes().unwrap().start()));
    // The symlinks whose inodes come after the 100 wiped blocks of the inode table survive too.
    let expected = tops[..2].iter().copied().chain(401..tops[0]).chain([tops[2]]);
    assert_eq!(Vec::from_iter(unreached), Vec::from_iter(expected.map(|top| (true, top))));
}
