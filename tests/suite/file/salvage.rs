//! The salvage reader returns every byte that is still readable, and reports the lost ranges.

use std::ops::Range;

use ext4_extents::{Filesystem, Positioned, Source};

use crate::model::{Random, State};
use crate::support::fixture::Fixture;
use crate::support::{crc32, read};

/// Salvages `path` with a buffer of `piece` bytes. Returns the contents, with zeros for lost bytes, and
/// the lost ranges, with adjacent ones merged.
fn salvage(fs: &Filesystem<impl Source>, path: &str, piece: usize) -> (Vec<u8>, Vec<Range<u64>>) {
    let Ok(file) = fs.file(path) else { panic!("{path}") };
    let Ok(mut reader) = file.salvage_reader() else { panic!("{path}") };
    let (mut copy, mut buffer, mut end) = (vec![0; file.size() as usize], vec![0xEE; piece], 0);
    let mut lost = Vec::<Range<u64>>::new();
    while let Some((bytes, piece)) = reader.next_piece(&mut buffer) {
        assert!(end <= bytes.start && !bytes.is_empty());
        end = bytes.end;
        let target = &mut copy[bytes.start as usize..end as usize];
        match (piece, lost.last_mut()) {
            (Ok(()), _) => target.copy_from_slice(&buffer[..target.len()]),
            (Err(_), Some(last)) if last.end == bytes.start => last.end = end,
            (Err(_), _) => lost.push(bytes),
        }
    }
    (copy, lost)
}

#[test]
fn salvaging_an_undamaged_file_gives_the_bytes_that_linux_read() {
    for name in ["1k", "converted", "inline-encrypted"] {
        let fixture = Fixture::load(name);
        let bytes = fixture.bytes();
        for path in ["/tiny", "/small", "/sparse", "/deep"] {
            let (copy, lost) = salvage(&Filesystem::open(&bytes).unwrap(), path, 3000);
            assert_eq!((Some(crc32(&copy)), lost), (fixture.file(path).crc32, vec![]));
        }
    }
}

#[test]
fn salvage_loses_only_the_bytes_in_bad_sectors_or_past_the_end_of_the_image() {
    let fixture = Fixture::load("1k");
    let image = fixture.bytes();
    let longest = |path: &&Vec<u8>| {
        let file = &fixture.files[&fixture.paths[*path]];
        let written = file.extents.iter().filter(|span| matches!(span.state, State::Written(_)));
        written.map(|span| span.length).max().filter(|_| file.crc32.is_some())
    };
    let path = str::from_utf8(fixture.paths.keys().max_by_key(longest).unwrap()).unwrap();
    let whole = read(&Filesystem::open(&image).unwrap(), path).unwrap();
    let span = *fixture.file(path).extents.iter().max_by_key(|span| span.length).unwrap();
    let (State::Written(physical), 8..) = (span.state, span.length) else { panic!("{span:?}") };

    let mut random = Random(4);
    for piece in [1, 700, 1024, 5000, 1 << 20] {
        let first = random.below(span.length - 4);
        let (bad, cut) =
            ((physical + first) * 1024..(physical + first + 2) * 1024, random.below(1024));
        let end = (physical + span.length - 1) * 1024;
        let source = Positioned::new(|offset: u64, buffer: &mut [u8]| {
            if offset < bad.end && bad.start < offset + buffer.len() as u64 {
                return Err("a bad sector");
            }
            // Cut off only this file's last block, so that its extent tree stays readable.
            let is_in_file = (physical * 1024..end + 1024).contains(&offset);
            let rest = &image[..if is_in_file { (end + cut) as usize } else { image.len() }];
            Ok(rest.fetch_into(offset, buffer).unwrap())
        });
        let (copy, lost) = salvage(&Filesystem::open(&source).unwrap(), path, piece);

        let logical =
            |byte: u64| (byte - physical * 1024 + span.logical * 1024).min(whole.len() as u64);
        let expected = [bad.clone(), end + cut..end + 1024]
            .map(|bytes| logical(bytes.start)..logical(bytes.end));
        let mut rest = whole.clone();
        expected.iter().for_each(|lost| rest[lost.start as usize..lost.end as usize].fill(0));
        assert_eq!(lost, Vec::from_iter(expected.into_iter().filter(|lost| !lost.is_empty())));
        assert!(copy == rest);
    }
}
