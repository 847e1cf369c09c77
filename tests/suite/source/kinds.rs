//! Every kind of source gives the same answers.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read, Seek, SeekFrom};
use std::rc::Rc;
use std::sync::Arc;

use ext4_extents::{Error, Filesystem, Seekable, Shared, Source, Window};

use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

/// A reader that returns at most 100 bytes at a time, and fails with `Interrupted` before each read.
struct InterruptedReader(Cursor<Vec<u8>>, bool);

impl Read for InterruptedReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1 = !self.1;
        if self.1 {
            Err(ErrorKind::Interrupted.into())
        } else {
            (&mut self.0).take(100).read(buffer)
        }
    }
}

impl Seek for InterruptedReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

#[test]
fn files_readers_windows_and_unaligned_slices_agree() {
    let fixture = Fixture::load("2k-inode128");
    let bytes = fixture.bytes();
    let shifted = [&[0xEE; 3], &bytes[..], &[0xEE; 5]].concat();
    let (file, shifted_file) = (Scratch::holding(&bytes), Scratch::holding(&shifted));
    fixture.assert_files(&Filesystem::open(&shifted[3..]).unwrap(), &[]);
    fixture.assert_files(&Filesystem::open(Window::new(&shifted[..], 3..)).unwrap(), &[]);
    fixture.assert_files(
        &Filesystem::open(Box::new(Window::new(File::open(&shifted_file.0).unwrap(), 3..)))
            .unwrap(),
        &[],
    );
    fixture.assert_files(
        &Filesystem::open(Seekable::new(InterruptedReader(Cursor::new(bytes), false))).unwrap(),
        &[],
    );

    let shared = Filesystem::open(Arc::new(File::open(&file.0).unwrap())).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| fixture.assert_files(&shared, &[]));
        }
    });
}

#[test]
fn a_read_at_or_past_the_end_is_short() {
    fn assert_ends_at_4(source: impl Source<Error: std::fmt::Debug>) {
        for (offset, expected) in
            [(0, &b"012"[..]), (2, b"23"), (4, b""), (5, b""), (u64::MAX - 1, b"")]
        {
            assert_eq!(source.fetch(offset, 3).unwrap().as_ref(), expected);
            let mut buffer = [0; 3];
            let length = source.fetch_into(offset, &mut buffer).unwrap();
            assert_eq!(&buffer[..length], expected);
        }
    }
    let chunks = [(0, b"..0123..".to_vec())].into();
    assert_ends_at_4(b"0123");
    assert_ends_at_4(Shared::new(b"..0123..").fetch(2, 4).unwrap());
    assert_ends_at_4(File::open(&Scratch::holding(b"0123").0).unwrap());
    assert_ends_at_4(Seekable::new(Cursor::new(b"0123")));
    assert_ends_at_4(Window::new(b"..0123..", 2..=5));
    // `Sparse` returns more bytes than requested, and the window must not expose them.
    assert_ends_at_4(Window::new(
        crate::model::sources::Sparse { chunks: &chunks, chunk_size: 8 },
        2..6,
    ));
}

#[test]
fn buffer_pool_needs_one_buffer_for_a_lookup_and_at_most_depth_plus_two() {
    /// A source that records the most buffers lent at once. Each `Loan` holds a clone of the `Rc`.
    struct Pool<'a>(&'a [u8], Rc<()>, Cell<usize>);
    struct Loan<'a>(&'a [u8], #[expect(dead_code, reason = "it is only counted")] Rc<()>);

    impl AsRef<[u8]> for Loan<'_> {
        fn as_ref(&self) -> &[u8] {
            self.0
        }
    }

    impl<'a> Source for Pool<'a> {
        type Bytes = Loan<'a>;
        type Error = std::convert::Infallible;

        fn fetch(&self, offset: u64, length: usize) -> Result<Loan<'a>, Self::Error> {
            self.2.set(self.2.get().max(Rc::strong_count(&self.1)));
            Ok(Loan(self.0.fetch(offset, length.min(1024))?, self.1.clone()))
        }
    }

    let fixture = Fixture::load("1k");
    let bytes = fixture.bytes();
    let fs = Filesystem::open(Pool(&bytes, Rc::new(()), Cell::new(0))).unwrap();
    let tree = fs.file("/deep").unwrap().tree().unwrap();
    let most_loans = || fs.source().2.take();
    most_loans();
    assert_eq!((tree.lookup(167).is_ok(), most_loans()), (true, 1));
    assert_eq!((fs.inodes().flatten().count(), most_loans() <= 3), (fixture.in_use.len(), true));
    let last_name = fixture.paths.keys().rfind(|path| path.starts_with(b"/crowd/")).unwrap();
    assert!(
        fs.file(last_name).is_ok() && fixture.file("/crowd").nodes.len() < 5 && most_loans() <= 3
    );
    fixture.assert_files(&fs, &[]);
    assert!(most_loans() <= 2 + 3, "the triple indirect map is the deepest");
}

#[test]
fn an_io_error_keeps_its_kind_and_its_cause() {
    struct Denied;

    impl Source for Denied {
        type Bytes = [u8; 0];
        type Error = io::Error;

        fn fetch(&self, _: u64, _: usize) -> io::Result<[u8; 0]> {
            Err(io::Error::new(ErrorKind::PermissionDenied, "locked"))
        }
    }

    let error = Filesystem::open(Denied).unwrap_err();
    assert_eq!(error.to_string(), "could not read 1024 bytes at byte 1024 of the image");
    assert_eq!(std::error::Error::source(&error).unwrap().to_string(), "locked");
    let converted = io::Error::from(error);
    assert_eq!(converted.kind(), ErrorKind::PermissionDenied);
    assert!(converted.downcast::<Error<io::Error>>().is_ok());

    let bytes = Fixture::load("1k").bytes();
    let kind = |bytes: &[u8], path| {
        io::Error::from(crate::support::read(&Filesystem::open(bytes).unwrap(), path).unwrap_err())
            .kind()
    };
    assert_eq!(
        [
            kind(&bytes, "/none"),
            kind(&bytes, "/tiny/"),
            kind(&bytes, "/a"),
            kind(&bytes[..3000], "/tiny")
        ],
        [
            ErrorKind::NotFound,
            ErrorKind::NotADirectory,
            ErrorKind::IsADirectory,
            ErrorKind::UnexpectedEof
        ],
    );
}

#[test]
fn extent_nodes_of_64_kib_can_be_read_from_a_file() {
    let fixture = Fixture::load("64k");
    let (file, answer) = (Scratch::holding(&fixture.bytes()), fixture.file("/deep"));
    let fs = Filesystem::open(File::open(&file.0).unwrap()).unwrap();
    let run = fs.file("/deep").unwrap().tree().unwrap().lookup(0).unwrap();
    assert!(!answer.nodes.is_empty() && answer.extents[0] == run.into());
}
