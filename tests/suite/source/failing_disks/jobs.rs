//! Runs each of the crate's operations (a "job") on a source, and records the results as sets of facts
//! so that two runs can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::io::Read;

use ext4_extents::deleted::Search;
use ext4_extents::journal::Replay;
use ext4_extents::owners::{Check, NameMap, OwnerMap};
use ext4_extents::remote::{AsyncSource, Options, RemoteFilesystem};
use ext4_extents::{Error, Fault, FileKind, FilePiece, Filesystem, Inode, PieceData, Source};

use crate::support::crc32;

/// The paths of an intact image, each with its inode and the offsets of its data blocks.
pub type Files = BTreeMap<Vec<u8>, (u32, Vec<u64>)>;

#[derive(Default)]
pub struct Findings {
    pub facts: BTreeSet<String>,
    /// Whether the job reported a failed read.
    pub has_failure: bool,
    /// The errors that the job reported as something other than a failed read, such as corruption.
    pub damage: BTreeSet<String>,
}

/// Each job's findings, by job name. After an incomplete replay the other jobs are skipped, because
/// their results could be out of date.
pub type Results = BTreeMap<&'static str, Findings>;

impl Findings {
    fn add(&mut self, fact: impl Debug) {
        self.facts.insert(format!("{fact:?}"));
    }

    fn note<E>(&mut self, error: &Error<E>) {
        match error {
            Error::Source { .. } => self.has_failure = true,
            other => _ = self.damage.insert(other.to_string()),
        }
    }

    fn ok<T, E>(&mut self, outcome: Result<T, impl Into<Error<E>>>) -> Option<T> {
        outcome.map_err(|error| self.note(&error.into())).ok()
    }

    fn add_blocks(&mut self, inode: u32, offset: u64, bytes: &[u8]) {
        for (offset, block) in (offset..).step_by(1024).zip(bytes.chunks(1024)) {
            self.add((inode, offset, crc32(block)));
        }
    }

    fn add_piece<E>(&mut self, piece: FilePiece<'_, u32, E>) {
        if let Some(PieceData::Bytes(bytes)) = self.ok(piece.data) {
            self.add_blocks(*piece.key, piece.range.start, bytes);
        }
    }

    /// Records a journal replay's report, and returns whether the replay was complete.
    fn add_report(&mut self, report: &ext4_extents::journal::Report) -> bool {
        self.has_failure |= !report.stale_blocks().is_empty();
        for damage in report.damage().into_iter().chain(report.journal_inode_damage()) {
            match damage.fault() {
                Fault::Unreadable => self.has_failure = true,
                _ => _ = self.damage.insert(damage.to_string()),
            }
        }
        let is_complete = report.damage().is_none() && report.stale_blocks().is_empty();
        self.facts.extend(is_complete.then(|| format!("{} transactions", report.transactions())));
        is_complete
    }
}

pub fn files_of(image: &[u8]) -> Files {
    let fs = ext4_extents::journal::open(image).unwrap();
    let entries = fs.walk(&fs.file("/").unwrap()).unwrap().map(Result::unwrap);
    let files = entries.map(|entry| {
        let inode = entry.inode();
        let data = inode.data_ranges().flat_map(|bytes| bytes.unwrap().step_by(1024));
        let offsets = data.filter(|_| inode.kind() == FileKind::Regular).collect();
        (entry.path().to_vec(), (inode.number(), offsets))
    });
    files.collect()
}

