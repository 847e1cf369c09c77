//! Reading many files in disk order, with the blocking and the remote bulk reader.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod seeks;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::future::ready;
use std::ops::Range;

use ext4_extents::remote::{AsyncSource, Options, RemoteFilesystem};
use ext4_extents::{
    Error, FilePiece, Filesystem, PieceData, RequestError, Source, Unsupported, journal,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::model::sources::{FailingDisk, Failure, Watched};
use crate::model::{State, put};
use crate::remote::store::Store;
use crate::support::crc32;
use crate::support::fixture::{Answer, Fixture};

/// One file, reassembled from the bulk reader's pieces. Lost bytes are zeros.
#[derive(Debug, Default, PartialEq)]
struct Copied {
    bytes: Vec<u8>,
    /// The byte ranges that arrived as data, and (in `lost`) as errors. Adjacent ranges are merged.
    data: Vec<Range<u64>>,
    lost: Vec<Range<u64>>,
}

fn join(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => ranges.push(range),
    }
}

/// Collects a bulk reader's pieces, asserting that each file arrives once, in order and without gaps.
#[derive(Debug, Default, PartialEq)]
struct Copies {
    files: BTreeMap<u32, Copied>,
    order: Vec<u32>,
    is_inside_file: bool,
}

impl Copies {
    fn add<E>(&mut self, FilePiece { key, range, data, is_last, .. }: FilePiece<'_, u32, E>) {
        if !std::mem::replace(&mut self.is_inside_file, !is_last) {
            self.order.push(*key);
            assert!(self.files.insert(*key, Copied::default()).is_none());
        }
        assert_eq!(self.order.last(), Some(key));
        let file = self.files.get_mut(key).unwrap();
        assert!(range.start == file.bytes.len() as u64 && (!range.is_empty() || range.end == 0));
        file.bytes.resize(range.end as usize, 0);
        match data {
            Ok(PieceData::Bytes(bytes)) => {
                file.bytes[range.start as usize..].copy_from_slice(bytes);
                join(&mut file.data, range);
            }
            Ok(PieceData::Zeros) => {}
            Err(_) => join(&mut file.lost, range),
        }
    }
}

/// Returns the fixture's files under 8 MiB whose contents have a checksum recorded from Linux.
fn readable(fixture: &Fixture) -> impl Iterator<Item = (u32, &Answer)> {
    let files = fixture.files.iter().map(|(&number, answer)| (number, answer));
    files.filter(|(_, answer)| answer.crc32.is_some() && answer.size < 8 << 20)
}

fn numbers(fixture: &Fixture) -> Vec<u32> {
    readable(fixture).map(|(number, _)| number).collect()
}

fn copy(fs: &Filesystem<impl Source<Error: Debug>>, numbers: &[u32], limit: usize) -> Copies {
    let (mut reader, mut copies) = (fs.bulk_reader(limit), Copies::default());
    numbers.iter().for_each(|&number| reader.add(&fs.inode(number).unwrap(), number).unwrap());
    while let Some(piece) = reader.next_piece() {
        copies.add(piece);
    }
    copies
}

async fn copy_remote(
    store: impl AsyncSource<Error: Debug>,
    numbers: &[u32],
    limit: usize,
) -> Copies {
    let fs = RemoteFilesystem::open(store).await.unwrap();
    let (mut reader, mut copies) = (fs.bulk_reader(limit), Copies::default());
    for &number in numbers {
        reader.add(&fs.inode(number).await.unwrap(), number).unwrap();
    }
    while let Some(piece) = reader.next_piece().await {
        copies.add(piece);
    }
    copies
}

/// Returns each written data block of the `readable` files, with its inode number and its byte range in
/// the file.
fn data_blocks(fixture: &Fixture) -> Vec<(u64, u32, Range<u64>)> {
    let mut blocks = Vec::new();
    for (number, answer) in readable(fixture) {
        for span in &answer.extents {
            let State::Written(physical) = span.state else { continue };
            let starts = (span.logical * 1024..answer.size.min(span.end() * 1024)).step_by(1024);
            let ranges = starts.map(|start| start..answer.size.min(start + 1024));
            blocks.extend((physical..).zip(ranges).map(|(block, range)| (block, number, range)));
        }
    }
    blocks
}

