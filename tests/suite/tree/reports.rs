//! Asserts that every interface reports one corrupt node in the same way.

use std::ops::Range;

use ext4_extents::{Error, Fault, Filesystem, Finding, Structure};

use crate::model::agreement::assert_consistent;
use crate::model::image::Image;
use crate::model::{LOGICAL_END, Span, joined, with_holes, within};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;
use crate::support::{damage, read};

/// The block count of the fixtures `1k` and `converted`.
pub const BLOCK_COUNT: u64 = 6144;

/// The fault that is expected, the entry that has it, and a word that its message must hold.
pub struct Expected(pub Fault, pub Option<usize>, pub &'static str);

pub fn outside(physical: u64, length: u32) -> Fault {
    Fault::OutsideFilesystem { physical, length, block_count: BLOCK_COUNT }
}

/// Asserts that lookups, readers, checks and the examples all report the `Expected` fault in `node` of
/// the file at `path`, and that only its `lost` blocks are affected. `node` is `None` for the root.
pub fn assert_reported(
    fixture: &Fixture,
    image: &Image,
    path: &str,
    (structure, node, lost): (Structure, Option<u64>, Range<u64>),
    Expected(fault, entry, word): Expected,
) {
    let number = fixture.number(path);
    let block = node.unwrap_or(image.inode(number).start as u64 / 1024);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let tree = fs.file(path).unwrap().tree().unwrap();
    let found = damage(tree.lookup(lost.start as u32));
    assert_eq!(
        (
            found.fault(),
            found.structure(),
            found.inode(),
            found.block(),
            found.entry(),
            found.lost_range()
        ),
        (fault, structure, Some(number), Some(block), entry, Some(lost.clone())),
    );
    assert_eq!(tree.check().next(), Some(Finding::Damaged(found.clone())));
    assert_eq!(tree.check().next().unwrap().to_string(), found.to_string());
    assert_eq!(damage(read(&fs, path)), found);
    assert_eq!(damage(ext4_extents::ExtentMap::new(&tree)), found);
    let loss = tree.nodes().find_map(Result::err).unwrap();
    // A bad pointer in an indirect block does not lose the block that holds it.
    let node = node.filter(|_| structure != Structure::IndirectBlock);
    assert_eq!((loss.block(), loss.cause()), (node, &Error::Damaged(found)));
    // In these files, a node that covers at most 256 logical blocks has depth 0, and any other has depth
    // 1.
    assert_eq!(loss.depth(), node.map(|_| u16::from(lost.end - lost.start > 256)));
    let words = if lost.end == LOGICAL_END {
        "from 0 on".into()
    } else {
        format!("{} to {}", lost.start, lost.end - 1)
    };
    assert_eq!(loss.to_string(), format!("logical blocks {words} cannot be mapped"));

    let runs = with_holes(&fixture.file(path).extents, LOGICAL_END);
    let (salvaged, losses) = assert_consistent(tree.root(), &image.bytes, &[]);
    assert_eq!(
        joined(salvaged),
        joined([within(&runs, 0, lost.start), within(&runs, lost.end, LOGICAL_END)].concat())
    );
    assert_eq!(losses, [Span::hole(lost.start, lost.end)]);
    fixture.assert_files(&fs, &[number]);

    let (file, place) = (Scratch::holding(&image.bytes), format!("block {block} is damaged"));
    file.run("map", &[path]).failed_saying(&[word, &place]);
    let (checked, drawn) = (file.run("check", &[]), file.run("tree", &[path]));
    assert_eq!((checked.status, drawn.status), (1, 1));
    let line = checked.out.lines().next().unwrap();
    assert!(
        line.starts_with(&format!("inode {number}: error: "))
            && line.contains(word)
            && line.contains(&place),
        "{line}"
    );
    assert!(
        drawn.out.lines().any(|line| line.contains("DAMAGED") && line.contains(&place)),
        "{}",
        drawn.out
    );
}
