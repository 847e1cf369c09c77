//! What a backup tool needs of each file: its metadata, its data ranges, and errors that convert.

use std::io::{self, ErrorKind};
use std::time::UNIX_EPOCH;

use ext4_extents::{
    Error, Fault, Filesystem, Geometry, Lost, Positioned, ScanError, Source, Timestamp,
};

use crate::model::put;
use crate::model::sources::Watched;
use crate::support::fixture::Fixture;
use crate::support::{contents, crc32};

/// Formats a time as `stat` prints it: decimal seconds, or 0 if there is none.
fn decimal(time: Option<Timestamp>) -> String {
    let nanoseconds = time.map_or(0, |time| {
        let total = i128::from(time.seconds()) * 1_000_000_000 + i128::from(time.nanoseconds());
        let since_1970 = time.to_system_time().unwrap().duration_since(UNIX_EPOCH);
        let distance = since_1970.unwrap_or_else(|e| e.duration()).as_nanos();
        // `SystemTime` has a resolution of 100 ns on Windows.
        assert!(distance.abs_diff(total.unsigned_abs()) < if cfg!(windows) { 100 } else { 1 });
        total
    });
    let (sign, size) = (if nanoseconds < 0 { "-" } else { "" }, nanoseconds.unsigned_abs());
    format!("{sign}{}.{:09}", size / 1_000_000_000, size % 1_000_000_000)
}

#[test]
fn metadata_matches_stat() {
    for fixture in ["stat", "stat-inode128"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        assert!(fixture.files.len() > 20);
        for (&number, answer) in &fixture.files {
            let found = fs.inode(number).unwrap().metadata().unwrap();
            let (major, minor) = found.device().unwrap_or_default();
            let [accessed, modified, changed] =
                [found.accessed(), found.modified(), found.changed()].map(Some).map(decimal);
            let line = format!(
                "{:o} {} {} {} {major} {minor} {accessed} {modified} {changed} {}",
                found.permissions(),
                found.uid(),
                found.gid(),
                found.link_count(),
                decimal(found.created())
            );
            assert_eq!(Some(line), answer.stat, "inode {number}");
            assert_eq!(found.device().is_some(), "bc".contains(answer.kind));
        }
        // `chattr +dA` set `nodump` and `noatime`. The remaining bit is `EXT4_EXTENTS_FL`.
        assert_eq!(fs.file("/time2").unwrap().metadata().unwrap().flags(), 0x8_00C0);
    }
}

#[test]
fn time_fields_beyond_i_extra_isize_are_ignored() {
    let fixture = Fixture::load("stat");
    let (number, mut image) = (fixture.number("/time5"), fixture.image());
    // An `i_extra_isize` of 12 covers `i_ctime_extra` and `i_mtime_extra`, but not `i_atime_extra`.
    image.edit_inode(number, |inode| put::<2>(inode, 128, 12));
    let found = Filesystem::open(&image.bytes).unwrap().inode(number).unwrap().metadata().unwrap();
    assert_eq!(decimal(Some(found.modified())), "4294967302.123456789");
    assert_eq!((decimal(Some(found.accessed())), found.created()), ("5.000000000".into(), None));
}

#[test]
fn data_ranges_match_lseek_and_shared_readers_match_linux() {
    for fixture in ["1k", "converted", "inline-encrypted", "bigalloc"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        for (&number, answer) in &fixture.files {
            let inode = fs.inode(number).unwrap();
            if let Some(expected) = &answer.data {
                let ranges = inode.data_ranges().map(|range| range.map(|at| (at.start, at.end)));
                assert_eq!(&ranges.collect::<Result<Vec<_>, _>>().unwrap(), expected, "{number}");
            }
            if let Some(expected) = answer.crc32.filter(|_| answer.size < 1 << 20) {
                let reader = inode.shared_reader().unwrap();
                assert_eq!([reader.size(), inode.reader().unwrap().size()], [answer.size; 2]);
                let mut read = vec![0x55; answer.size as usize];
                for (at, part) in read.chunks_mut(777).enumerate().rev() {
                    assert_eq!(reader.read_at(777 * at as u64, part), Ok(part.len()));
                }
                assert_eq!(crc32(&read), expected, "inode {number}");
                assert_eq!(reader.read_at(u64::MAX, &mut [0]), Ok(0));
            }
        }
    }
}

#[test]
fn an_inline_file_that_was_extended_has_no_data_beyond_its_inode() {
    let fixture = Fixture::load("inline-encrypted");
    let (number, mut image) = (fixture.number("/small"), fixture.image());
    let data = contents(&Filesystem::open(&image.bytes).unwrap().inode(number).unwrap()).unwrap();
    image.edit_inode(number, |inode| put::<4>(inode, 0x6C, 100));
    let fs = Filesystem::open(&image.bytes).unwrap();
    let inode = fs.inode(number).unwrap();
    let ranges: Vec<_> = inode.data_ranges().map(Result::unwrap).collect();
    assert!(matches!(&ranges[..], [range] if range.start == 0 && (110..=256).contains(&range.end)));
    let mut read = [0x55; 400];
    inode.shared_reader().unwrap().read_at(0, &mut read).unwrap();
    assert_eq!((&read[..110], &read[110..]), (&data[..], &[0; 290][..]));
}

