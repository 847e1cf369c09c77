//! The examples on a failing disk, and with a GNU ddrescue mapfile.

use super::{EXT2, EXT4};
use crate::support::examples::{Ran, Scratch};

/// Returns a ddrescue mapfile that marks `length` bytes at `start` as bad, and all others as rescued.
fn mapfile(start: u64, length: u64) -> Scratch {
    let end = start + length;
    Scratch::holding(
        format!("0 + 1\n0 {start} +\n{start} {length} -\n{end} {} +\n", 1_u64 << 50).as_bytes(),
    )
}

fn run(image: &Scratch, map: &Scratch, name: &str, rest: &[&str]) -> Ran {
    image.run(name, &[&["--mapfile", map.0.to_str().unwrap()], rest].concat())
}

#[test]
fn mapfile_offsets_are_relative_to_the_disk_and_not_the_partition() {
    // Linux stored bytes 99,328 to 100,008 of `/sparse`, inode 12, in block 20.
    let demo = include_bytes!("../../../../examples/demo.img");
    let (disk, map) =
        (Scratch::holding(&[&[0; 4096], &demo[..]].concat()), mapfile(4096 + 20 * 1024 + 512, 512));
    let hit = run(&disk, &map, "owner", &["--offset", "4096", "--paths"]).succeeded();
    assert_eq!(
        hit.out,
        "block 20: inode 12, logical block 97, written, bytes 99328 to 100008, \"/sparse\"\n"
    );

    let copy = Scratch::unused();
    run(&disk, &map, "extract", &["--offset", "4096", "/sparse", copy.0.to_str().unwrap()])
        .failed_saying(&["bytes 99328 to 100008 of \"sparse\" are lost", "known to be unreadable"]);
    assert!(std::fs::read(copy.0.join("sparse")).unwrap().starts_with(b"Hello world"));
    let streamed = run(&disk, &map, "cat", &["--offset", "4096", "/sparse"])
        .failed_saying(&["could not read"]);
    assert_eq!(streamed.bytes.len(), 99_328);
}

#[test]
fn owner_summarizes_a_huge_bad_range_in_few_lines() {
    let (image, map) = (Scratch::holding(EXT4), mapfile(300 << 10, 1 << 40));
    assert!(run(&image, &map, "owner", &[]).out.lines().count() < 100);
}

#[test]
fn examples_reject_a_malformed_mapfile_and_give_the_line_number() {
    let (image, map) = (Scratch::holding(EXT4), Scratch::holding(b"0 +\n0 zero +\n"));
    run(&image, &map, "check", &[]).failed_saying(&["line 2 of the mapfile"]);
}

#[test]
fn backup_option_bypasses_an_unreadable_superblock() {
    let (image, map) = (Scratch::holding(EXT2), mapfile(1024, 512));
    run(&image, &map, "cat", &["/t"]).failed_saying(&["--backup"]);
    let ran = run(&image, &map, "cat", &["--backup", "/t"]);
    assert_eq!((ran.status, ran.bytes), (0, image.run("cat", &["/t"]).succeeded().bytes));
}

#[test]
fn gpt_disk_is_readable_despite_one_bad_sector_in_its_partition_table() {
    let mut disk = std::io::Cursor::new([&[0; 64 << 10], EXT4, &[0; 64 << 10]].concat());
    let mut gpt = gptman::GPT::new_from(&mut disk, 512, [1; 16]).unwrap();
    gpt[1] = gptman::GPTPartitionEntry {
        partition_type_guid: [2; 16],
        unique_partition_guid: [3; 16],
        starting_lba: 128,
        ending_lba: 127 + EXT4.len() as u64 / 512,
        ..gptman::GPTPartitionEntry::empty()
    };
    gpt.write_into(&mut disk).unwrap();
    gptman::GPT::write_protective_mbr_into(&mut disk, 512).unwrap();
    let (image, expected) =
        (Scratch::holding(disk.get_ref()), Scratch::holding(EXT4).run("cat", &["/t"]));
    for sector in 0..4 {
        let ran = run(&image, &mapfile(sector * 512, 512), "cat", &["/t"]);
        assert_eq!((ran.status, &ran.bytes), (0, &expected.bytes), "sector {sector}: {}", ran.err);
    }
}

#[test]
fn a_replay_that_stops_at_an_unreadable_block_exits_with_1() {
    let fs = ext4_extents::Filesystem::open(super::SNAPSHOT).unwrap();
    let journal = fs.inode(8).unwrap().tree().unwrap();
    let ext4_extents::RunKind::Written { physical } = journal.lookup(1).unwrap().kind() else {
        panic!()
    };
    let (image, map) = (Scratch::holding(super::SNAPSHOT), mapfile(physical * 1024, 512));
    run(&image, &map, "cat", &["/t"]).failed_saying(&["--stop-at-damage"]);
    let ran =
        run(&image, &map, "cat", &["--stop-at-damage", "/t"]).failed_saying(&["could not be read"]);
    assert_eq!(ran.bytes.len(), 110);
}

