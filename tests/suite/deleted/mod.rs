//! Recovery of files that Linux deleted, compared with what Linux reported about them before deletion.

mod carving;
mod example;
mod reuse;
mod sources;

use ext4_extents::deleted::{Candidate, Search};
use ext4_extents::{Filesystem, Source};

use crate::model::agreement::spans;
use crate::model::image::Image;
use crate::model::{Span, State, joined};
use crate::support::crc32;
use crate::support::fixture::Fixture;

/// The deleted files whose extent trees have nodes outside the inode.
const LARGE: [&str; 5] = ["five", "preallocated", "leaves", "deep", "shortened"];

fn load(name: &str) -> (Fixture, Image) {
    let fixture = Fixture::load(&format!("deleted/{name}"));
    let image = fixture.image();
    (fixture, image)
}

fn search(image: &Image, carves: bool) -> Vec<Candidate> {
    let fs = Filesystem::open(&image.bytes[..]).unwrap();
    let search = Search::new(&fs);
    let found = if carves { search.carving() } else { search }.run().unwrap();
    assert_eq!(found.errors(), []);
    found.candidates().to_vec()
}

fn wipe_inode_tables(image: &mut Image) {
    let tables = image.inode(1).start..image.inode(64).end;
    image.bytes[tables].fill(0);
}

fn extents(candidate: &Candidate) -> Vec<Span> {
    let runs = spans(candidate.runs().map(Ok::<_, ext4_extents::Error>));
    joined(runs.into_iter().filter(|run| run.state != State::Hole))
}

/// Returns the only candidate whose extents equal those of the fixture's file at `path`.
#[track_caller]
fn with_map_of<'a>(found: &'a [Candidate], fixture: &Fixture, path: &str) -> &'a Candidate {
    let expected = joined(fixture.file(path).extents.iter().copied());
    let matches: Vec<_> = found.iter().filter(|found| extents(found) == expected).collect();
    assert_eq!(matches.len(), 1, "{path} in {found:#?}");
    matches[0]
}

#[track_caller]
fn assert_bytes<S>(candidate: &Candidate, source: &S, fixture: &Fixture, path: &str)
where
    S: Source<Error: std::fmt::Debug>,
{
    let answer = fixture.file(path);
    let mut bytes = vec![0x55; candidate.byte_count() as usize + 1];
    // Read in two parts, so that the second read starts in the middle of a block.
    let (start, rest) = bytes.split_at_mut(33);
    let length =
        candidate.read_at(source, 0, start).unwrap() + candidate.read_at(source, 33, rest).unwrap();
    bytes.truncate(length);
    if candidate.size().is_none() {
        bytes.resize(answer.size as usize, 0);
    }
    assert_eq!(Some(crc32(&bytes)), answer.crc32, "{path}");
}