#[test]
fn bulk_read_matches_linux_under_any_memory_limit() {
    for name in [
        "1k",
        "64k",
        "bigalloc",
        "converted",
        "inline-encrypted",
        "dirty/data-journal",
        "dirty/fast-commit",
    ] {
        let fixture = Fixture::load(name);
        let (bytes, numbers) = (fixture.bytes(), numbers(&fixture));
        let (fs, store) = (journal::open(&bytes).unwrap(), Store::new(&bytes));
        for limit in [0, 50_000, usize::MAX] {
            let copies = copy(&fs, &numbers, limit);
            for (number, answer) in readable(&fixture) {
                let Copied { bytes, lost, .. } = &copies.files[&number];
                assert_eq!((Some(crc32(bytes)), &lost[..]), (answer.crc32, &[][..]), "{name}");
            }
            assert!(store.run(copy_remote(&store, &numbers, limit)).0 == copies, "{name}, {limit}");
        }
    }
}

#[test]
fn files_arrive_in_disk_order_with_extents_and_with_indirect_maps() {
    for fixture in ["1k", "converted"].map(Fixture::load) {
        let (bytes, mut numbers) = (fixture.bytes(), numbers(&fixture));
        numbers.reverse();
        let order = copy(&Filesystem::open(&bytes).unwrap(), &numbers, 1 << 20).order;
        let answers = order.into_iter().map(|number| &fixture.files[&number]);
        let starts = answers.filter(|answer| answer.nodes.is_empty()).filter_map(|answer| {
            let State::Written(block) = answer.extents.first()?.state else { return None };
            Some(block)
        });
        let starts = Vec::from_iter(starts);
        assert!(starts.len() > 3 && starts.is_sorted(), "{starts:?}");
    }
}

#[test]
fn keeping_order_yields_files_as_added_with_the_right_data_ranges() {
    let fixture = Fixture::load("1k");
    let (bytes, numbers) = (fixture.bytes(), numbers(&fixture));
    let fs = Filesystem::open(&bytes).unwrap();
    // Stay one file ahead: add the next file before reading the current one.
    let (mut reader, mut copies) = (fs.bulk_reader(20_000).keeping_order(), Copies::default());
    let mut later = numbers.iter().rev().map(|&number| fs.inode(number).unwrap());
    later.next().inspect(|inode| reader.add(inode, inode.number()).unwrap());
    for &number in numbers.iter().rev() {
        later.next().inspect(|inode| reader.add(inode, inode.number()).unwrap());
        let promised = reader.next_data_ranges();
        copies.add(reader.next_piece().unwrap());
        while copies.is_inside_file {
            copies.add(reader.next_piece().unwrap());
        }
        assert_eq!((copies.order.last(), &copies.files[&number].data), (Some(&number), &promised));
        if let Some(linuxs) = &fixture.files[&number].data {
            assert_eq!(&Vec::from_iter(promised.iter().map(|data| (data.start, data.end))), linuxs);
        }
    }
    assert!(reader.next_piece().is_none() && reader.next_data_ranges().is_empty());
}

