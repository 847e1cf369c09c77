//! Sources that return fewer bytes than were requested, before their end.

use std::cell::Cell;
use std::convert::Infallible;
use std::io::{self, ErrorKind};

use ext4_extents::{Error, Filesystem, Positioned, Source, Unsupported};

use crate::support::fixture::Fixture;
use crate::support::read;

/// A source over a slice that caps each read. The fields are the slice, the cap for `fetch`, and the cap
/// for `fetch_into`.
struct Capped<'a>(&'a [u8], usize, usize);

impl<'a> Source for Capped<'a> {
    type Bytes = &'a [u8];
    type Error = Infallible;

    fn fetch(&self, offset: u64, length: usize) -> Result<&'a [u8], Infallible> {
        self.0.fetch(offset, length.min(self.1))
    }

    fn fetch_into(&self, offset: u64, buffer: &mut [u8]) -> Result<usize, Infallible> {
        let length = buffer.len().min(self.2);
        self.0.fetch_into(offset, &mut buffer[..length])
    }
}

#[test]
fn positioned_retries_after_a_short_or_interrupted_read() {
    let fixture = Fixture::load("2k-inode128");
    let (image, calls) = (fixture.bytes(), Cell::new(0));
    let source = Positioned::new(|offset, buffer| match calls.replace(calls.get() + 1) % 3 {
        0 => Err(io::Error::from(ErrorKind::Interrupted)),
        _ => Ok(Capped(&image, 0, 333).fetch_into(offset, buffer).unwrap()),
    });
    fixture.assert_files(&Filesystem::open(source).unwrap(), &[]);
    assert_eq!(source.fetch(image.len() as u64 - 400, 1000).unwrap().len(), 400);
}

#[test]
fn positioned_returns_the_closures_error_unchanged() {
    let result = Filesystem::open(Positioned::new(|_, _| Err("offline")));
    assert!(matches!(result, Err(Error::Source { source: "offline", .. })));
}

#[test]
fn positioned_clamps_a_length_larger_than_the_buffer() {
    let source = Positioned::new(|_, _| Ok::<_, Infallible>(usize::MAX));
    assert_eq!(source.fetch_into(0, &mut [0; 10]), Ok(10));
}

#[test]
fn contents_are_read_through_a_fetch_into_that_stops_early() {
    let fixture = Fixture::load("2k-inode128");
    fixture.assert_files(&Filesystem::open(Capped(&fixture.bytes(), 2048, 333)).unwrap(), &[]);
}

#[test]
fn fetch_that_stops_inside_a_block_is_not_mistaken_for_the_end_of_the_image() {
    let image = Fixture::load("2k-inode128").bytes();
    for cap in [1, 100, 512, 1024, 2047] {
        let error = Filesystem::open(Capped(&image, cap, cap))
            .and_then(|fs| read(&fs, "/sparse"))
            .unwrap_err();
        let Error::Unsupported(Unsupported::ShortRead { available, .. }) = error else {
            panic!("at most {cap} bytes: {error}");
        };
        assert!(available == cap && error.to_string().contains("`Positioned`"));
    }
    let error = Filesystem::open(Capped(&image[..1500], 2048, 2048)).unwrap_err();
    assert!(matches!(error, Error::Truncated { available: 476, .. }));
}

#[test]
fn replay_and_deleted_search_retry_a_fetch_into_that_stops_early() {
    fn answers(source: impl Source<Error: std::fmt::Debug>) -> (Vec<u8>, String) {
        let fs = ext4_extents::journal::open(source).unwrap();
        let start = fs.source().fetch(0, 1 << 20).unwrap();
        (start.as_ref().to_vec(), format!("{:?}", ext4_extents::deleted::Search::new(&fs).run()))
    }
    for name in ["dirty/ordered", "deleted/journal"] {
        let bytes = Fixture::without_answers(name).bytes();
        assert!(answers(Capped(&bytes, usize::MAX, 512)) == answers(&bytes[..]), "{name}");
    }
}
