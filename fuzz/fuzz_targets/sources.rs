//! Fuzzes the sources, on a patched image after journal replay. A cache of any size and the async API
//! must give the same results and errors as a plain slice. If a sector fails, a result may change only
//! by reporting that failure.

#![no_main]

use std::convert::Infallible;
use std::fmt::Debug;
use std::future::ready;
use std::task::{Context, Poll, Waker};

use ext4_extents::remote::{AsyncSource, Options, RemoteFilesystem};
use ext4_extents::{
    Cached, DirEntry, DirWalkEntry, DirWalkError, Error, FilePiece, Filesystem, Inode, PieceData,
    Source, journal,
};
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::sources::{FailingDisk, Failure};
use ext4_extents_fuzz::patch::patched_image;

/// The most entries compared from a walk, which corruption can make very long.
const MOST_ITEMS: usize = 100;
const PATHS: [&str; 6] = ["/a/d", "/m", "/s", "/t", "/c/3nnnnn", "/a/b/r"];

const BULK_LIMIT: usize = 16 << 10;
/// How much of the start of a file is compared after a bulk read.
const BULK_LEN: u64 = 64 << 10;

struct Question {
    path: Option<&'static str>,
    inodes: Vec<u32>,
    offset: u64,
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let limit = *input.pick(&[1 << 20, 64 << 10, 16 << 10, 4 << 10, 0]);
    let (path, offset) = (*input.pick(&PATHS), input.number::<3>());
    let (image, mut inodes) = patched_image(&mut input);
    inodes.truncate(3);
    let question = Question { path: Some(path), inodes, offset };

    let expected = journal::open(&image[..]).map(|fs| answers(&fs, &question));
    // Query twice: the second time, the cache skips verifying the blocks that passed the first time.
    let cached = journal::open(Cached::new(&image[..], limit))
        .map(|fs| [(); 2].map(|()| answers(&fs, &question)));
    assert_eq!(cached, expected.clone().map(|answers| [answers.clone(), answers]));

    let found =
        ask_remotely(|offset, length| ready(fetch(&image, offset, length)), limit, &question);
    let [found, expected] = [found, expected].map(|all| all.unwrap_or_else(|e| vec![text(e)]));
    for (found, expected) in found.iter().zip(&expected).filter(|(a, b)| a != b) {
        // The blocking and async APIs may detect a cross-linked block at different points.
        let names = |fault| found.contains(fault) || expected.contains(fault);
        assert!(names("CrossLinked") || names("SharedTooOften"), "{found}\nis not\n{expected}");
    }
    // Skip path lookup: a corrupt htree may give a different result than the linear search that follows
    // a failed read.
    assert_failures_show(&image, limit, &Question { path: None, ..question });
});

fn ask_remotely<A: AsyncSource<Error: Debug>>(
    store: A,
    limit: usize,
    question: &Question,
) -> Result<Vec<String>, Error<A::Error>> {
    let remote = async {
        let fs = RemoteFilesystem::open_with(store, Options::new().with_cache_limit(limit)).await?;
        Ok(remote_answers(&fs, question).await)
    };
    let polled = std::pin::pin!(remote).poll(&mut Context::from_waker(Waker::noop()));
    let Poll::Ready(found) = polled else { panic!("the store never waits") };
    found
}

/// Asserts that a failing sector changes no result without being reported. `question.offset` also picks
/// the sector, and how it fails.
fn assert_failures_show(image: &[u8], limit: usize, question: &Question) {
    let sector = question.offset / 3 % (image.len() as u64 / 512).max(1);
    // If the journal's inode is unreadable, replay uses the backup in the superblock, which may differ.
    if Filesystem::open(image).is_ok_and(|fs| {
        fs.needs_recovery()
            && fs.tables().flatten().any(|table| table.blocks().contains(&(sector / 2)))
    }) {
        return;
    }
    let ask = |failures: &[(u64, Failure)]| {
        let [first, second] = [(); 2].map(|()| FailingDisk::new(image, failures.to_vec()));
        let blocking = journal::open(Cached::new(first, limit)).map(|fs| answers(&fs, question));
        let remote =
            ask_remotely(|offset, length| ready(second.fetch(offset, length)), limit, question);
        [blocking, remote].map(|all| all.unwrap_or_else(|error| vec![text(error)]))
    };
    let failure = Failure::ALL[question.offset as usize % 3];
    for (found, expected) in ask(&[(sector, failure)]).iter().zip(ask(&[])) {
        let difference = found.iter().zip(&expected).find(|(found, expected)| found != expected);
        assert!(difference.is_none_or(|(found, _)| found.contains("Injected") || found.contains("Unreadable")), "{difference:?}");
    }
}

fn fetch(image: &[u8], offset: u64, length: usize) -> Result<&[u8], Infallible> {
    let rest = &image[offset.min(image.len() as u64) as usize..];
    Ok(&rest[..length.min(rest.len())])
}

fn text(answer: impl Debug) -> String {
    format!("{answer:?}")
}

fn listed<E: Debug>(listing: Result<Vec<Result<DirEntry, Error<E>>>, Error<E>>) -> String {
    let kinds: Vec<_> = listing.iter().flatten().flatten().map(DirEntry::kind).collect();
    text((listing, kinds))
}