#[test]
fn data_ranges_and_shared_reader_read_each_node_once() {
    let fixture = Fixture::load("1k");
    let bytes = fixture.bytes();
    let fs = Filesystem::open(Watched::new(&bytes)).unwrap();
    let (inode, nodes) = (fs.file("/deep").unwrap(), fixture.file("/deep").nodes.len());
    fs.source().take_reads();
    assert_eq!((inode.data_ranges().count(), fs.source().take_reads().len()), (350, nodes));

    let reader = inode.shared_reader().unwrap();
    assert_eq!(fs.source().take_reads().len(), nodes);
    reader.read_at(600 * 1024, &mut [0; 1024]).unwrap();
    assert_eq!(fs.source().take_reads().len(), 1);
}

#[test]
fn data_ranges_stop_at_corruption_and_error_types_convert() {
    let fixture = Fixture::load("1k");
    let (leaf, mut image) = (fixture.file("/deep").nodes[2], fixture.image());
    let (in_leaf, in_inode) = (image.block(leaf).start, image.inode(fixture.number("/tiny")).start);
    image.bytes[in_leaf + 100] ^= 1;
    image.bytes[in_inode + 8] ^= 1;
    let fs = Filesystem::open(&image.bytes).unwrap();
    let inode = fs.file("/deep").unwrap();

    let mut ranges: Vec<_> = inode.data_ranges().collect();
    let error = ranges.pop().unwrap().unwrap_err();
    assert_eq!((error.damage().unwrap().block(), ranges.len()), (Some(leaf), 84));
    assert_eq!(inode.shared_reader().unwrap_err(), error);

    let lost = inode.runs().unwrap().salvage().find_map(Result::err).unwrap();
    assert_eq!(Error::from(lost.clone()), error);
    let wrapped = io::Error::from(lost.clone());
    assert_eq!(wrapped.kind(), ErrorKind::InvalidData);
    assert_eq!(wrapped.downcast::<Lost<_>>().ok(), Some(lost));

    let skipped = fs.inodes().find_map(Result::err).unwrap();
    let cause: Error = skipped.clone().into();
    assert!(matches!(cause.damage().unwrap().fault(), Fault::Checksum { .. }));
    assert_eq!(io::Error::from(skipped.clone()).downcast::<ScanError<_>>().ok(), Some(skipped));

    assert_eq!(io::Error::from(Geometry::new(1, 1).unwrap_err()).kind(), ErrorKind::InvalidInput);
    assert_eq!(fs.file("/missing").unwrap_err().damage(), None);
    // The closure must compile with the source's error type inferred. A `From` impl between `Error`
    // types would prevent that.
    assert!((|| Ok::<_, Error<_>>(fs.file("/deep")?.size()))().is_ok());
}

#[test]
fn sector_counts_and_flags_match_stat_and_lsattr() {
    use ext4_extents::FileFlag::*;

    let flags = [
        ('S', Synchronous),
        ('D', SynchronousDirectory),
        ('d', NoDump),
        ('A', NoAccessTime),
        ('E', Encrypted),
        ('T', TopDirectory),
        ('i', Immutable),
    ];
    for fixture in crate::attribute::FIXTURES.map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        for (&number, answer) in &fixture.files {
            let (sectors, letters) = answer.statx.as_ref().unwrap();
            let scanned =
                fs.inodes_in(number..=number).next().unwrap().unwrap().metadata().unwrap();
            assert_eq!(fs.inode(number).unwrap().metadata(), Ok(scanned));
            assert_eq!(scanned.sector_count(), *sectors, "inode {number}");
            assert!(
                flags.iter().all(|&(letter, flag)| scanned.has(flag) == letters.contains(letter))
            );
        }
    }
}

#[test]
fn project_id_is_read_only_with_the_project_feature() {
    let fixture = Fixture::load("stat");
    let mut image = fixture.image();
    image.edit_inode(fixture.number("/time0"), |inode| put::<4>(inode, 0x9C, 4_000_000_000));
    for expected in [0, 4_000_000_000] {
        let fs = Filesystem::open(&image.bytes).unwrap();
        assert_eq!(fs.file("/time0").unwrap().metadata().unwrap().project_id(), expected);
        image.edit_superblock(|superblock| superblock[0x65] |= 0x20);
    }
}

#[test]
fn usage_matches_statfs() {
    for line in include_str!("../../fixtures/statfs.txt").lines() {
        let [name, overhead, expected] = Vec::from_iter(line.splitn(3, ' '))[..] else { panic!() };
        let fixture = Fixture::without_answers(name);
        let device = Positioned::new(|offset, buffer: &mut [u8]| {
            let length = fixture.sparse().fetch_into(offset, buffer)?;
            if offset == 1024 && overhead == "counted" {
                put::<4>(buffer, 0x248, 0);
            }
            Ok::<_, std::convert::Infallible>(length)
        });
        let usage = Filesystem::open_ignoring_checksums(device).unwrap().usage().unwrap();
        let found =
            [usage.blocks(), usage.free_blocks(), usage.available_blocks(), usage.free_inodes()];
        assert_eq!(found.map(|count| count.to_string()).join(" "), expected, "{name} {overhead}");
    }
}

/// Resizing puts new groups' tables into clusters shared with the tables of much earlier groups. Linux
/// 6.12 reports 40,358 blocks for this image.
#[test]
#[ignore = "needs e2fsprogs"]
fn usage_counts_a_cluster_shared_by_distant_groups_once() {
    let options = "-O bigalloc,^has_journal -C 2048 -N 5000 -g 256 -I 1024";
    let scratch = crate::support::e2fsprogs::made_with(options, "24M", "");
    crate::support::e2fsprogs::e2fsprogs(&scratch.0, "resize2fs -f image 48M", 0);
    let fs = crate::support::e2fsprogs::open_image(&scratch.0);
    assert_eq!(fs.usage().unwrap().blocks(), 40_358);
}