#[test]
fn device_ranges_predict_the_data_reads_and_nodes_are_read_once() {
    let fixture = Fixture::load("1k");
    let (bytes, data) = (fixture.bytes(), data_blocks(&fixture));
    let source = Watched::new(&bytes[..]);
    let fs = Filesystem::open(&source).unwrap();
    let inodes = Vec::from_iter(numbers(&fixture).into_iter().map(|it| fs.inode(it).unwrap()));
    let nodes =
        readable(&fixture).flat_map(|(_, answer)| answer.nodes.iter().map(|node| node * 1024));
    let nodes = BTreeSet::from_iter(nodes);
    let take_reads = || {
        let reads =
            source.take_reads().into_iter().map(|(start, length)| start..start + length as u64);
        reads.partition::<Vec<_>, _>(|read| nodes.contains(&read.start))
    };
    // In the second case each file is added twice, so that all blocks are shared.
    for (limit, times, most_reads) in [(100_000, 1, 400), (64 << 20, 2, 8)] {
        let [listing, mut reading] = [(); 2].map(|()| {
            let mut reader = fs.bulk_reader(limit);
            inodes.repeat(times).iter().for_each(|inode| reader.add(inode, ()).unwrap());
            reader
        });
        take_reads();
        let listed = Vec::from_iter(listing.into_device_ranges().into_iter().map(Result::unwrap));
        assert_eq!(take_reads().1, []);
        while reading.next_piece().is_some() {}
        let (node_reads, data_reads) = take_reads();
        assert!(
            node_reads.len() <= times * nodes.len() && listed.len() <= most_reads,
            "{listed:?}"
        );
        assert_eq!(data_reads, listed);
        assert!(
            data.iter().all(|(block, ..)| listed.iter().any(|read| read.contains(&(block * 1024))))
        );
        // Every read starts and ends in file data, never in a hole, an unwritten extent or metadata.
        let is_data = |offset: u64| data.iter().any(|(block, ..)| *block == offset / 1024);
        assert!(listed.iter().all(|read| is_data(read.start) && is_data(read.end - 1)));
    }
}

#[test]
fn remote_bulk_reader_takes_one_round_trip_per_tree_level_and_one_for_data() {
    let fixture = Fixture::load("1k");
    let bytes = fixture.bytes();
    let store = Store::new(&bytes);
    let fs = store
        .run(RemoteFilesystem::open_with(&store, Options::new().with_cache_limit(0)))
        .0
        .unwrap();
    let [listing, mut reading] = [(); 2].map(|()| {
        let mut reader = fs.bulk_reader(64 << 20);
        for number in numbers(&fixture) {
            reader.add(&store.run(fs.inode(number)).0.unwrap(), number).unwrap();
        }
        reader
    });
    let (listed, mapping) = store.run(listing.into_device_ranges());
    let ((), all) = store.run(async { while reading.next_piece().await.is_some() {} });
    assert_eq!((mapping.rounds, all.rounds), (2, 3));
    assert!(all.requests - mapping.requests <= listed.len(), "{all:?} {listed:?}");
}

#[test]
fn remote_bulk_reader_loses_nothing_when_its_futures_are_dropped() {
    let fixture = Fixture::load("converted");
    let (bytes, numbers) = (fixture.bytes(), numbers(&fixture));
    let store = Store::new(&bytes);
    let fs = store.run(RemoteFilesystem::open(&store)).0.unwrap();
    let (mut reader, mut copies) = (fs.bulk_reader(200_000), Copies::default());
    for &number in &numbers {
        reader.add(&store.run(fs.inode(number)).0.unwrap(), number).unwrap();
    }
    for rounds in [0, 1].into_iter().cycle() {
        match store.run_for(rounds, reader.next_piece()).0 {
            Some(Some(piece)) => copies.add(piece),
            Some(None) => break,
            None => {}
        }
    }
    assert!(
        readable(&fixture)
            .all(|(it, answer)| Some(crc32(&copies.files[&it].bytes)) == answer.crc32)
    );
}

#[test]
fn bulk_reader_rejects_directories_fifos_and_encrypted_files() {
    let fixture = Fixture::load("inline-encrypted");
    let bytes = fixture.bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let mut reader = fs.bulk_reader(1 << 20);
    let mut add = |inode| reader.add(&inode, ()).unwrap_err();
    assert!(matches!(add(fs.inode(2).unwrap()), Error::Request(RequestError::IsADirectory { .. })));
    assert!(matches!(
        add(fs.file("/fifo").unwrap()),
        Error::Request(RequestError::NoContents { .. })
    ));
    let mut encrypted = fs
        .inodes()
        .flatten()
        .filter(|it| it.is_encrypted() && it.kind() == ext4_extents::FileKind::Regular);
    assert!(matches!(
        add(encrypted.next().unwrap()),
        Error::Unsupported(Unsupported::Encrypted { .. })
    ));
    assert!(reader.next_piece().is_none());
}

