//! Journals that `debugfs` wrote, replayed by this crate and by `e2fsck`.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::path::Path;

use ext4_extents::{Source, journal};

use crate::model::Random;
use crate::model::journal::MAGIC;
use crate::support::e2fsprogs::e2fsprogs;
use crate::support::examples::Scratch;

#[test]
#[ignore = "needs mke2fs, debugfs and e2fsck; run with --ignored"]
fn replay_of_journals_written_by_debugfs_matches_e2fsck() {
    let mut replayed = 0;
    for seed in 0..42 {
        let scratch = Scratch::unused();
        fs::create_dir_all(&scratch.0).unwrap();
        replayed += compare(&scratch.0, seed);
    }
    assert!(replayed > 500, "only {replayed} blocks were replayed");
}

/// Replays one random journal both ways and compares the results. Returns the number of blocks replayed.
fn compare(work_dir: &Path, seed: u64) -> u64 {
    let random = &mut Random(seed);
    let (features, checksums) = [
        ("-t ext3", ""),
        ("-t ext4 -O ^metadata_csum,^64bit", "-c"),
        ("-t ext4 -O ^metadata_csum,64bit", ""),
        ("-t ext4 -O metadata_csum,^64bit", "-c -v 2"),
        ("-t ext4 -O metadata_csum,64bit", "-c -v 2"),
        ("-t ext4 -O metadata_csum,^64bit", "-c -v 3"),
        ("-t ext4 -O metadata_csum,64bit", "-c -v 3"),
    ][seed as usize % 7];
    let size = random.pick(&[1024, 2048, 4096]);
    e2fsprogs(work_dir, &format!("mke2fs -q {features} -b {size} -N 64 image 8000"), 0);

    // The transactions write to blocks that are free in every layout above.
    let homes = 7000..7200;
    let mut script = format!("journal_open {checksums}\n");
    for transaction in 0..1 + random.below(6) {
        // debugfs includes revoke blocks in a version 1 checksum, but no reader does, so avoid them.
        let revokes = if checksums == "-c" { 0 } else { random.pick(&[0, 1, 60]) };
        let copies = random.pick(&[1, 5, 120]);
        let mut list = |count| {
            let homes = (0..count).map(|_| (homes.start + random.below(200)).to_string());
            homes.collect::<Vec<_>>().join(",")
        };
        write!(script, "journal_write -b {}", list(copies)).unwrap();
        if revokes > 0 {
            write!(script, " -r {}", list(revokes)).unwrap();
        }
        let is_torn = random.below(8) == 0;
        writeln!(script, "{} data{transaction}", if is_torn { " -c" } else { "" }).unwrap();
        let data = (0..copies).map(|_| {
            let mut block = random.below(u64::MAX).to_le_bytes().repeat(size as usize / 8);
            if random.below(6) == 0 {
                block[..4].copy_from_slice(&MAGIC);
            }
            block
        });
        fs::write(work_dir.join(format!("data{transaction}")), data.collect::<Vec<_>>().concat())
            .unwrap();
        if is_torn {
            break;
        }
    }
    fs::write(work_dir.join("script"), script + "journal_close\n").unwrap();
    e2fsprogs(work_dir, "debugfs -w -f script image", 0);
    fs::copy(work_dir.join("image"), work_dir.join("recovered")).unwrap();
    e2fsprogs(work_dir, "e2fsck -y -E journal_only recovered", 0);

    let ours = journal::open(File::open(work_dir.join("image")).unwrap())
        .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
    let theirs = File::open(work_dir.join("recovered")).unwrap();
    let (offset, length) = (homes.start * size, 200 * size as usize);
    let agrees = ours.source().fetch(offset, length).unwrap().as_ref()
        == theirs.fetch(offset, length).unwrap();
    assert!(agrees, "seed {seed}");
    ours.source().report().blocks()
}
