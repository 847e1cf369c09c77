//! The `extract` example copies faithfully, and writes nothing outside its destination directory.

#![cfg(unix)]

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, Timespec, Timestamps};

use crate::model::image::I_BLOCK;
use crate::model::put;
use crate::support::crc32;
use crate::support::examples::{Ran, Scratch};
use crate::support::fixture::{Fixture, with_root_entries};

fn extract(image: &[u8], path: &str, destination: &Path) -> Ran {
    Scratch::holding(image).run("extract", &[path, destination.to_str().unwrap()])
}

/// Returns each path below `top` with its mode, mtime, link count, and the CRC-32 of its contents or
/// link target.
pub fn listing(top: &Path) -> BTreeMap<PathBuf, (u32, i64, u64, u32)> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
            let (path, status) = (entry.path(), entry.metadata().unwrap());
            let bytes = if status.is_symlink() {
                fs::read_link(&path).unwrap().as_os_str().as_bytes().to_vec()
            } else if status.is_file() {
                fs::read(&path).unwrap()
            } else {
                pending.push(path.clone());
                Vec::new()
            };
            let facts = (status.mode(), status.mtime(), status.nlink(), crc32(&bytes));
            found.insert(path.strip_prefix(top).unwrap().to_owned(), facts);
        }
    }
    found
}