#[test]
fn bulk_read_loses_only_the_bytes_under_a_corrupt_leaf_or_past_the_image() {
    let fixture = Fixture::load("1k");
    let (mut image, deep, number) =
        (fixture.image(), fixture.file("/deep"), fixture.number("/deep"));
    let mut expected = copy(&Filesystem::open(&image.bytes).unwrap(), &[number], 0)
        .files
        .remove(&number)
        .unwrap()
        .bytes;
    image.bytes[deep.nodes[2] as usize * 1024] = 0;
    // Move the second extent to the image's last block, and cut that block off after 100 bytes.
    image.edit_node(number, Some(deep.nodes[1]), |leaf| put::<4>(leaf, 32, 5900));
    image.bytes.truncate((5900 << 10) + 100);
    expected[2048..2148].copy_from_slice(&image.bytes[5900 << 10..]);
    let lost = [2148..3072, 172_032..344_064];
    lost.iter().for_each(|lost| expected[lost.start as usize..lost.end as usize].fill(0));

    let (fs, store) = (Filesystem::open(&image.bytes).unwrap(), Store::new(&image.bytes));
    for limit in [0, 1 << 20] {
        for copies in
            [copy(&fs, &[number], limit), store.run(copy_remote(&store, &[number], limit)).0]
        {
            assert!(copies.files[&number].lost == lost && copies.files[&number].bytes == expected);
        }
    }
    let mut reader = fs.bulk_reader(1 << 20);
    reader.add(&fs.inode(number).unwrap(), ()).unwrap();
    let errors = Vec::from_iter(reader.into_device_ranges().into_iter().filter_map(Result::err));
    assert!(
        matches!(&errors[..], [Error::Damaged(damage)] if damage.block() == Some(deep.nodes[2]))
    );
}

#[test]
fn adjacent_unreadable_blocks_are_reported_as_one_piece() {
    let fixture = Fixture::load("1k");
    let (bytes, data) = (fixture.bytes(), data_blocks(&fixture));
    let run = data
        .windows(6)
        .find(|run| run[5].0 == run[0].0 + 5 && run[5].2.start == run[0].2.start + 5120)
        .unwrap();
    let disk =
        FailingDisk::new(&bytes, run[1..5].iter().map(|(block, ..)| (2 * block, Failure::Always)));
    let fs = Filesystem::open(&disk).unwrap();
    let (mut reader, mut lost) = (fs.bulk_reader(1 << 20), Vec::new());
    reader.add(&fs.inode(run[0].1).unwrap(), ()).unwrap();
    while let Some(piece) = reader.next_piece() {
        lost.extend(matches!(piece.data, Err(Error::Source { .. })).then_some(piece.range));
    }
    assert_eq!((lost.len(), &lost[0]), (1, &(run[1].2.start..run[4].2.end)));
    assert_eq!(disk.tries(), 3 * 4);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(31),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn bulk_read_loses_exactly_the_bytes_of_unreadable_data_blocks(
        limit in prop::sample::select(vec![0, 30_000, 300_000, 64 << 20]),
        picks in prop::collection::vec(any::<prop::sample::Index>(), 1..30),
    ) {
        let fixture = Fixture::load("1k");
        let (bytes, numbers, data) = (fixture.bytes(), numbers(&fixture), data_blocks(&fixture));
        let bad = BTreeSet::from_iter(picks.iter().map(|pick| pick.get(&data).0));
        let mut expected = copy(&Filesystem::open(&bytes).unwrap(), &numbers, limit).files;
        for (_, number, range) in data.iter().filter(|(block, ..)| bad.contains(block)) {
            let file = expected.get_mut(number).unwrap();
            file.bytes[range.start as usize..range.end as usize].fill(0);
            join(&mut file.lost, range.clone());
        }
        let disk = FailingDisk::new(&bytes, bad.iter().map(|block| (2 * block, Failure::Always)));
        let remote = copy_remote(|offset, length| ready(disk.fetch(offset, length)), &numbers, limit);
        for copies in [copy(&Filesystem::open(&disk).unwrap(), &numbers, limit), Store::default().run(remote).0] {
            for (number, Copied { bytes, lost, .. }) in &expected {
                prop_assert_eq!(&copies.files[number].lost, lost);
                prop_assert!(copies.files[number].bytes == *bytes);
            }
        }
    }
}
