//! Group metadata, block owners, paths, backups and check findings, compared with e2fsprogs on random
//! images.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use ext4_extents::owners::{Check, Claim, NameMap, Owner, OwnerMap, Problem};
use ext4_extents::{FileKind, Filesystem, Storage, TableKind};

use super::{findings, numbers, scanned};
use crate::fs::against_debugfs::for_random_images;
use crate::model::Random;
use crate::support::e2fsprogs::{debugfs, e2fsprogs, open_image};
use crate::support::examples::Scratch;

#[test]
#[ignore = "needs mke2fs, debugfs, dumpe2fs and e2fsck; run with --ignored"]
fn random_images_agree_with_e2fsprogs_before_and_after_damage() {
    for_random_images(|work_dir, _, random| {
        compare_tables_and_bitmaps(work_dir);
        compare_owners_and_names(work_dir, random);
        fs::copy(work_dir.join("image"), work_dir.join("valid")).unwrap();
        for _ in 0..4 {
            compare_findings(work_dir, random);
            fs::copy(work_dir.join("valid"), work_dir.join("image")).unwrap();
        }
        compare_backup(work_dir);
    });
}

fn compare_tables_and_bitmaps(work_dir: &Path) {
    let (fs, report) = (open_image(work_dir), e2fsprogs(work_dir, "dumpe2fs image", 0));
    let mut expected = BTreeSet::new();
    for (group, text) in
        (0..).zip(report.split("\nGroup ").filter(|text| text.contains("(Blocks ")))
    {
        for (label, kind) in [
            ("Primary superblock at ", "superblock"),
            ("Backup superblock at ", "backup superblock"),
            ("Group descriptors at ", "group descriptors"),
            ("Group descriptor at ", "group descriptors"),
            ("Reserved GDT blocks at ", "reserved descriptor blocks"),
            ("Block bitmap at ", "block bitmap"),
            ("Inode bitmap at ", "inode bitmap"),
            ("Inode table at ", "inode table"),
        ] {
            let Some((_, rest)) = text.split_once(label) else { continue };
            let ends: Vec<_> = numbers(rest.split([' ', ',', '\n']).next().unwrap()).collect();
            expected.insert((group, kind.to_owned(), ends[0], ends[ends.len() - 1] + 1));
        }
        let free = text.lines().find_map(|line| line.strip_prefix("  Free blocks: ")).unwrap();
        let bitmap = fs.block_bitmap(group).unwrap();
        // Under bigalloc, dumpe2fs ends a range at its last cluster's first block.
        let starts = free.split(", ").filter_map(|range| numbers(range).next());
        assert!(starts.eq(bitmap.free_ranges().map(|free| free.start)), "{text}");
    }
    let tables = fs.tables().map(Result::unwrap).filter_map(|table| {
        let kind = match table.kind() {
            TableKind::BootBlock | TableKind::MultiMountProtection => return None,
            TableKind::BackupDescriptors => TableKind::Descriptors,
            kind => kind,
        };
        Some((table.group(), kind.to_string(), table.blocks().start, table.blocks().end))
    });
    assert_eq!(tables.collect::<BTreeSet<_>>(), expected);
}

fn compare_owners_and_names(work_dir: &Path, random: &mut Random) {
    let fs = open_image(work_dir);
    let map = OwnerMap::new(&fs);
    let count = fs.geometry().block_count();
    let blocks: BTreeSet<_> =
        (0..400).map(|nth| 1 + random.below(if nth < 300 { 3000 } else { count - 1 })).collect();
    let list =
        |numbers: Vec<u64>| numbers.iter().map(|number| format!(" {number}")).collect::<String>();
    let report =
        debugfs(work_dir, "-f", &format!("icheck{}\n", list(blocks.iter().copied().collect())));
    let rows = report.lines().filter_map(|line| line.split_once('\t'));
    let expected =
        rows.filter_map(|(block, inode)| Some((block.parse().ok()?, inode.parse().ok()?)));
    let owner_of = |&block| Some((block, map.claims_at(block).find_map(|claim| claim.inode())?));
    let owners: BTreeMap<u64, u32> = blocks.iter().filter_map(owner_of).collect();
    assert_eq!(owners, expected.collect());

    let inodes: BTreeSet<_> =
        owners.into_values().filter(|&inode| inode > 10).chain([11]).collect();
    let report = debugfs(
        work_dir,
        "-f",
        &format!("ncheck{}\n", list(inodes.iter().map(|&inode| inode.into()).collect())),
    );
    let rows = report.lines().filter_map(|line| line.split_once('\t'));
    let expected = rows.filter_map(|(inode, path)| {
        Some((inode.parse().ok()?, path.replace("//", "/").into_bytes()))
    });
    let names = NameMap::new(&fs, inodes.iter().copied());
    let found = inodes.iter().flat_map(|&inode| names.paths(inode).map(move |path| (inode, path)));
    assert_eq!(found.collect::<BTreeSet<_>>(), expected.collect());
}

