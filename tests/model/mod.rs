//! A naive model of ext4 extent trees, for the tests, the fuzz targets and the benchmarks.
//!
//! `crc`, `builder`, `rules` and this file share no code with the crate: they are an independent
//! implementation of the format. `agreement` compares the crate with them.

#![allow(dead_code, reason = "each user needs a part of this")]

pub mod agreement;
pub mod attributes;
pub mod builder;
pub mod crc;
pub mod fast_commit;
pub mod image;
pub mod indirect;
pub mod journal;
pub mod rules;
pub mod sources;

pub const LOGICAL_END: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Written(u64),
    Unwritten(u64),
    Hole,
}

/// The model's form of a run or an extent: a range of logical blocks, and what it maps to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub logical: u64,
    pub length: u64,
    pub state: State,
}

impl Span {
    pub fn written(logical: u64, physical: u64, length: u64) -> Self {
        Self { logical, length, state: State::Written(physical) }
    }

    pub fn hole(logical: u64, end: u64) -> Self {
        Self { logical, length: end - logical, state: State::Hole }
    }

    pub fn end(&self) -> u64 {
        self.logical + self.length
    }

    /// Returns the part of this span within `start..end`, if there is one.
    pub fn within(&self, start: u64, end: u64) -> Option<Self> {
        let (logical, end) = (self.logical.max(start), self.end().min(end));
        (logical < end).then(|| Self {
            logical,
            length: end - logical,
            state: self.map(|at| at + (logical - self.logical)),
        })
    }

    /// Returns this span converted from blocks to bytes.
    pub fn scaled(&self, block_size: u64) -> Self {
        Self {
            logical: self.logical * block_size,
            length: self.length * block_size,
            state: self.map(|at| at * block_size),
        }
    }

    fn map(&self, change: impl Fn(u64) -> u64) -> State {
        match self.state {
            State::Written(physical) => State::Written(change(physical)),
            State::Unwritten(physical) => State::Unwritten(change(physical)),
            State::Hole => State::Hole,
        }
    }
}

/// Returns `extents` with holes filling the gaps, from block 0 to `end` or the last extent, whichever is
/// later.
pub fn with_holes(extents: &[Span], end: u64) -> Vec<Span> {
    let (mut runs, mut next) = (Vec::new(), 0);
    for extent in extents {
        runs.extend((next < extent.logical).then(|| Span::hole(next, extent.logical)));
        runs.push(*extent);
        next = extent.end();
    }
    runs.extend((next < end).then(|| Span::hole(next, end)));
    runs
}

pub fn within(runs: &[Span], start: u64, end: u64) -> Vec<Span> {
    runs.iter().filter_map(|run| run.within(start, end)).collect()
}

/// Returns the run that contains `block`, trimmed to start at `block`.
pub fn lookup(runs: &[Span], block: u32) -> Span {
    runs.iter()
        .find_map(|run| run.within(block.into(), LOGICAL_END))
        .expect("the runs cover every block")
}

/// Merges contiguous runs, since FIEMAP and a tree may split them differently.
pub fn joined(runs: impl IntoIterator<Item = Span>) -> Vec<Span> {
    let mut joined: Vec<Span> = Vec::new();
    for run in runs {
        match joined.last_mut() {
            Some(last)
                if last.end() == run.logical && last.map(|at| at + last.length) == run.state =>
            {
                last.length += run.length
            }
            _ => joined.push(run),
        }
    }
    joined
}

/// Reads a little-endian field of `N` bytes.
pub fn get<const N: usize>(bytes: &[u8], offset: usize) -> u64 {
    bytes[offset..offset + N].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Writes a little-endian field of `N` bytes.
pub fn put<const N: usize>(bytes: &mut [u8], offset: usize, value: u64) {
    bytes[offset..offset + N].copy_from_slice(&value.to_le_bytes()[..N]);
}

/// A SplitMix64 generator, which gives the same numbers from the same seed on every platform.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed ^ mixed >> 31) % limit
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}