pub fn mke2fs(options: &[&str], image: &Path, size: &str) {
    let mut command = Command::new("mke2fs");
    let made = command.args(["-q", "-t", "ext4"]).args(options).arg(image).arg(size).output();
    assert!(made.as_ref().unwrap().status.success(), "{made:?}");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn extracted_tree_equals_the_tree_that_mke2fs_was_given() {
    let source = Scratch::unused();
    let at = |path: &[u8]| source.0.join(OsStr::from_bytes(path));
    fs::create_dir_all(at(b"a/b/empty")).unwrap();
    let sparse = File::create(at(b"a/sparse")).unwrap();
    (0..40).for_each(|tooth| sparse.write_all_at(b"data", tooth << 18).unwrap());
    fs::write(at(b"tiny"), "tiny").unwrap();
    fs::write(at(b"a/latin1-\xe9"), vec![7; 3 << 20]).unwrap();
    fs::write(at(b"nothing"), "").unwrap();
    fs::hard_link(at(b"tiny"), at(b"a/b/again")).unwrap();
    symlink("../tiny", at(b"a/short")).unwrap();
    symlink("x".repeat(200), at(b"a/long")).unwrap();
    for (path, mode) in [("tiny", 0o400), ("a/b/empty", 0o1777), ("a/b", 0o750), ("a/short", 0)] {
        let (path, time) = (at(path.as_bytes()), Timespec { tv_sec: 1 << 30, tv_nsec: 0 });
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, &path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
        if !path.is_symlink() {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
    }
    for features in ["metadata_csum", "inline_data", "^extent,^64bit"] {
        let (image, copy) = (Scratch::unused(), Scratch::unused());
        mke2fs(&["-O", features, "-d", source.0.to_str().unwrap()], &image.0, "16M");
        image.run("extract", &["/", copy.0.to_str().unwrap()]).succeeded();
        assert_eq!(listing(&copy.0), listing(&source.0), "{features}");
        assert!(fs::metadata(copy.0.join("a/sparse")).unwrap().blocks() * 512 < 4 << 20);
    }
}

#[test]
fn extracted_subtree_or_single_file_keeps_its_name_and_contents() {
    let (fixture, copy) = (Fixture::load("inline-encrypted"), Scratch::unused());
    for path in ["/a/", "/deep", "/a/short"] {
        extract(&fixture.bytes(), path, &copy.0).succeeded();
    }
    let found = listing(&copy.0);
    let wanted =
        fixture.paths.iter().filter(|(path, _)| path.starts_with(b"/a/") || *path == b"/deep");
    assert_eq!(found.len(), wanted.clone().count() + ["a", "short"].len());
    for (path, number) in wanted {
        let (.., checksum) = found[Path::new(OsStr::from_bytes(&path[1..]))];
        assert_eq!(checksum, fixture.files[number].crc32.unwrap_or(0), "{}", path.escape_ascii());
    }
    assert!(copy.0.join("short").is_symlink());
}

#[test]
fn extract_keeps_modes_and_times_but_not_set_id_bits_or_devices() {
    let copy = Scratch::unused();
    let ran = extract(&Fixture::load("stat").bytes(), "/", &copy.0);
    assert!(ran.status == 0 && ran.err.contains("device-1-3"), "{ran:?}");
    let status = |name| fs::symlink_metadata(copy.0.join(name));
    let modes =
        ["time1", "time2", "time3", "time5"].map(|name| status(name).unwrap().mode() & 0o7777);
    assert_eq!(modes, [0o755, 0o710, 0o1777, 0o1777]);
    let second = status("time2").unwrap();
    assert_eq!(
        (second.mtime(), second.mtime_nsec(), second.atime_nsec()),
        (1, 123_456_789, 999_999_999)
    );
    assert_eq!(status("time1").unwrap().ino(), status("folder/second-name").unwrap().ino());
    assert!(status("device-1-3").is_err());
}

#[test]
fn extract_neither_replaces_existing_files_nor_follows_existing_symlinks() {
    let (copy, outside) = (Scratch::unused(), Scratch::unused());
    [&copy, &outside].into_iter().for_each(|scratch| fs::create_dir(&scratch.0).unwrap());
    fs::write(copy.0.join("time0"), "mine").unwrap();
    symlink(&outside.0, copy.0.join("folder")).unwrap();
    symlink(outside.0.join("new"), copy.0.join("time2")).unwrap();
    extract(&Fixture::load("stat").bytes(), "/", &copy.0)
        .failed_saying(&["time0", "folder", "time2"]);
    assert_eq!(fs::read(copy.0.join("time0")).unwrap(), b"mine");
    assert!(listing(&outside.0).is_empty() && copy.0.join("time3").exists());
}

#[test]
fn hostile_names_duplicates_and_symlinks_cannot_escape_the_destination() {
    let fixture = Fixture::load("stat");
    let (link, file, directory) = ("/folder/link", "/time0", "/folder");
    for (target, entries) in [
        ("..", &[("x", link), ("x", directory)][..]),
        ("../escaped", &[("x", link), ("x", file)]),
        ("../victim", &[("x", link), ("y", link), ("y", file), ("x", directory)]),
        ("..", &[("x", link), ("x/escaped", file), ("../escaped", file), ("..", directory)]),
    ] {
        let mut image = with_root_entries(&fixture, entries);
        image.edit_inode(fixture.number(link), |inode| {
            put::<4>(inode, 4, target.len() as u64);
            inode[I_BLOCK..][..target.len()].copy_from_slice(target.as_bytes());
        });
        let outer = Scratch::unused();
        fs::create_dir_all(outer.0.join("copy")).unwrap();
        fs::write(outer.0.join("victim"), "mine").unwrap();
        let outside = || {
            Vec::from_iter(
                listing(&outer.0).into_iter().filter(|(path, _)| !path.starts_with("copy")),
            )
        };
        let before = outside();
        assert_eq!(extract(&image.bytes, "/", &outer.0.join("copy")).status, 1);
        assert_eq!(outside(), before, "{entries:?}");
        assert!(outer.0.join("copy/x").is_symlink());
    }
}

#[test]
fn second_hard_link_gets_the_contents_if_the_first_name_already_exists() {
    let (fixture, copy) = (Fixture::load("1k"), Scratch::unused());
    let image = with_root_entries(&fixture, &[("a", "/tiny"), ("b", "/tiny"), ("c", "/tiny")]);
    fs::create_dir(&copy.0).unwrap();
    fs::write(copy.0.join("a"), "mine").unwrap();
    extract(&image.bytes, "/", &copy.0).failed_saying(&["cannot copy \"a\""]);
    let (mine, tiny) = ((1, crc32(b"mine")), (2, fixture.file("/tiny").crc32.unwrap()));
    assert!(
        listing(&copy.0)
            .into_values()
            .map(|(.., links, checksum)| (links, checksum))
            .eq([mine, tiny, tiny])
    );
}

#[test]
fn damaged_file_is_extracted_once_with_holes_for_the_lost_ranges() {
    let fixture = Fixture::load("1k");
    let names = Vec::from_iter((0..20).map(|number| number.to_string()));
    let entries = Vec::from_iter(names.iter().map(|name| (name.as_str(), "/deep")));
    let mut image = with_root_entries(&fixture, &entries);
    let fs = ext4_extents::Filesystem::open(&image.bytes).unwrap();
    let mut expected = crate::support::read(&fs, "/0").unwrap();
    assert_eq!(Some(crc32(&expected)), fixture.file("/deep").crc32);
    let leaf = fs.file("/0").unwrap().tree().unwrap().lookup_path(300).last().unwrap().unwrap();
    let (block, lost) = (image.block(leaf.block().unwrap()), leaf.logical_range());
    image.bytes[block].fill(0);
    let (first, end) = (lost.start as usize * 1024, lost.end as usize * 1024);
    expected[first..end].fill(0);

    let copy = Scratch::unused();
    let words = format!("bytes {first} to {} of \"0\" are lost", end - 1);
    assert_eq!(extract(&image.bytes, "/", &copy.0).failed_saying(&[&words]).err.lines().count(), 1);
    let found = listing(&copy.0);
    assert_eq!(found.len(), names.len());
    assert!(
        found.values().all(|&(.., links, checksum)| (links, checksum) == (20, crc32(&expected)))
    );
}

#[test]
#[ignore = "needs e2fsprogs"]
fn tree_deeper_than_path_max_is_extracted_with_few_open_files() {
    const DEPTH: usize = 1500;
    let name = "n".repeat(250);
    let down = format!("mkdir {name}\ncd {name}\n").repeat(DEPTH);
    let script = format!("{down}write data f\nsif f mode 0100400\nlink f /./again\n");
    let scratch = crate::support::e2fsprogs::made_with("-N 2000", "16M", &script);
    let copy = scratch.0.join("copy");
    let extract = crate::support::examples::example("extract");
    let status = Command::new("sh")
        .args(["-c", "ulimit -n 16 && exec \"$@\"", "sh"])
        .arg(extract.get_program())
        .args(extract.get_args())
        .args([&scratch.0.join("image"), Path::new("/"), &copy])
        .status();
    assert!(status.unwrap().success());

    let open = |at: &File, name: &str| {
        File::from(rustix::fs::openat(at, name, OFlags::RDONLY, Mode::empty()).unwrap())
    };
    let bottom = (0..DEPTH).fold(File::open(&copy).unwrap(), |at, _| open(&at, &name));
    let (file, again) = (open(&bottom, "f").metadata().unwrap(), copy.join("again"));
    assert_eq!(
        (file.ino(), file.nlink(), file.mode()),
        (again.metadata().unwrap().ino(), 2, 0o100400)
    );
    assert_eq!(fs::read(again).unwrap(), fs::read(scratch.0.join("data")).unwrap());
    assert!(Command::new("rm").arg("-rf").arg(copy).status().unwrap().success());
}

#[test]
#[ignore = "needs e2fsprogs"]
fn file_with_the_maximum_link_count_keeps_all_its_hard_links() {
    let (tree, copy) = (Scratch::unused(), Scratch::unused());
    let name = |number: u32| tree.0.join(format!("root/{}/{number}", number % 250));
    (0..250).for_each(|number| fs::create_dir_all(name(number).parent().unwrap()).unwrap());
    fs::write(name(0), "x").unwrap();
    (1..65_000).for_each(|number| fs::hard_link(name(0), name(number)).unwrap());
    crate::support::e2fsprogs::e2fsprogs(&tree.0, "mke2fs -qF -t ext4 -d root image 16M", 0);
    extract(&fs::read(tree.0.join("image")).unwrap(), "/", &copy.0).succeeded();
    assert_eq!(fs::metadata(copy.0.join("0/0")).unwrap().nlink(), 65_000);
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs the target directory on a filesystem with `user.` attributes"]
fn extract_sets_user_xattrs_and_summarizes_what_it_skipped_once() {
    let (fixture, out) = (Fixture::load("attributes-ext3"), Scratch::unused());
    let ran = extract(&fixture.bytes(), "/", &out.0);
    let mut others = 0;
    for (path, inode) in fixture.paths.iter().filter(|(path, _)| *path != b"/fifo") {
        for (name, value) in &fixture.files[inode].attributes {
            let (copy, mut found) = (out.0.join(OsStr::from_bytes(&path[1..])), [0; 400]);
            if name.starts_with(b"user.") {
                let length = rustix::fs::lgetxattr(copy, &name[..], &mut found).unwrap();
                assert_eq!(&found[..length], value);
            } else {
                others += 1;
            }
        }
    }
    assert_eq!(fs::metadata(out.0.join("many")).unwrap().mode(), 0o100444);
    // The ACL's mask is `rwx`, but the copy's group bits must be those of the ACL's group entry, `r--`.
    assert_eq!(fs::metadata(out.0.join("acl")).unwrap().mode(), 0o100640);
    let subtree_run = extract(&fixture.bytes(), "/folder/.", &Scratch::unused().0);
    assert!(subtree_run.err.contains("extended attributes (2)"), "{}", subtree_run.err);
    let ending = format!(
        "devices and FIFOs (1), extended attributes ({others}). The `tar` example keeps them.\n"
    );
    assert!(ran.status == 0 && ran.err.ends_with(&ending), "{}", ran.err);
}
