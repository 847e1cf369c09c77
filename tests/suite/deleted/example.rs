//! The output and exit status of the `deleted` example.

use super::load;
use crate::model::{joined, with_holes};
use crate::support::crc32;
use crate::support::e2fsprogs::{debugfs, e2fsprogs};
use crate::support::examples::{Scratch, run};

#[test]
fn deleted_example_lists_and_saves_candidates_without_overwriting_files() {
    for name in ["journal", "bigalloc-inline"] {
        let (fixture, image) = load(name);
        let (file, scratch) = (Scratch::holding(&image.bytes), Scratch::unused());
        let options = ["--carve", "--out", scratch.0.to_str().unwrap()];
        let listing = file.run("deleted", &options).succeeded();
        let mut expected_runs = Vec::new();
        for (number, heading) in (1..).zip(listing.out.split("# candidate ").skip(1)) {
            let path = format!("/gone/{}", heading.split('"').nth(1).unwrap());
            let (inode, answer) = (fixture.number(&path), fixture.file(&path));
            assert!(heading.contains(&format!("#   its path was \"{path}\"\n")), "{heading}");
            assert!(heading.starts_with(&format!("{number} inode {inode} generation ")));
            assert!(heading.contains(&format!(" size {} from journal\n", answer.size)));
            let bytes = std::fs::read(scratch.0.join(number.to_string())).unwrap();
            assert_eq!(Some(crc32(&bytes)), answer.crc32, "{path}");
            if !answer.extents.is_empty() {
                expected_runs.extend(with_holes(&answer.extents, answer.size.div_ceil(1024)));
            }
        }
        assert!(!expected_runs.is_empty());
        assert_eq!(joined(listing.runs()), joined(expected_runs));

        std::fs::write(scratch.0.join("1"), "mine").unwrap();
        file.run("deleted", &options).failed_saying(&["cannot save"]);
        assert_eq!(std::fs::read(scratch.0.join("1")).unwrap(), b"mine");
    }
}

#[test]
fn deleted_example_carves_without_a_superblock_given_a_block_size() {
    let (_, mut image) = load("no-journal");
    image.bytes[..8192].fill(0);
    let file = Scratch::holding(&image.bytes);
    file.run("deleted", &["--carve"]).failed_saying(&["--backup", "--block-size"]);
    let listing = file.run("deleted", &["--block-size", "1024"]).succeeded().out;
    assert!(listing.starts_with("# candidate 1 inode ? generation ? size ? from carved\n"));
    assert!(listing.contains("#   logical blocks 167 to 167 are lost\n"));
    assert_eq!(file.run("deleted", &["--block-size", "1000"]).status, 2);
    assert_eq!(run("map", ["--carve", "image", "2"]).status, 2);
}

#[test]
fn deleted_example_continues_if_the_journal_cannot_be_replayed() {
    let (_, mut image) = load("journal");
    image.edit_superblock(|superblock| superblock[0x60] |= 0x4);
    super::wipe_inode_tables(&mut image);
    let ran = Scratch::holding(&image.bytes).run("deleted", &[]);
    assert!(ran.status == 0 && ran.err.contains("the superblock's copy"), "{ran:?}");
    assert_eq!(ran.out.matches(" from journal").count(), 8);

    image.edit_superblock(|superblock| superblock[0x10C..0x150].fill(0));
    let ran = Scratch::holding(&image.bytes).run("deleted", &["--carve"]);
    assert!(ran.failed_saying(&["cannot replay"]).out.contains(" from carved"));
}

/// Writes the inode table and the directory blocks to the journal, then deletes three files with the
/// same name and two of their directories.
#[test]
#[ignore = "needs e2fsprogs"]
fn deleted_files_with_the_same_name_are_distinguished_by_path() {
    let directories = ["music", "music/a", "music/b", "kept"];
    let create =
        directories.map(|path| format!("cd /\nmkdir {path}\ncd {path}\nwrite data cover.jpg\n"));
    let scratch =
        crate::support::e2fsprogs::made_with("-N 64 -O ^resize_inode", "4M", &create.concat());
    let bytes = std::fs::read(scratch.0.join("image")).unwrap();
    let fs = ext4_extents::Filesystem::open(&bytes).unwrap();
    let mut blocks = Vec::from_iter(fs.tables().last().unwrap().unwrap().blocks());
    // The root directory is not journalled, so the paths must be completed from the live directories.
    for path in directories {
        let run = fs.file(path).unwrap().tree().unwrap().lookup(0).unwrap();
        let ext4_extents::RunKind::Written { physical } = run.kind() else { panic!() };
        blocks.push(physical);
    }
    let copies = blocks.iter().flat_map(|&block| &bytes[block as usize * 1024..][..1024]);
    std::fs::write(scratch.0.join("copies"), Vec::from_iter(copies.copied())).unwrap();
    let list = Vec::from_iter(blocks.iter().map(u64::to_string)).join(",");
    debugfs(&scratch.0, "-wf", &format!("jo\njw -b {list} copies\njc\n"));
    e2fsprogs(&scratch.0, "e2fsck -fy image", 1);
    let script = "rm music/a/cover.jpg\nrm music/b/cover.jpg\nrm kept/cover.jpg\nrmdir music/a\nrmdir music/b\n";
    debugfs(&scratch.0, "-wf", script);

    let listing = run("deleted", [scratch.0.join("image")]).succeeded().out;
    let paths = listing.lines().filter_map(|line| line.strip_prefix("#   its path was "));
    let expected = ["/music/a", "/music/b", "/kept"].map(|path| format!("\"{path}/cover.jpg\""));
    assert!(paths.eq(expected), "{listing}");
}
