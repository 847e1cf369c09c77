//! Asserts that every way of querying a tree (lookups, iterators, cursors, walkers) gives the same
//! results.

use std::fmt::Debug;
use std::ops::Range;

use ext4_extents::{
    ByteRun, ByteRunKind, CursorWalker, Error, Lost, Root, Run, RunKind, Source, Step, Tree, Walker,
};

use super::{LOGICAL_END, Span, State, lookup, within};

impl From<Run> for Span {
    fn from(run: Run) -> Self {
        let state = match run.kind() {
            RunKind::Written { physical } => State::Written(physical),
            RunKind::Unwritten { physical } => State::Unwritten(physical),
            RunKind::Hole => State::Hole,
        };
        assert_eq!(run.end(), u64::from(run.logical()) + run.length());
        Self { logical: run.logical().into(), length: run.length(), state }
    }
}

impl From<ByteRun> for Span {
    fn from(run: ByteRun) -> Self {
        let state = match run.kind() {
            ByteRunKind::Written { physical_offset } => State::Written(physical_offset),
            ByteRunKind::Unwritten { physical_offset } => State::Unwritten(physical_offset),
            ByteRunKind::Hole => State::Hole,
        };
        assert_eq!(run.end(), run.offset() + run.length());
        Self { logical: run.offset(), length: run.length(), state }
    }
}

/// Collects `runs` as the model's `Span`s, and panics on any error.
pub fn spans<T: Into<Span>, E: Debug>(runs: impl Iterator<Item = Result<T, E>>) -> Vec<Span> {
    runs.map(|run| run.unwrap().into()).collect()
}

/// Collects the first item with `next` and the rest with `fold`, which the crate's iterators implement
/// separately.
fn folded<T>(mut items: impl Iterator<Item = T>) -> std::vec::IntoIter<T> {
    let mut all = Vec::from_iter(items.next());
    items.for_each(|item| all.push(item));
    all.into_iter()
}

/// Returns the first and last logical block of about `most` runs, spread evenly over the file.
pub fn edges(runs: &[Span], most: usize) -> Vec<u32> {
    let picked = runs.iter().step_by(runs.len().div_ceil(most).max(1)).chain(runs.last());
    picked.flat_map(|run| [run.logical as u32, (run.end() - 1) as u32]).collect()
}

fn block_of<S: Source<Error: Debug>>(source: &S, root: Root, block: u64) -> S::Bytes {
    let size = root.geometry().block_size();
    source.fetch(block * u64::from(size), size as usize).unwrap()
}

pub fn walk_by_hand(
    root: Root,
    source: &impl Source<Error: Debug>,
    block: u32,
) -> Result<Run, Error> {
    let mut walker = Walker::new(root, block)?;
    loop {
        match walker.step() {
            Step::Need(block) => walker.supply(block_of(source, root, block).as_ref())?,
            Step::Done(run) => return Ok(run),
        }
    }
}

pub fn seek_by_hand<S: Source<Error: Debug>>(
    walker: &mut CursorWalker<S::Bytes>,
    root: Root,
    source: &S,
    block: u32,
) -> Result<Run, Error> {
    walker.seek(block);
    loop {
        match walker.step() {
            Step::Need(block) => walker.supply(block_of(source, root, block))?,
            Step::Done(run) => return Ok(run),
        }
    }
}

/// Asserts that every query on a valid tree agrees with `runs`, which must cover all logical blocks.
/// Looks up `probes` in order, and queries the ranges between the first few adjacent pairs of them.
pub fn assert_gives<S: Source<Error: Debug> + Clone>(
    root: Root,
    source: S,
    runs: &[Span],
    probes: &[u32],
) {
    let tree = Tree::new(root, source.clone());
    let extents: Vec<_> = runs.iter().copied().filter(|run| run.state != State::Hole).collect();
    assert_eq!(spans(tree.runs()), runs, "runs");
    assert_eq!(spans(tree.runs().salvage()), runs, "salvage");
    assert_eq!(spans(tree.extents()), extents, "extents");
    assert_eq!(spans(folded(tree.extents())), extents, "extents, folded");
    assert_eq!(spans(folded(tree.runs())), runs, "runs, folded");
    #[cfg(feature = "alloc")]
    let map = ext4_extents::ExtentMap::new(&tree).unwrap();
    #[cfg(feature = "alloc")]
    assert_eq!(map.extents().map(Span::from).collect::<Vec<_>>(), extents, "the map's extents");

    let (mut cursor, mut walker) = (tree.cursor(), CursorWalker::new(root, 0).unwrap());
    for &block in probes {
        let expected = lookup(runs, block);
        assert_eq!(Span::from(tree.lookup(block).unwrap()), expected, "lookup");
        assert_eq!(Span::from(cursor.lookup(block).unwrap()), expected, "cursor");
        assert_eq!(Span::from(walk_by_hand(root, &source, block).unwrap()), expected, "walker");
        assert_eq!(
            Span::from(seek_by_hand(&mut walker, root, &source, block).unwrap()),
            expected,
            "cursor walker"
        );
        #[cfg(feature = "alloc")]
        assert_eq!(Span::from(map.lookup(block)), expected, "map");
    }

    let block_size = u64::from(root.geometry().block_size());
    let in_bytes: Vec<_> = runs.iter().map(|run| run.scaled(block_size)).collect();
    for pair in probes.windows(2).take(6) {
        let [first, last] = [pair[0].min(pair[1]), pair[0].max(pair[1])];
        assert_eq!(
            spans(tree.runs_in(u64::from(first)..=u64::from(last))),
            within(runs, first.into(), u64::from(last) + 1),
            "range"
        );
        let (first_block, end_block) = (u64::from(first), u64::from(last) + 1);
        assert_eq!(
            spans(folded(tree.runs_in(first_block..end_block).salvage())),
            within(runs, first_block, end_block),
            "range, folded"
        );
        // Pick byte offsets anywhere within the two blocks. The end may come before the start.
        let [start, end] = [(first, last), (last, first)].map(|(block, other)| {
            u64::from(block) * block_size + u64::from(other) * 341 % block_size
        });
        assert_eq!(spans(tree.byte_runs(start..end)), within(&in_bytes, start, end), "bytes");
    }
}

