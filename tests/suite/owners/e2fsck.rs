//! `Check` accepts the filesystems that `e2fsck -fn` accepts.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ext4_extents::owners::{Check, Problem};
use ext4_extents::{Filesystem, TableKind};

use super::{findings, made_with, numbers, scanned};
use crate::fs::against_debugfs::seeds;
use crate::model::Random;
use crate::model::crc::{crc32c, inode_seed};
use crate::support::e2fsprogs::{debugfs, e2fsck_passes, e2fsprogs, open_image};
use crate::support::examples::Scratch;

fn overwrite(work_dir: &Path, offset: u64, bytes: &[u8]) {
    let image = File::options().write(true).open(work_dir.join("image")).unwrap();
    image.write_all_at(bytes, offset).unwrap();
}

fn layout_options(random: &mut Random) -> String {
    let block_size = random.pick(&[1024, 1024, 2048, 4096]);
    let mut options =
        format!("-t {} -b {block_size}", random.pick(&["ext2", "ext3", "ext4", "ext4", "ext4"]));
    let cluster = format!("-O extent,bigalloc -C {}", block_size << (1 + random.below(4)));
    for choices in [
        &["-g 256", "-g 1024", "-g 2056", &cluster, &cluster][..],
        &["-I 128", "-I 512", "-O inline_data"],
        &["-N 64", "-i 2048"],
        &["-O ^flex_bg", "-O flex_bg -G 2", "-O flex_bg -G 256"],
        &["-O meta_bg,^resize_inode", "-O ^resize_inode", "-O ^sparse_super,^resize_inode"],
        &["-O sparse_super2"],
        &[
            "-O ^metadata_csum",
            "-O ^metadata_csum,uninit_bg",
            "-O metadata_csum,metadata_csum_seed",
        ],
        &["-O ^64bit", "-O extent,64bit"],
        &["-O ^has_journal", "-O has_journal,fast_commit", "-O has_journal,orphan_file"],
        &["-O quota", "-O quota,project", "-O ea_inode", "-O large_dir", "-O casefold"],
        &["-E packed_meta_blocks=1", "-E stride=13", "-E resize=400000", "-E num_backup_sb=1"],
        &["-l bad-blocks"],
    ] {
        if random.below(3) == 0 {
            options += &format!(" {}", random.pick(choices));
        }
    }
    options
}

