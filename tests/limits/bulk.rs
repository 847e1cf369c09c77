//! A bulk reader keeps its memory limit, whatever the file.

use std::cell::Cell;
use std::task::{Context, Poll, Waker};

use ext4_extents::remote::{Options, RemoteFilesystem};
use ext4_extents::{Fault, FilePiece, Filesystem, PieceData, Positioned};

use crate::model::builder::{Shape, build};
use crate::model::image::{I_BLOCK, Image};
use crate::model::{Span, get, put};
use crate::{DEMO, measure};

const INODE: u32 = 12;
const FIRST_DATA: u64 = 8192;

/// Returns the first 8 MiB of an image in which one file has `extents`. The file's data blocks come
/// after the returned bytes.
fn image_with(extents: &[Span]) -> Vec<u8> {
    let mut image = Image::new(DEMO.to_vec());
    image.bytes.resize(FIRST_DATA as usize * 1024, 0);
    image.edit_superblock(|superblock| {
        put::<4>(superblock, 0, 512 * get::<4>(superblock, 0x28));
        put::<4>(superblock, 4, 512 * 8192);
        superblock[0x65] &= !0x4;
    });
    let built = build(extents, Shape { first_node_block: 500, ..Shape::plain(1024) });
    for (&block, bytes) in &built.blocks {
        image.edit_node(INODE, Some(block), |node| node.copy_from_slice(bytes));
    }
    image.edit_node(INODE, None, |root| root.copy_from_slice(&built.root));
    image.edit_inode(INODE, |inode| put::<4>(inode, 4, extents.last().unwrap().end() * 1024));
    image.bytes
}

fn data_len<E: std::fmt::Debug>(piece: FilePiece<'_, (), E>) -> u64 {
    if let PieceData::Bytes(bytes) = piece.data.unwrap() { bytes.len() as u64 } else { 0 }
}

#[test]
fn long_extents_and_many_scattered_ones_are_read_within_the_limit() {
    const LIMIT: usize = 2 << 20;
    let long = (0..3)
        .map(|index| Span::written(index * 30_000, FIRST_DATA + (2 - index) * 30_000, 30_000));
    let scattered =
        (0..90_000).map(|index| Span::written(2 * index, FIRST_DATA + (index ^ 255) * 3, 1));
    for extents in [Vec::from_iter(long), Vec::from_iter(scattered)] {
        let image = image_with(&extents);
        let read = |offset: u64, buffer: &mut [u8]| {
            let rest = image.get(offset as usize..).unwrap_or_default();
            let length = rest.len().min(buffer.len());
            buffer[..length].copy_from_slice(&rest[..length]);
            Ok::<_, ()>(buffer.len())
        };
        let (total, usage) = measure(|| {
            let fs = Filesystem::open(Positioned::new(read)).unwrap();
            let mut reader = fs.bulk_reader(LIMIT);
            reader.add(&fs.inode(INODE).unwrap(), ()).unwrap();
            std::iter::from_fn(|| reader.next_piece().map(data_len)).sum::<u64>()
        });
        assert!(total == 90_000 * 1024 && usage.peak as usize <= LIMIT, "{usage:?}");

        // The store returns borrowed bytes, so that only the reader's memory is counted.
        let zeros = vec![0; 8 << 20];
        let fetch = |offset: u64, _| {
            let rest = image.get(offset as usize..).filter(|rest| !rest.is_empty());
            std::future::ready(Ok::<_, ()>(rest.unwrap_or(&zeros)))
        };
        let (total, usage) = measure(|| {
            finish(async {
                let fs = RemoteFilesystem::open_with(fetch, Options::new().with_cache_limit(0))
                    .await
                    .unwrap();
                let (mut reader, mut total) = (fs.bulk_reader(LIMIT), 0);
                reader.add(&fs.inode(INODE).await.unwrap(), ()).unwrap();
                while let Some(piece) = reader.next_piece().await {
                    total += data_len(piece);
                }
                total
            })
        });
        // Allow some extra, because the remote filesystem also keeps the image's first 64 KiB.
        assert!(total == 90_000 * 1024 && usage.peak as usize <= LIMIT + (100 << 10), "{usage:?}");
    }
}