/// Salvages `tree`, but treats each corrupt leaf as entirely lost, as a lookup does. Asserts that
/// salvage recovers more than the node walk only within leaves.
pub fn strict_salvage<S: Source<Error: Debug> + Clone>(
    tree: &Tree<S>,
) -> Vec<Result<Run, Lost<S::Error>>> {
    let (mut items, mut strict) = (tree.runs().salvage().peekable(), Vec::new());
    for lost in tree.nodes().filter_map(Result::err) {
        let range_of = |item: &Result<Run, Lost<S::Error>>| match item {
            Ok(run) => run.logical().into()..run.end(),
            Err(lost) => lost.logical_range(),
        };
        let Range { start: mut next, end } = lost.logical_range();
        strict.extend(std::iter::from_fn(|| items.next_if(|item| range_of(item).start < next)));
        let mut has_loss = false;
        while let Some(item) = items.next_if(|item| range_of(item).start < end) {
            assert_eq!(std::mem::replace(&mut next, range_of(&item).end), range_of(&item).start);
            has_loss |= item.is_err();
            assert!(item.is_err() || lost.depth().is_none_or(|depth| depth == 0));
        }
        assert!(next == end && has_loss);
        strict.push(Err(lost));
    }
    strict.extend(items);
    strict
}

/// Asserts that the queries on a possibly corrupt tree agree with each other: salvage covers every block
/// once, iteration equals salvage up to the first loss, lookups match salvage, and a tree with no loss
/// passes `assert_gives`. Returns the salvaged runs, and the lost ranges as holes.
pub fn assert_consistent<S: Source<Error: Debug> + Clone>(
    root: Root,
    source: S,
    probes: &[u32],
) -> (Vec<Span>, Vec<Span>) {
    let tree = Tree::new(root, source.clone());
    let (mut runs, mut lost, mut next, mut is_cross_linked) = (Vec::new(), Vec::new(), 0, false);
    for item in strict_salvage(&tree) {
        let (list, span) = match item {
            Ok(run) => (&mut runs, Span::from(run)),
            Err(loss) => {
                is_cross_linked |= matches!(loss.cause(), Error::Damaged(damage) if matches!(damage.fault(), ext4_extents::Fault::CrossLinked { .. }));
                (&mut lost, Span::hole(loss.logical_range().start, loss.logical_range().end))
            }
        };
        assert!(span.logical == next && span.length > 0, "{span:?} should start at {next}");
        next = span.end();
        list.push(span);
    }
    assert_eq!(next, LOGICAL_END);
    let lost_nodes: Vec<_> = tree
        .nodes()
        .filter_map(Result::err)
        .map(|loss| Span::hole(loss.logical_range().start, loss.logical_range().end))
        .collect();
    assert_eq!(lost_nodes, lost, "the node walk");
    #[cfg(feature = "alloc")]
    assert_eq!(
        tree.check().all(|finding| matches!(finding, ext4_extents::Finding::Note(_))),
        lost.is_empty(),
        "check"
    );

    let probes = [probes, &edges(&runs, 8), &edges(&lost, 4)].concat();
    let Some(first_loss) = lost.first() else {
        assert_gives(root, source, &runs, &probes);
        return (runs, lost);
    };
    let mut ordinary: Vec<_> = tree.runs().collect();
    assert!(ordinary.pop().unwrap().is_err() && tree.extents().last().unwrap().is_err());
    assert_eq!(spans(ordinary.into_iter()), within(&runs, 0, first_loss.logical));

    assert_eq!(folded(tree.runs()).len(), tree.runs().map(drop).collect::<Vec<_>>().len());

    let mut cursor = tree.cursor();
    // Skip lookups in a cross-linked tree: a full walk can detect a cross-link that a single lookup
    // cannot.
    for block in probes.into_iter().filter(|_| !is_cross_linked) {
        let is_lost = lost.iter().any(|loss| (loss.logical..loss.end()).contains(&block.into()));
        let expected = (!is_lost).then(|| lookup(&runs, block));
        assert_eq!(tree.lookup(block).ok().map(Span::from), expected, "lookup");
        assert_eq!(cursor.lookup(block).ok().map(Span::from), expected, "cursor");
        let sought = CursorWalker::new(root, 0)
            .and_then(|mut walker| seek_by_hand(&mut walker, root, &source, block));
        // A walker treats a short block as a read to retry, even if it needs the block only to find a
        // run's end.
        let ends_at_a_loss =
            expected.is_some_and(|run| lost.iter().any(|loss| loss.logical == run.end()));
        for by_hand in [walk_by_hand(root, &source, block), sought] {
            if !(ends_at_a_loss && matches!(by_hand, Err(Error::Truncated { .. }))) {
                assert_eq!(by_hand.ok().map(Span::from), expected, "by hand");
            }
        }
    }
    (runs, lost)
}