/// Builds `failing_pread.c`, for `LD_PRELOAD`.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub fn preloaded_library() -> Scratch {
    let (library, source) = (Scratch::unused(), "tests/suite/source/failing_disks/failing_pread.c");
    let mut compiler = std::process::Command::new("cc");
    let built = compiler.args(["-shared", "-fPIC", source, "-o"]).arg(&library.0).status();
    assert!(built.unwrap().success());
    library
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod with_failing_reads {
    use std::fs::File;
    use std::os::unix::fs::FileExt;
    use std::process::Command;

    use super::*;
    use crate::source::failing_disks::{SNAPSHOT, Subject};
    use crate::support::examples::example;

    /// Failure patterns for `failing_pread.c`. A sector fails always, once, after one success, twice, or
    /// every other time.
    const MASKS: [u32; 5] = [!0, 1, !1, 3, 0x5555_5555];

    struct Bench {
        subject: Subject,
        image: Scratch,
        library: Scratch,
    }

    impl Bench {
        fn new(bytes: &'static [u8]) -> Self {
            let library = preloaded_library();
            Self { subject: Subject::new(bytes), image: Scratch::holding(bytes), library }
        }

        fn run(&self, failures: &str, name: &str, rest: &[&str]) -> (i32, Vec<u8>, String) {
            let mut command = example(name);
            command.env("LD_PRELOAD", &self.library.0).env("FAILURES", failures);
            let output = command.arg(&self.image.0).args(rest).output().unwrap();
            (
                output.status.code().unwrap(),
                output.stdout,
                String::from_utf8(output.stderr).unwrap(),
            )
        }

        /// Asserts that each file in `copy` is correct, or that the example failed and reported the lost
        /// bytes.
        fn assert_copy(&self, case: &str, copy: &Scratch, status: i32, messages: &str) {
            let fs = ext4_extents::journal::open(self.subject.image).unwrap();
            let lost = Vec::from_iter(messages.lines().filter_map(|line| {
                let words = Vec::from_iter(line.strip_prefix("error: bytes ")?.split(' '));
                Some(words[0].parse::<u64>().unwrap()..=words[2].parse().unwrap())
            }));
            for (path, (number, offsets)) in
                self.subject.files.iter().filter(|(_, file)| !file.1.is_empty())
            {
                let Ok(file) = File::open(copy.0.join(str::from_utf8(path).unwrap())) else {
                    assert_eq!(status, 1, "{case}: a file is missing");
                    continue;
                };
                for &offset in offsets {
                    let (mut expected, mut found) = ([0; 1024], [0; 1024]);
                    let mut reader = fs.inode(*number).unwrap().reader().unwrap();
                    assert_eq!(
                        file.read_at(&mut found, offset).ok(),
                        reader.read_at(offset, &mut expected).ok()
                    );
                    let is_reported =
                        status == 1 && lost.iter().any(|bytes| bytes.contains(&offset));
                    assert!(
                        found == expected || found == [0; 1024] && is_reported,
                        "{case}: {offset}\n{messages}"
                    );
                }
            }
        }

        fn assert_copies(&self, failures: &str) {
            let copy = Scratch::unused();
            let (status, _, messages) =
                self.run(failures, "extract", &["/", copy.0.to_str().unwrap()]);
            self.assert_copy(&format!("extract, {failures}"), &copy, status, &messages);

            let (status, archive, messages) = self.run(failures, "tar", &["/"]);
            let (file, copy) = (Scratch::holding(&archive), Scratch::unused());
            if !archive.is_empty() {
                assert!(archive.ends_with(&[0; 1024]), "{failures}: {messages}");
                std::fs::create_dir(&copy.0).unwrap();
                let unpacked =
                    Command::new("tar").arg("-xf").arg(&file.0).arg("-C").arg(&copy.0).output();
                assert!(unpacked.unwrap().status.success(), "{failures}: {messages}");
            }
            self.assert_copy(&format!("tar, {failures}"), &copy, status, &messages);
        }

        fn sweep(&self) {
            let others: [(&str, &[&str]); 6] = [
                ("cat", &["/a/d"]),
                ("map", &["/a/d"]),
                ("tree", &["/a/d"]),
                ("check", &[]),
                ("owner", &["--paths", "100"]),
                ("deleted", &["--carve"]),
            ];
            let intact = others.map(|(name, rest)| self.run("", name, rest));
            for (sector, quick_mask) in
                self.subject.sectors().into_iter().zip(MASKS.into_iter().cycle())
            {
                let is_full = std::env::var_os("SWEEP_STRIDE").is_some();
                for mask in MASKS.into_iter().filter(|&mask| is_full || mask == quick_mask) {
                    let failures = format!("{sector} {mask}");
                    self.assert_copies(&failures);
                    for ((name, rest), (_, expected, _)) in others.iter().zip(&intact) {
                        let (status, output, messages) = self.run(&failures, name, rest);
                        let says_why = (String::from_utf8_lossy(&output) + &*messages)
                            .contains("not read")
                            || messages.contains("not be read");
                        let is_right = status == 0 && output == *expected;
                        assert!(
                            is_right || status == 1 && (says_why || *name == "check"),
                            "{name}, {failures}: {messages}"
                        );
                        assert!(*name != "cat" || expected.starts_with(&output), "{failures}");
                    }
                }
            }
        }
    }

    #[test]
    #[ignore = "needs cc and GNU tar"]
    fn examples_are_correct_or_report_the_failure_whichever_sector_fails() {
        [EXT4, EXT2, SNAPSHOT].into_iter().for_each(|image| Bench::new(image).sweep());
    }

    #[test]
    #[ignore = "needs cc and GNU tar"]
    fn leaves_that_fail_intermittently_never_shift_copied_data() {
        let bench = Bench::new(EXT4);
        let fs = ext4_extents::Filesystem::open(EXT4).unwrap();
        let nodes = fs.file("/a/d").unwrap().tree().unwrap().nodes().flatten();
        let leaves =
            Vec::from_iter(nodes.filter(|node| node.depth() == 0).filter_map(|node| node.block()));
        for (first, second) in (0..8).flat_map(|first| (0..8).map(move |second| (first, second))) {
            let [first, second]: [u32; 2] = [(1 << first) - 1, !0 << second];
            bench.assert_copies(&format!("{} {first} {} {second}", 2 * leaves[0], 2 * leaves[1]));
        }
    }
}