fn change(random: &mut Random) -> String {
    let tuning = random.pick(&[
        "-O metadata_csum",
        "-O ^metadata_csum",
        "-O extent",
        "-O flex_bg",
        "-O uninit_bg",
        "-O ^has_journal",
        "-j",
        "-O quota",
        "-O ^quota",
        "-Q prjquota",
        "-O orphan_file",
        "-O ^orphan_file",
        "-O ^dir_index",
        "-O ^resize_inode",
        "-O sparse_super",
        "-O ^filetype",
        "-I 512",
        "-U 0b10ca04-0000-4000-8000-000000000001",
    ]);
    match random.below(8) {
        0..3 => format!("resize2fs -f image {}K", 9000 + random.below(150_000)),
        3 => format!("resize2fs -f {} image", random.pick(&["-M", "-b", "-s"])),
        _ => format!("tune2fs -f {tuning} image"),
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn random_layouts_that_pass_e2fsck_have_no_findings() {
    let (mut compared, seeds) = (0, seeds());
    for seed in seeds.clone() {
        let (scratch, mut random) = (Scratch::unused(), Random(seed));
        for number in 0..120 {
            let directory = scratch.0.join(random.pick(&["root/a", "root/a", "root/b/c"]));
            fs::create_dir_all(&directory).unwrap();
            let length = random.pick(&[0, 30, 3000, 30_000]);
            fs::write(directory.join(format!("{number:040}")), vec![1; length]).unwrap();
        }
        let bad = (0..4).map(|_| format!("{}\n", 600 + random.below(8000)));
        fs::write(scratch.0.join("bad-blocks"), String::from_iter(bad)).unwrap();
        let (options, size) = (layout_options(&mut random), 20_000 + random.below(60_000));
        let mut steps = vec![format!("mke2fs -qF {options} -d root image {size}K")];
        for _ in 0..4 {
            steps.extend([change(&mut random), "e2fsck -fyD image".into()]);
        }
        for (done, step) in steps.iter().enumerate() {
            // The tools reject some option combinations and hang on a few, so allow any status and set a
            // timeout.
            e2fsprogs(&scratch.0, &format!("timeout 20 {step}"), i32::MAX);
            if e2fsck_passes(&scratch.0) {
                assert_eq!(
                    findings(&open_image(&scratch.0)),
                    [""; 0],
                    "seed {seed}: {:#?}",
                    &steps[..=done]
                );
                compared += 1;
            } else if done == 0 {
                break;
            }
        }
    }
    assert!(compared >= 2 * seeds.count(), "only {compared} images were clean");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn bad_block_in_an_inode_table_is_an_error_only_if_an_entry_points_into_it() {
    for options in ["", "-O ^metadata_csum,^uninit_bg"] {
        let scratch = made_with(options, "32M", "");
        fs::write(scratch.0.join("bad-blocks"), "700\n").unwrap();
        e2fsprogs(&scratch.0, "e2fsck -fy -l bad-blocks image", 1);
        overwrite(&scratch.0, 700 * 1024, &[0xAA; 1024]);
        assert!(e2fsck_passes(&scratch.0));
        assert_eq!(findings(&open_image(&scratch.0)), [""; 0]);

        let place = debugfs(&scratch.0, "-f", "imap <11>\n");
        let block = numbers(place.split_once("located at block").unwrap().1).next().unwrap();
        debugfs(&scratch.0, "-wf", &format!("sif <1> block[0] {block}\n"));
        assert!(!e2fsck_passes(&scratch.0));
        assert!(
            findings(&open_image(&scratch.0))
                .iter()
                .any(|line| line.contains("11, but must point to an inode that is not in a bad"))
        );

        // When a file's inode is in a bad block, e2fsck frees the file's blocks but leaves the inode
        // unchanged.
        let scratch = made_with(options, "8M", "write data a\nwrite data b\n");
        let table =
            open_image(&scratch.0).tables().flatten().find(|at| at.kind() == TableKind::InodeTable);
        fs::write(scratch.0.join("bad-blocks"), format!("{}\n", table.unwrap().blocks().start + 3))
            .unwrap();
        e2fsprogs(&scratch.0, "e2fsck -fy -l bad-blocks image", 1);
        assert!(e2fsck_passes(&scratch.0));
        assert_eq!(findings(&open_image(&scratch.0)), [""; 0]);
    }
    let scratch = made_with("", "8M", "");
    fs::write(scratch.0.join("bad-blocks"), "16385\n").unwrap();
    let options = "-t ext4 -b 1024 -g 1024 -O meta_bg,^resize_inode -l bad-blocks";
    e2fsprogs(&scratch.0, &format!("mke2fs -qF {options} image 32M"), 0);
    assert!(e2fsck_passes(&scratch.0));
    assert_eq!(findings(&open_image(&scratch.0)), [""; 0]);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn check_reports_misaligned_clusters_and_a_corrupt_journal() {
    let bigalloc = "-b 1024 -O bigalloc -C 16384";
    let two_clusters = "write data f\npunch f 3 3\nsif f block[0] 0x2f30a\nsif f block[4] 3\n\
                        sif f block[6] 4\nsif f block[7] 1\nsif f block[8] 7012\nsetb 7012\n";
    for (options, script, start, words) in [
        (bigalloc, "write data f\nsif f block[3] 1\n", "inode 12: error", "not aligned"),
        (bigalloc, two_clusters, "inode 12: error", "block 7012 is not aligned"),
        ("", "punch <8> 500 500\n", "inode 8: error", "in use is 500,"),
        ("", "sif <8> size 512000\n", "inode 8: error", "s_maxlen"),
        ("", "zap_block -f <8> 0\n", "inode 8: error", "h_blocktype"),
        ("", "sif <8> links_count 0\n", "inode 8: error", "lacks a link"),
        ("-t ext3", "sif <8> block[5] 0\n", "inode 8: error", "in use is 5,"),
    ] {
        let scratch = made_with(options, "8M", script);
        let found = findings(&open_image(&scratch.0));
        let is_named = |line: &String| line.starts_with(start) && line.contains(words);
        assert!(found.iter().any(is_named), "{script}: {found:?}");
    }
}

fn orphans(work_dir: &Path) -> (Vec<u32>, Vec<String>) {
    let (notes, others): (Vec<_>, Vec<_>) = Check::new(&open_image(work_dir))
        .partition(|finding| matches!(finding.problem(), Problem::Orphan) && finding.is_note());
    let notes = notes.iter().map(|note| *note.inodes().unwrap().start());
    (notes.collect(), others.iter().map(ToString::to_string).collect())
}

#[test]
#[ignore = "needs e2fsprogs"]
fn inodes_on_the_orphan_list_are_notes_and_a_broken_list_is_an_error() {
    let mut script = "write data truncated\nmkdir removed\nmkdir replaced\n".to_owned();
    (0..99).for_each(|number| {
        script += &format!("link truncated removed/{number:030}\nexpand removed\n")
    });
    let scratch = made_with("", "8M", &script);
    e2fsprogs(&scratch.0, "e2fsck -fyD image", 1);
    assert!(debugfs(&scratch.0, "-f", "htree removed\n").contains("Root node dump"));
    // `rmdir` sets a removed directory's size to 0, but being replaced by `rename` does not.
    let script = "unlink removed\nunlink replaced\nsif <13> size 0\nsif <13> links_count 0\n\
                  sif <14> links_count 0\nssv last_orphan 12\nsif <12> dtime 14\nsif <14> dtime 13\n";
    debugfs(&scratch.0, "-wf", script);
    assert_eq!(orphans(&scratch.0), (vec![12, 13, 14], vec![]));

    for next in [12, 8, 100, 1_700_000_000] {
        debugfs(&scratch.0, "-wf", &format!("sif <13> dtime @{next}\n"));
        let (listed, errors) = orphans(&scratch.0);
        let words = format!("an orphan's inode is {next},");
        assert_eq!((listed, errors.len()), (vec![12, 13, 14], 1), "{errors:?}");
        assert!(errors[0].starts_with("inode 13: error") && errors[0].contains(&words));
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn orphan_file_entries_are_notes_and_any_changed_byte_is_an_error() {
    let script = "write data a\nwrite data b\nunlink b\nsif <14> links_count 0\n";
    let scratch = made_with("-O orphan_file", "8M", script);
    let block = debugfs(&scratch.0, "-f", "bmap <12> 1\n");
    let block = numbers(block.lines().last().unwrap()).next().unwrap();
    let fs = open_image(&scratch.0);
    let seed = inode_seed(crc32c(!0, &fs.uuid()), 12, fs.inode(12).unwrap().generation());
    let mut words = [0_u32; 256];
    (words[0], words[253], words[254]) = (14, 13, 0x0B10_CA04);
    let slots = words.map(u32::to_le_bytes).concat();
    words[255] = crc32c(crc32c(seed, &block.to_le_bytes()), &slots[..1016]);
    let bytes = words.map(u32::to_le_bytes).concat();

    let mut random = Random(20);
    for at in (0..40).map(|_| random.below(1024) as usize).chain([1016, 1023]) {
        let mut changed = bytes.clone();
        changed[at] ^= 1 << (at % 8);
        overwrite(&scratch.0, block * 1024, &changed);
        let start = format!("inode 12: error: the orphan file in block {block} is damaged");
        assert!(matches!(&orphans(&scratch.0).1[..], [error] if error.starts_with(&start)));
    }
    overwrite(&scratch.0, block * 1024, &bytes);
    assert_eq!(orphans(&scratch.0), (vec![13, 14], vec![]));
    // Confirm that the synthesized block is valid: e2fsck accepts it too, and frees the deleted inode.
    debugfs(&scratch.0, "-wf", "feature orphan_present\n");
    assert!(e2fsprogs(&scratch.0, "e2fsck -fy image", 1).contains("Clearing orphaned inode 14"));
}

#[test]
#[ignore = "needs e2fsprogs"]
fn current_backup_superblock_is_preferred_to_a_stale_one() {
    const SAME: &str =
        "-t ext4 -O ^metadata_csum,^uninit_bg -E nodiscard -U 0b10ca04-0000-4000-8000-000000000001";
    const LATER: &str = "env E2FSPROGS_FAKE_TIME=2000000000 mke2fs -qF -t ext4 -E nodiscard";
    let remade = |clock| format!("env E2FSPROGS_FAKE_TIME={clock} mke2fs -qF {SAME} image 40M");
    // Each case: the first filesystem's options and size, a command that resizes or replaces it, and the
    // last group whose superblock is then wiped.
    for (options, size, change, wiped_groups) in [
        ("", "128M", "resize2fs image 40M".to_owned(), 0),
        ("", "128M", "resize2fs image 40M".into(), 1),
        ("-O ^metadata_csum", "128M", "resize2fs image 20M".into(), 0),
        ("-O sparse_super2", "30M", "resize2fs image 80M".into(), 1),
        ("-O sparse_super2", "80M", "resize2fs image 30M".into(), 1),
        ("-O sparse_super2", "208M", "resize2fs -f image 96M".into(), 1),
        ("", "128M", format!("{LATER} -b 1024 -g 4000 image 40M"), 0),
        ("", "128M", format!("{LATER} -b 4096 -g 2200 image 40M"), 0),
        (SAME, "128M", remade(1_000_000_000), 0),
        (SAME, "128M", remade(2_000_000_000), 1),
    ] {
        let scratch = made_with(options, size, "write data f\n");
        let before = fs::read(scratch.0.join("image")).unwrap();
        e2fsprogs(&scratch.0, &change, 0);
        let (current, mut bytes) =
            (open_image(&scratch.0), fs::read(scratch.0.join("image")).unwrap());
        bytes.extend(before.get(bytes.len()..).unwrap_or_default());
        (0..=wiped_groups).for_each(|group| bytes[(1 + 8192 * group) * 1024..][..1024].fill(0));
        let fs = Filesystem::open_by_backup(&bytes).unwrap();
        assert_eq!(fs.geometry(), current.geometry(), "{options}, {change}");
        assert_eq!(scanned(&fs), scanned(&current));
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn newer_backup_without_a_root_directory_is_preferred_to_an_older_one_with() {
    let scratch = made_with("", "300M", "");
    let later = "env E2FSPROGS_FAKE_TIME=2000000000 mke2fs -qF -t ext4 -E nodiscard -b 4096 image";
    e2fsprogs(&scratch.0, later, 0);
    overwrite(&scratch.0, 0, &[0; 200 << 10]);
    let fs = Filesystem::open_by_backup(File::open(scratch.0.join("image")).unwrap()).unwrap();
    assert_eq!(fs.geometry().block_size(), 4096);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn check_through_a_backup_superblock_reports_no_error_for_orphans() {
    let script = "write data a\nwrite data b\nssv last_orphan 13\nsif b dtime 12\n";
    let scratch = made_with("", "32M", script);
    assert_eq!(orphans(&scratch.0), (vec![12, 13], vec![]));
    overwrite(&scratch.0, 1024, &[0; 1024]);
    let fs = Filesystem::open_by_backup(File::open(scratch.0.join("image")).unwrap()).unwrap();
    assert!(Check::new(&fs).all(|finding| finding.is_note()));
}
