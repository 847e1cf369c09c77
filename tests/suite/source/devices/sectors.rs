//! `Sectors`, the heapless source for firmware that reads whole sectors.

use std::cell::Cell;

use ext4_extents::{Error, Filesystem, SectorBytes, SectorError, Sectors, Source, Unsupported};

use super::{firmware, pattern};
use crate::model::Span;
use crate::model::builder::{Shape, build};
use crate::model::sources::Watched;
use crate::support::fixture::Fixture;
use crate::support::{crc32, read};

#[derive(Debug, PartialEq)]
struct PastTheEnd;

fn disk(
    image: &[u8],
    sector_size: usize,
) -> impl FnMut(u64, &mut [u8]) -> Result<(), PastTheEnd> + Copy {
    move |first, target| {
        assert!(!target.is_empty() && target.len().is_multiple_of(sector_size));
        let sectors = image.get(first as usize * sector_size..).ok_or(PastTheEnd)?;
        target.copy_from_slice(sectors.get(..target.len()).ok_or(PastTheEnd)?);
        Ok(())
    }
}

fn source_error<T: std::fmt::Debug, E: std::fmt::Debug>(result: Result<T, Error<E>>) -> E {
    match result {
        Err(Error::Source { source, .. }) => source,
        other => panic!("expected the source's error, got {other:?}"),
    }
}

#[test]
fn sector_reads_are_correct_for_every_offset_length_and_buffer_address() {
    let image = pattern(96);
    for alignment in [0, 4, 16] {
        let mut buffers = [[0; 31]];
        let source = Sectors::new(8, &mut buffers, |first, target| {
            assert!(target.as_ptr().addr().is_multiple_of(alignment.max(1) as usize));
            disk(&image, 8)(first, target)
        });
        let (source, mut memory) = (&source.with_memory_alignment(alignment), [0; 80]);
        for (offset, length) in (0..20).flat_map(|offset| (0..60).map(move |n| (offset, n))) {
            let expected = &image[offset..][..length];
            let fetched = source.fetch(offset as u64, length).unwrap().as_ref().to_vec();
            assert!(expected.starts_with(&fetched) && fetched.len() >= length.min(16 - offset % 8));
            for shift in 0..16 {
                memory.fill(0xFF);
                let target = &mut memory[shift..][..length];
                assert_eq!(source.fetch_into(offset as u64, target), Ok(length));
                assert_eq!(target, expected);
            }
        }
    }
}

#[test]
fn files_and_inode_scan_are_correct_with_sectors_smaller_or_larger_than_a_block() {
    for (name, sector_size) in [("1k", 4096), ("4k-seed", 512), ("converted", 512)] {
        let (fixture, mut buffers) = (Fixture::load(name), [[0; 4096]; 5]);
        let image = fixture.bytes();
        let source = Sectors::new(sector_size, &mut buffers, disk(&image, sector_size as usize));
        let fs = Filesystem::open(&source).unwrap();
        fixture.assert_files(&fs, &[]);
        let scanned: Vec<_> = fs.inodes().map(|inode| inode.unwrap().number()).collect();
        assert_eq!(scanned, fixture.in_use);
    }
}

#[test]
fn the_boot_loader_reads_no_more_sectors_than_a_reader_needs() {
    let mut inline_files = 0;
    for name in ["1k", "inline-encrypted"] {
        let (fixture, mut memory) = (Fixture::load(name), vec![0xFF; 2 << 20]);
        let image = fixture.bytes();
        for (path, number) in fixture.paths.iter().filter(|(path, _)| path.len() < 12) {
            let Some(answer) = fixture.files.get(number) else { continue };
            if answer.kind != '-' || answer.crc32.is_none() || answer.size > 2 << 20 {
                continue;
            }
            let sectors = Cell::new(0);
            let counted = |first, target: &mut [u8]| {
                sectors.set(sectors.get() + target.len() as u64 / 512);
                disk(&image, 512)(first, target).map_err(|_| firmware::DiskError)
            };
            let length = firmware::load(counted, &mut [[0; _]; _], path, &mut memory).unwrap();
            assert_eq!(Some(crc32(&memory[..length])), answer.crc32);

            let watched = Watched::new(&image[..]);
            read(&Filesystem::open(&watched).unwrap(), path).unwrap();
            let needed = (watched.take_reads().into_iter())
                .map(|(offset, length)| (offset + length as u64).div_ceil(512) - offset / 512);
            assert_eq!(sectors.get(), needed.sum(), "{}", path.escape_ascii());
            inline_files += usize::from(answer.extents.is_empty() && answer.size > 0);
        }
    }
    assert!(inline_files > 0);
}

#[test]
fn the_deepest_tree_takes_one_buffer_more_than_its_depth() {
    let extents: Vec<_> = (0..200).map(|n| Span::written(2 * n, 5000 + n, 1)).collect();
    let built = build(&extents, Shape { min_depth: 5, fill: 3, ..Shape::plain(1024) });
    let mut buffers = [[0; 1024]; 6];
    let source = Sectors::new(512, &mut buffers, |first, target| {
        built.source().fetch_into(first * 512, target).map(drop)
    });
    let tree = ext4_extents::Tree::new(built.verified_root(), &source);
    assert_eq!(crate::model::agreement::spans(tree.extents()), extents);
}

#[test]
fn too_few_or_too_small_sector_buffers_give_specific_errors() {
    let (small_blocks, large_blocks) =
        (Fixture::load("1k").bytes(), Fixture::load("4k-seed").bytes());
    let mut one = [[0; 1024]];
    let source = Sectors::new(512, &mut one, disk(&small_blocks, 512));
    let error = source_error(read(&Filesystem::open(&source).unwrap(), "/deep"));
    assert_eq!(error, SectorError::TooFewBuffers);
    assert!(Filesystem::open(&source).is_ok(), "the buffer is free again");

    let mut buffers = [[0; 1024]; 5];
    let source = Sectors::new(512, &mut buffers, disk(&large_blocks, 512));
    let error = read(&Filesystem::open(&source).unwrap(), "/sparse").unwrap_err();
    let Error::Unsupported(short @ Unsupported::ShortRead { length: 4096, .. }) = error else {
        panic!("{error:?}");
    };
    assert!(short.to_string().contains("buffers are too small"));

    for (sector_size, expected) in [
        (4096, SectorError::BuffersTooSmall),
        (520, SectorError::NotAPowerOfTwo),
        (0, SectorError::NotAPowerOfTwo),
        (512, SectorError::Device(PastTheEnd)),
    ] {
        let source = Sectors::new(sector_size, &mut buffers, disk(&[], 512));
        assert_eq!(source_error(Filesystem::open(&source)), expected);
    }
}

#[test]
fn optional_sector_bytes_is_two_words_in_size() {
    assert_eq!(size_of::<Option<SectorBytes<'_, '_>>>(), 2 * size_of::<usize>());
}