/// Cross-links a file's block with another owner's, or marks an owned block as free, and asserts that
/// `Check` and `e2fsck` blame the same inodes.
fn compare_findings(work_dir: &Path, random: &mut Random) {
    let valid = open_image(work_dir);
    let map = OwnerMap::new(&valid);
    let claims: Vec<_> = map.claims_in(2..).filter(|claim| claim.inode() != Some(7)).collect();
    // Pick files of one block, so that the block pointer to change is in `i_block`.
    let victims = valid.inodes().flatten().filter(|inode| {
        inode.number() > 11
            && inode.kind() == FileKind::Regular
            && inode.runs().is_ok_and(|runs| runs.flatten().map(|run| run.length()).eq([1]))
            && claims.iter().any(|claim| claim.inode() == Some(inode.number()))
    });
    let victims: Vec<_> = victims.map(|inode| (inode.number(), inode.storage())).collect();
    let mut pick = |wants_table: bool| -> (&Claim, u64) {
        let choices: Vec<_> =
            claims.iter().filter(|claim| claim.inode().is_none() == wants_table).collect();
        let claim = random.pick(&choices);
        (claim, claim.blocks().start)
    };
    let targets = [pick(false), pick(true), pick(false)];
    let kind = if victims.is_empty() { 2 } else { random.below(3) as usize };
    let (target, block) = targets[kind];
    let script = if kind == 2 {
        format!("freeb {block}\n")
    } else {
        let (victim, storage) = random.pick(&victims);
        let word = if storage == Storage::Extents { 5 } else { 0 };
        format!("sif <{victim}> block[{word}] {block}\n")
    };
    println!("{script:?}, which is {target}");
    debugfs(work_dir, "-wf", &script);

    let report = e2fsprogs(work_dir, "e2fsck -fn image", 12);
    let mut expected = BTreeSet::new();
    for line in report.lines() {
        if let Some(rest) = line.strip_prefix("Multiply-claimed block(s) in inode ") {
            expected.extend(numbers(rest).next());
        } else if let Some(rest) = line.strip_prefix("Block bitmap differences:") {
            // e2fsck reports only the block, so ask debugfs for its owner.
            if rest.contains('+') {
                let owner = debugfs(work_dir, "-f", &format!("icheck {block}\n"));
                expected.extend(numbers(owner.lines().last().unwrap()).nth(1));
            }
        } else if line.contains("conflicts with critical metadata") {
            expected.extend(numbers(line).next());
        }
    }
    let mut named = BTreeSet::new();
    for finding in Check::new(&open_image(work_dir)) {
        named.extend(finding.inodes().into_iter().flatten().map(u64::from));
        if let Problem::Overlap { other, .. } | Problem::SharedCluster { other, .. } =
            finding.problem()
        {
            named.extend(other.inode().map(u64::from));
        }
    }
    // e2fsck never blames the resize inode for the reserved GDT blocks.
    if matches!(target.owner(), Owner::Table(_)) {
        named.remove(&7);
        expected.remove(&7);
    }
    assert_eq!(named, expected, "{report}");
}

fn compare_backup(work_dir: &Path) {
    let valid = open_image(work_dir);
    let (inodes, block_size) = (scanned(&valid), valid.geometry().block_size());
    let has =
        |kind| valid.tables().flatten().any(|table| table.kind() == kind && table.group() == 1);
    if !(has(TableKind::BackupSuperblock) && has(TableKind::BackupDescriptors)) {
        return;
    }
    let mut image = File::options().write(true).open(work_dir.join("image")).unwrap();
    image.write_all(&vec![0; (2 * block_size as usize).max(3072)]).unwrap();
    let fs = Filesystem::open_by_backup(File::open(work_dir.join("image")).unwrap()).unwrap();
    assert_eq!((scanned(&fs), findings(&fs)), (inodes, vec![]));
}

#[test]
#[ignore = "needs mke2fs, debugfs and e2fsck; run with --ignored"]
fn images_with_rare_features_pass_the_check() {
    for options in [
        "-O mmp",
        "-O quota,project,orphan_file",
        "-O ea_inode",
        "-O fast_commit,verity,stable_inodes",
        "-O sparse_super2 -E num_backup_sb=1,packed_meta_blocks=1",
        "-O bigalloc,mmp,quota,orphan_file -C 16384",
        "-O bigalloc,meta_bg,^resize_inode -C 4096 -g 256",
        "-O bigalloc -C 2048",
        "-O bigalloc,^flex_bg -C 2048",
        "-O ^flex_bg -E stride=13,resize=1000000",
        "-l bad-blocks",
    ] {
        let scratch = Scratch::unused();
        fs::create_dir_all(&scratch.0).unwrap();
        // Some bad blocks are in group 1's backup metadata, and there are enough to need an indirect
        // block.
        let bad = [8193, 8194, 8200].into_iter().chain((20_000..20_040).step_by(2));
        fs::write(
            scratch.0.join("bad-blocks"),
            bad.map(|block| format!("{block}\n")).collect::<String>(),
        )
        .unwrap();
        fs::write(scratch.0.join("value"), [b'v'; 900]).unwrap();
        e2fsprogs(&scratch.0, &format!("mke2fs -qF -t ext4 -b 1024 {options} image 60M"), 0);
        if !options.contains("mmp") {
            debugfs(
                &scratch.0,
                "-wf",
                "write value file\nea_set -f value file user.a\nea_set -f value file user.b\n",
            );
        }
        println!("{options}");
        assert_eq!(findings(&open_image(&scratch.0)), [""; 0]);
        compare_tables_and_bitmaps(&scratch.0);
    }
}
