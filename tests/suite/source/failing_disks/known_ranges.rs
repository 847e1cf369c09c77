//! `BadSectors`, caching after a failed read, and the parser for ddrescue mapfiles.

#[path = "../../../../examples/common/mapfile.rs"]
mod mapfile;

use std::process::Command;

use ext4_extents::owners::OwnerMap;
use ext4_extents::{BadSectorError, BadSectors, Cached, Filesystem, Source, TableKind};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use self::mapfile::unfinished;
use super::EXT4;
use crate::model::sources::{FailingDisk, Failure, Watched};
use crate::support::examples::Scratch;

#[test]
fn known_bad_ranges_fail_exactly_and_never_reach_the_device() {
    let device = Watched::new(EXT4);
    let source = BadSectors::new(&device, [900..1000, 5..5, 100..200]);
    for (offset, length) in [(99, 2), (199, 1), (0, 4096), (999, 9)] {
        assert!(matches!(source.fetch(offset, length), Err(BadSectorError::Known { .. })));
    }
    assert_eq!(device.take_reads(), []);
    for (offset, length) in [(0, 100), (200, 700), (1000, 1), (150, 0)] {
        assert_eq!(source.fetch(offset, length).unwrap().as_ref().len(), length);
    }
}

#[test]
fn sector_is_marked_bad_after_three_failures_but_its_neighbours_are_not() {
    let disk = FailingDisk::new(EXT4, [(9, Failure::Always)]);
    let source = BadSectors::new(&disk, []);
    let fails_alone =
        |offset, length| source.fetch(offset, length).is_err() && source.fetch(4096, 512).is_ok();
    assert!((0..100).all(|_| fails_alone(4096, 4096)) && fails_alone(0, 65536));
    assert_eq!(disk.tries(), 3);
    assert!((0..100).all(|descriptor| fails_alone(9 * 512 + descriptor % 8 * 64, 64)));
    assert_eq!(disk.tries(), 6);
}

#[test]
fn device_outage_is_not_mistaken_for_bad_sectors() {
    let (is_down, tries) = (std::cell::Cell::new(true), std::cell::Cell::new(0));
    let device = ext4_extents::Positioned::new(|_, buffer: &mut [u8]| {
        tries.set(tries.get() + 1);
        if is_down.get() { Err(()) } else { Ok(buffer.len()) }
    });
    let source = BadSectors::new(device, []);
    assert!((0..100).all(|_| source.fetch(0, 512).is_err()));
    assert_eq!(tries.get(), 3 + [1, 4, 16, 64].len());
    is_down.set(false);
    assert!(source.fetch(512, 512).is_ok() && source.fetch(0, 512).is_ok());
}

#[test]
fn successful_read_resets_a_sectors_failure_count() {
    let reads = std::cell::Cell::new(0);
    let device = ext4_extents::Positioned::new(|_, buffer: &mut [u8]| {
        reads.set(reads.get() + 1);
        if reads.get() % 3 == 0 { Ok(buffer.len()) } else { Err(()) }
    });
    let source = BadSectors::new(device, []);
    assert_eq!((0..30).filter(|_| source.fetch(0, 512).is_ok()).count(), 10);
}

#[test]
fn cache_keeps_caching_after_failed_reads() {
    for failure in [Failure::Once, Failure::Always] {
        let disk = FailingDisk::new(EXT4, [(0, failure)]);
        let reads = std::cell::Cell::new(0);
        let device = ext4_extents::Positioned::new(|offset, buffer: &mut [u8]| {
            reads.set(reads.get() + 1);
            disk.fetch_into(offset, buffer)
        });
        let fs = Filesystem::open(Cached::new(device, 1 << 20)).unwrap();
        assert!((0..10_000).all(|_| fs.file("/a/d").is_ok()));
        assert!(reads.get() < 20, "{} reads", reads.get());
    }
}

#[test]
fn owner_map_gap_says_whether_only_a_bitmap_was_lost() {
    let fs = Filesystem::open(EXT4).unwrap();
    for (kind, is_bitmap_only) in [(TableKind::InodeBitmap, true), (TableKind::InodeTable, false)] {
        let table = fs.tables().flatten().find(|table| table.kind() == kind).unwrap();
        let disk = FailingDisk::new(EXT4, [(2 * table.blocks().start, Failure::Always)]);
        let map = OwnerMap::new(&Filesystem::open(disk).unwrap());
        assert_eq!(
            Vec::from_iter(map.gaps().iter().map(|gap| gap.is_bitmap_only())),
            [is_bitmap_only]
        );
    }
}

#[test]
fn a_mapfile_may_have_comments_any_radix_and_crlf() {
    let text = "# Mapfile\r\n\r\n0x0 ? 1 # status\r\n0 0x200 +\r\n512 01000 -\r\n\t1024  1024\t+ #\r\n4096 10 +";
    assert_eq!(unfinished(text.as_bytes()), Ok(vec![512..1024, 2048..4096, 4106..u64::MAX]));
    assert_eq!(unfinished(b"0 +\n").unwrap().pop(), Some(0..u64::MAX));
}

#[test]
fn mapfile_parse_error_gives_the_line_number() {
    let after_status = [
        "0 1",
        "0 1 + 1",
        "0 1 F",
        "0x 1 +",
        "08 1 +",
        "-1 1 +",
        "+1 1 +",
        "2 0xFFFFFFFFFFFFFFFF +",
    ];
    for line in after_status {
        assert_eq!(
            unfinished(format!("#\n0 + 1\n{line}").as_bytes()).unwrap_err().line,
            3,
            "{line}"
        );
    }
    for (text, line) in [("", 1), ("0 512 +", 1), ("#\n0 + x", 2), ("0 +\n0 9 +\n8 1 -", 3)] {
        assert_eq!(unfinished(text.as_bytes()).unwrap_err().line, line, "{text}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(30),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn mapfile_byte_is_unfinished_unless_its_status_is_plus(
        blocks in prop::collection::vec((1..9_usize, prop::sample::select(&b"++?*/-"[..])), 0..20),
    ) {
        let (mut text, mut statuses) = (String::from("0 + 1\n"), Vec::new());
        for (size, status) in blocks {
            text += &format!("{:#x} {size} {}\n", statuses.len(), status as char);
            statuses.resize(statuses.len() + size, status);
        }
        let ranges = unfinished(text.as_bytes()).unwrap();
        for byte in 0..200 {
            let is_unfinished = ranges.iter().any(|range| range.contains(&(byte as u64)));
            prop_assert_eq!(is_unfinished, statuses.get(byte) != Some(&b'+'));
        }
    }
}

#[test]
#[ignore = "needs GNU ddrescue"]
fn mapfile_written_by_ddrescue_gives_the_sectors_that_failed() {
    let readable = Scratch::holding(b"0 +\n0 0x5000 +\n0x5000 0x400 -\n0x5400 0x100000 +\n");
    let (disk, copy, map) = (Scratch::holding(EXT4), Scratch::unused(), Scratch::unused());
    let mut ddrescue = Command::new("ddrescue");
    ddrescue
        .args(["--quiet", "--size=200000", "-H"])
        .args([&readable, &disk, &copy, &map].map(|it| &it.0));
    assert!(ddrescue.status().unwrap().success());
    assert_eq!(
        unfinished(&std::fs::read(&map.0).unwrap()),
        Ok(vec![0x5000..0x5400, 200_000..u64::MAX])
    );
}