fn walked<S>(item: Result<DirWalkEntry<S>, DirWalkError<impl Debug>>) -> String {
    text(item.as_ref().map(|entry| (entry.path().escape_ascii().to_string(), entry.inode())))
}

/// The start of a file, reassembled from a bulk reader so that piece boundaries do not affect
/// comparisons.
#[derive(Default)]
struct Pieces {
    bytes: Vec<u8>,
    /// The outcome to compare: the first error if there is one, and otherwise the bytes' checksum.
    text: String,
}

impl Pieces {
    /// Appends one piece, and returns whether more pieces are wanted.
    fn add(
        &mut self,
        FilePiece { range, data, is_last, .. }: FilePiece<'_, (), impl Debug>,
    ) -> bool {
        assert_eq!(range.start, self.bytes.len() as u64);
        match data {
            Ok(PieceData::Bytes(bytes)) => {
                assert_eq!(bytes.len() as u64, range.end - range.start);
                self.bytes.extend(bytes);
            }
            Ok(PieceData::Zeros) => {}
            // Drop the error's offset, which depends on how much was read together with this piece.
            Err(Error::Truncated { .. }) => return self.stop((range.start, "truncated")),
            Err(error) => return self.stop((range.start, error)),
        }
        self.bytes.resize(range.end.min(BULK_LEN) as usize, 0);
        if is_last || range.end >= BULK_LEN {
            return self.stop(crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(&self.bytes));
        }
        true
    }

    fn stop(&mut self, reason: impl Debug) -> bool {
        self.text += &text(reason);
        false
    }

    /// Asserts that an ordinary read of `inode`, if it succeeds, gives the same bytes as the bulk read.
    fn assert_bytes_of(&self, inode: &Inode<impl Source + Clone>) {
        let mut bytes = vec![0; self.bytes.len()];
        let read = inode.reader().and_then(|mut reader| reader.read_at(0, &mut bytes));
        assert!(read.is_err() || bytes == self.bytes);
    }
}

/// Runs the queries through the blocking API. Returns one string per call, so that a difference in one
/// result does not misalign the others.
fn answers(fs: &Filesystem<impl Source<Error: Debug>>, question: &Question) -> Vec<String> {
    let mut answers = vec![text(fs.usage())];
    let by_number = question.inodes.iter().map(|&number| fs.inode(number));
    for found in by_number.chain(question.path.map(|path| fs.file(path))) {
        answers.push(text(&found));
        let Ok(inode) = found else { continue };
        let mut bytes = [0; 3000];
        let read = inode.reader().and_then(|mut file| file.read_at(question.offset, &mut bytes));
        answers.extend([
            text(read.map(|length| bytes[..length].escape_ascii().to_string())),
            text(inode.metadata()),
            text(inode.read_link()),
            text(inode.runs().and_then(Iterator::collect::<Result<Vec<_>, _>>)),
            listed(inode.entries().map(Vec::from_iter)),
        ]);
        let mut attributes = String::new();
        for attribute in fs.attributes(&inode) {
            attributes += &text(&attribute);
            let Ok(attribute) = attribute else { continue };
            attributes += &text(fs.read_attribute(&attribute, &mut bytes));
        }
        let walk = fs.walk(&inode).into_iter().flatten().take(MOST_ITEMS).map(walked);
        let (mut reader, mut pieces) = (fs.bulk_reader(BULK_LIMIT), Pieces::default());
        pieces.text = text(reader.add(&inode, ()));
        while reader.next_piece().is_some_and(|piece| pieces.add(piece)) {}
        pieces.assert_bytes_of(&inode);
        answers.extend([attributes, walk.collect(), pieces.text]);
    }
    answers
}

async fn remote_answers(
    fs: &RemoteFilesystem<impl AsyncSource<Error: Debug>>,
    question: &Question,
) -> Vec<String> {
    let (mut answers, mut inodes) = (vec![text(fs.usage().await)], Vec::new());
    for &number in &question.inodes {
        inodes.push(fs.inode(number).await);
    }
    if let Some(path) = question.path {
        inodes.push(fs.file(path).await);
    }
    for found in inodes {
        answers.push(text(&found));
        let Ok(inode) = found else { continue };
        let mut bytes = [0; 3000];
        let read = fs.read_at(&inode, question.offset, &mut bytes).await;
        answers.extend([
            text(read.map(|length| bytes[..length].escape_ascii().to_string())),
            text(fs.metadata(&inode).await),
            text(fs.read_link(&inode).await),
            text(fs.runs(&inode).await),
            listed(fs.entries(&inode).await),
        ]);
        let (mut attributes, mut entries) = (String::new(), String::new());
        for attribute in fs.attributes(&inode).await.unwrap_or_else(|error| vec![Err(error)]) {
            attributes += &text(&attribute);
            let Ok(attribute) = attribute else { continue };
            attributes += &text(fs.read_attribute(&attribute, &mut bytes).await);
        }
        if let Ok(mut walk) = fs.walk(&inode) {
            for _ in 0..MOST_ITEMS {
                entries.extend(walk.next().await.map(walked));
            }
        }
        let (mut reader, mut pieces) = (fs.bulk_reader(BULK_LIMIT), Pieces::default());
        pieces.text = text(reader.add(&inode, ()));
        while reader.next_piece().await.is_some_and(|piece| pieces.add(piece)) {}
        answers.extend([attributes, entries, pieces.text]);
    }
    answers
}
