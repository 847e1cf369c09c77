//! `Cached` and remote calls stay within their memory limits.

use std::cell::Cell;
use std::task::{Context, Poll, Waker};

use ext4_extents::remote::RemoteFilesystem;
use ext4_extents::{Cached, Error, Positioned, RequestError, Source};

use crate::model::builder::{Shape, build};
use crate::model::image::Image;
use crate::model::{Random, Span, get, put};
use crate::{DEMO, measure};

#[test]
fn the_cache_holds_no_more_than_its_limit() {
    for (limit, length) in [(100 << 10, 64), (1 << 20, 256), (1 << 20, 4096), (10 << 20, 256)] {
        let ((), usage) = measure(|| {
            let zeros = Positioned::new(|_, buffer: &mut [u8]| Ok::<_, ()>(buffer.len()));
            let (cached, mut random) = (Cached::new(zeros, limit), Random(1));
            for _ in 0..60_000 {
                cached.fetch(random.below(1 << 20) * 4096, length).unwrap();
            }
        });
        // Allow some extra for the one read that is in progress.
        assert!((limit / 2..limit + (70 << 10)).contains(&(usage.peak as usize)), "{usage:?}");
    }
}

#[test]
fn hot_pages_count_toward_the_limit() {
    const LIMIT: usize = 1 << 20;
    let ((), usage) = measure(|| {
        let zeros = Positioned::new(|_, buffer: &mut [u8]| Ok::<_, ()>(buffer.len()));
        let (cached, mut random) = (Cached::new(zeros, LIMIT), Random(1));
        for offset in (0..10_000).map(|_| random.below(1 << 20) * 4096) {
            (0..6).for_each(|_| drop(cached.fetch(offset, 4096)));
        }
    });
    assert!((LIMIT / 2..LIMIT + (70 << 10)).contains(&(usage.peak as usize)), "{usage:?}");
}

#[test]
fn per_thread_tables_count_toward_the_cache_limit() {
    const LIMIT: usize = 8 << 20;
    let zeros = Positioned::new(|_, buffer: &mut [u8]| Ok::<_, ()>(buffer.len()));
    let cached = Cached::new(zeros, LIMIT);
    let work = || (0..5 * 1904).for_each(|read| drop(cached.fetch(read % 1904 * 4096, 4096)));
    let on_a_thread =
        |_| std::thread::scope(|scope| scope.spawn(|| measure(work).1.held).join().unwrap());
    let held: isize = (0..8).map(on_a_thread).sum();
    assert!((LIMIT / 2..=LIMIT).contains(&(held as usize)), "{held}");
}

#[test]
fn remote_lookup_in_a_huge_directory_holds_one_chunk_at_a_time_and_stops_at_a_match() {
    const FIRST_NEW: u64 = 8192;
    const NEW_BLOCKS: u64 = 100 << 10;
    let mut image = Image::new(DEMO.to_vec());
    image.bytes.resize(1 << 20, 0);
    let first_block = get::<4>(&image.bytes[image.inode(2)], 0x3C);
    image.edit_superblock(|superblock| {
        let groups = (FIRST_NEW + NEW_BLOCKS).div_ceil(8192);
        put::<4>(superblock, 0, groups * get::<4>(superblock, 0x28));
        put::<4>(superblock, 4, groups * 8192);
        superblock[0x65] &= !0x4;
    });
    let added = (0..NEW_BLOCKS).step_by(25 << 10);
    let added = added.map(|at| Span::written(1 + at, FIRST_NEW + at, 25 << 10));
    let extents = Vec::from_iter([Span::written(0, first_block, 1)].into_iter().chain(added));
    let built = build(&extents, Shape { first_node_block: 500, ..Shape::plain(1024) });
    image.edit_node(2, Some(500), |node| node.copy_from_slice(&built.blocks[&500]));
    image.edit_node(2, None, |root| root.copy_from_slice(&built.root));
    image.edit_inode(2, |inode| put::<4>(inode, 4, (NEW_BLOCKS + 1) * 1024));

    // Past the end of the stored image, serve directory blocks that each hold one empty entry.
    let (empty, downloaded) = ([&[0, 0, 0, 0, 0, 4][..], &[0; 1018]].concat(), Cell::new(0));
    let fetch = |offset: u64, length: usize| {
        downloaded.set(downloaded.get() + length);
        let rest = image.bytes.get(offset as usize..).filter(|rest| !rest.is_empty());
        let bytes = rest.map(|rest| rest[..length.min(rest.len())].to_vec());
        std::future::ready(Ok::<_, ()>(bytes.unwrap_or_else(|| empty.repeat(length / 1024))))
    };
    let find = |path| {
        let search =
            std::pin::pin!(async { RemoteFilesystem::open(fetch).await?.file(path).await });
        let Poll::Ready(found) = search.poll(&mut Context::from_waker(Waker::noop())) else {
            panic!("every answer is ready")
        };
        found
    };
    assert!(find("/sparse").is_ok() && downloaded.take() < 128 << 10);
    let (absent, usage) = measure(|| find("/absent"));
    assert!(matches!(absent, Err(Error::Request(RequestError::NotFound { .. }))), "{absent:?}");
    assert!(usage.peak < 24 << 20 && downloaded.take() < 101 << 20, "{usage:?}");
}
