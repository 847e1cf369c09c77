//! A bulk reader keeps its memory limit, whatever the file.

use std::task::{Context, Poll, Waker};

use ext4_extents::remote::{Options, RemoteFilesystem};
use ext4_extents::{FilePiece, Filesystem, PieceData, Positioned};

use crate::model::builder::{Shape, build};
use crate::model::image::Image;
use crate::model::{Span, get, put};
use crate::{DEMO, measure};

const INODE: u32 = 12;
const FIRST_DATA: u64 = 8192;

/// The start of an image with one file of these extents. Its data is after that start.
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

        // The store lends its bytes, so that only the reader's memory is counted.
        let zeros = vec![0; 8 << 20];
        let fetch = |offset: u64, _| {
            let rest = image.get(offset as usize..).filter(|rest| !rest.is_empty());
            std::future::ready(Ok::<_, ()>(rest.unwrap_or(&zeros)))
        };
        let (total, usage) = measure(|| {
            let job = std::pin::pin!(async {
                let fs = RemoteFilesystem::open_with(fetch, Options::new().with_cache_limit(0))
                    .await
                    .unwrap();
                let (mut reader, mut total) = (fs.bulk_reader(LIMIT), 0);
                reader.add(&fs.inode(INODE).await.unwrap(), ()).unwrap();
                while let Some(piece) = reader.next_piece().await {
                    total += data_len(piece);
                }
                total
            });
            job.poll(&mut Context::from_waker(Waker::noop()))
        });
        // The image's first 64 KiB are kept too.
        assert!(
            total == Poll::Ready(90_000 * 1024) && usage.peak as usize <= LIMIT + (100 << 10),
            "{usage:?}"
        );
    }
}