pub fn run_blocking<S>(source: S, files: &Files) -> Results
where
    S: Source<Error: std::error::Error + Send + Sync + 'static>,
{
    let mut results = Results::new();
    let opening = results.entry("open").or_default();
    let replay = |fs| Replay::new(fs).stopping_at_damage().skipping_bad_copies().run();
    let Some(fs) = opening.ok(Filesystem::open(source).and_then(replay)) else { return results };
    if !opening.add_report(fs.source().report()) {
        return results;
    }
    let numbers = BTreeMap::from_iter(files.values().map(|(number, offsets)| (*number, offsets)));
    let mut job = |name, work: &dyn Fn(&mut Findings)| work(results.entry(name).or_default());
    let each_inode = |found: &mut Findings, work: &dyn Fn(&mut Findings, &Inode<_>, &[u64])| {
        for (&number, offsets) in &numbers {
            found.ok(fs.inode(number)).inspect(|inode| work(found, inode, offsets));
        }
    };

    job("paths", &|found| {
        for path in files.keys() {
            found.ok(fs.file_no_follow(path)).inspect(|inode| found.add((path, inode.number())));
        }
    });
    job("walk", &|found| {
        let walk = found.ok(fs.inode(2).and_then(|root| fs.walk(&root)));
        for entry in walk.into_iter().flatten() {
            found.ok(entry).inspect(|entry| found.add((entry.path(), entry.inode().number())));
        }
    });
    job("scan", &|found| {
        fs.inodes().for_each(|inode| _ = found.ok(inode).inspect(|inode| found.add(inode)));
    });
    job("usage", &|found| _ = found.ok(fs.usage()).inspect(|usage| found.add(usage)));
    job("lookup", &|found| {
        each_inode(found, &|found, inode, offsets| {
            let Ok(tree) = inode.tree() else { return };
            for block in offsets.iter().flat_map(|offset| [offset / 1024, offset / 1024 + 1]) {
                let run = found.ok(tree.lookup(block as u32));
                run.inspect(|run| found.add((inode.number(), block, run.kind())));
            }
        });
    });
    job("salvage", &|found| {
        each_inode(found, &|found, inode, _| {
            let (Ok(mut reader), mut buffer) = (inode.salvage_reader(), [0; 8192]) else { return };
            while let Some((bytes, piece)) = reader.next_piece(&mut buffer) {
                let read = found.ok(piece).map(|()| &buffer[..(bytes.end - bytes.start) as usize]);
                read.inspect(|read| found.add_blocks(inode.number(), bytes.start, read));
            }
        });
    });
    job("bulk", &|found| {
        let mut reader = fs.bulk_reader(1 << 20);
        for &number in numbers.keys() {
            found.ok(fs.inode(number)).inspect(|inode| _ = reader.add(inode, number));
        }
        while let Some(piece) = reader.next_piece() {
            found.add_piece(piece);
        }
    });
    job("stream", &|found| {
        each_inode(found, &|found, inode, _| {
            let (Ok(reader), mut bytes) = (inode.reader(), Vec::new()) else { return };
            if let Err(error) = reader.take(16 << 10).read_to_end(&mut bytes) {
                found.note(&error.downcast::<Error<S::Error>>().unwrap());
                bytes.truncate(bytes.len() / 1024 * 1024);
            }
            // A stream stops at an unreadable block but reads through garbage, so record only complete
            // reads.
            let is_whole = bytes.len() as u64 == inode.size().min(16 << 10);
            found.facts.extend(is_whole.then(|| format!("{} {}", inode.number(), crc32(&bytes))));
        });
    });
    job("attributes", &|found| {
        each_inode(found, &|found, inode, _| {
            for attribute in fs.attributes(inode) {
                let (Some(attribute), mut buffer) = (found.ok(attribute), [0; 4096]) else {
                    continue;
                };
                let value = found.ok(fs.read_attribute(&attribute, &mut buffer));
                value.inspect(|value| found.add((inode.number(), &attribute, crc32(value))));
            }
        });
    });
    job("owners", &|found| {
        let map = OwnerMap::new(&fs);
        map.gaps().iter().for_each(|gap| found.note(gap.cause()));
        for claim in map.claims_in(..) {
            claim.blocks().for_each(|block| found.add((block, claim.inode())));
        }
    });
    job("names", &|found| {
        let names = NameMap::new(&fs, numbers.keys().copied());
        names.errors().iter().for_each(|error| found.note(error));
        let paths = numbers.keys().flat_map(|&number| names.paths(number));
        paths.filter(|path| path.starts_with(b"/")).for_each(|path| found.add(path));
    });
    job("check", &|found| {
        for finding in Check::new(&fs).filter(|finding| !finding.is_note()) {
            match finding.error() {
                Some(error) => found.note(error),
                None => _ = found.damage.insert(finding.to_string()),
            }
        }
    });
    job("deleted", &|found| {
        let searched = Search::new(&fs).carving().skipping_unreadable().run().unwrap();
        searched.errors().iter().for_each(|error| found.note(error));
        for candidate in searched.candidates() {
            found.add((candidate.inode(), Vec::from_iter(candidate.runs())));
        }
    });
    results
}

pub async fn run_remote(source: impl AsyncSource, files: &Files) -> Results {
    let mut results = Results::new();
    let found = results.entry("open").or_default();
    let options = Options::new().stopping_at_damage().skipping_bad_copies();
    let Some(fs) = found.ok(RemoteFilesystem::open_with(source, options).await) else {
        return results;
    };
    if !found.add_report(fs.report()) {
        return results;
    }
    let found = results.entry("paths").or_default();
    for path in files.keys() {
        let inode = found.ok(fs.file_no_follow(path).await);
        inode.inspect(|inode| found.add((path, inode.number())));
    }
    let found = results.entry("walk").or_default();
    if let Some(mut walk) = found.ok(fs.inode(2).await.and_then(|root| fs.walk(&root))) {
        while let Some(entry) = walk.next().await {
            found.ok(entry).inspect(|entry| found.add((entry.path(), entry.inode().number())));
        }
    }
    let found = results.entry("usage").or_default();
    found.ok(fs.usage().await).inspect(|usage| found.add(usage));
    let (found, mut reader) = (results.entry("bulk").or_default(), fs.bulk_reader(1 << 20));
    for number in BTreeSet::from_iter(files.values().map(|(number, _)| *number)) {
        found.ok(fs.inode(number).await).inspect(|inode| _ = reader.add(inode, number));
    }
    while let Some(piece) = reader.next_piece().await {
        found.add_piece(piece);
    }
    let (found, mut block) = (results.entry("read").or_default(), [0; 1024]);
    for (number, offsets) in BTreeSet::from_iter(files.values()) {
        let Some(inode) = found.ok(fs.inode(*number).await) else { continue };
        for &offset in offsets {
            let read = found.ok(fs.read_at(&inode, offset, &mut block).await);
            read.inspect(|&length| found.add_blocks(*number, offset, &block[..length]));
        }
    }
    results
}