/// Runs a future whose source never waits.
fn finish<T>(job: impl Future<Output = T>) -> T {
    match std::pin::pin!(job).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("the future is pending"),
    }
}

#[test]
fn remote_bulk_read_of_a_cross_linked_indirect_map_stops_like_the_blocking_one() {
    let mut image = Image::new(image_with(&[Span::written(0, FIRST_DATA, 1)]));
    for (block, target) in [(600, 601), (601, 602), (602, 700)] {
        let pointers = image.block(block);
        image.bytes[pointers].chunks_mut(4).for_each(|pointer| put::<4>(pointer, 0, target));
    }
    image.edit_inode(INODE, |inode| {
        inode[I_BLOCK..][..60].fill(0);
        put::<4>(inode, I_BLOCK + 56, 600);
        put::<4>(inode, 0x20, 0);
        put::<4>(inode, 0x6C, 3);
    });
    let expected =
        Filesystem::open(&image.bytes).unwrap().inode(INODE).unwrap().runs().unwrap().count();
    let fetch = |offset: u64, _| std::future::ready(Ok::<_, ()>(&image.bytes[offset as usize..]));
    finish(async {
        let fs = RemoteFilesystem::open(fetch).await.unwrap();
        let (mut reader, mut count) = (fs.bulk_reader(1 << 20), 0);
        reader.add(&fs.inode(INODE).await.unwrap(), ()).unwrap();
        while let Some(piece) = reader.next_piece().await {
            count += 1;
            let fault = piece.data.err().and_then(|error| Some(error.damage()?.fault()));
            assert_eq!(matches!(fault, Some(Fault::CrossLinked { .. })), piece.is_last);
            assert!(count <= expected);
        }
    });
}

/// Each file is a single hole, but has its own empty leaf, which must be read to learn that.
#[test]
fn many_remote_files_are_mapped_within_the_limit_and_an_outage_costs_few_requests() {
    const LIMIT: usize = 512 << 10;
    let (mut image, numbers) = (image_with(&[Span::written(0, FIRST_DATA, 1)]), 20..1020_u32);
    put::<4>(&mut image, 1024, 512 * 1024);
    put::<4>(&mut image, 1024 + 0x28, 1024);
    put::<4>(&mut image, 2048 + 8, 1000);
    for number in numbers.clone() {
        let leaf = 2000 + 4 * number as usize;
        image[leaf * 1024..][..6].copy_from_slice(&[0x0A, 0xF3, 0, 0, 84, 0]);
        let inode = &mut image[1000 * 1024 + (number as usize - 1) * 256..];
        for (offset, value) in [(0, 0o100_644), (4, 1024), (0x18, 1 << 16), (0x20, 0x8_0000)] {
            put::<4>(inode, offset, value);
        }
        inode[I_BLOCK..][..8].copy_from_slice(&[0x0A, 0xF3, 1, 0, 4, 0, 1, 0]);
        put::<4>(inode, I_BLOCK + 16, leaf as u64);
    }
    for has_outage in [false, true] {
        let (is_down, requests) = (Cell::new(false), Cell::new(0));
        let fetch = |offset: u64, _| {
            requests.set(requests.get() + 1);
            std::future::ready(if is_down.get() { Err(()) } else { Ok(&image[offset as usize..]) })
        };
        let fs =
            finish(RemoteFilesystem::open_with(fetch, Options::new().with_cache_limit(0))).unwrap();
        let mut reader = fs.bulk_reader(LIMIT);
        numbers
            .clone()
            .for_each(|number| reader.add(&finish(fs.inode(number)).unwrap(), ()).unwrap());
        is_down.set(has_outage);
        requests.set(0);
        let (count, usage) = measure(|| {
            let pieces =
                std::iter::from_fn(|| finish(reader.next_piece()).map(|it| it.data.is_err()));
            pieces.filter(|&is_lost| is_lost == has_outage).count()
        });
        assert!(
            count == 1000 && usage.peak as usize <= LIMIT && requests.get() <= 4000,
            "{usage:?}"
        );
        assert!(usage.allocations < 100 * 1000, "{usage:?}");
    }
}
