//! Helpers shared by the test modules.

pub mod e2fsprogs;
pub mod examples;
pub mod fixture;

use std::fmt::Debug;

use ext4_extents::{Damage, Error, Filesystem, Inode, Source};

/// Returns the `Damage` in `result`. Panics if `result` is anything but `Error::Damaged`.
#[track_caller]
pub fn damage<T: Debug, E: Debug>(result: Result<T, Error<E>>) -> Damage {
    match result {
        Err(Error::Damaged(damage)) => damage,
        other => panic!("expected damage, got {other:?}"),
    }
}

pub fn contents<S: Source + Clone>(inode: &Inode<S>) -> Result<Vec<u8>, Error<S::Error>> {
    // Start with nonzero bytes, so that a reader that fails to zero a hole is caught.
    let mut bytes = vec![0x55; inode.size() as usize + 1];
    let length = inode.reader()?.read_at(0, &mut bytes)?;
    bytes.truncate(length);
    Ok(bytes)
}

pub fn read<S: Source>(
    fs: &Filesystem<S>,
    path: impl AsRef<[u8]>,
) -> Result<Vec<u8>, Error<S::Error>> {
    contents(&fs.file(path)?)
}

pub fn crc32(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

/// Parses a run from the columns logical block, physical block, length and state, as printed by the
/// `map` example or stored in a fixture's answers.
pub fn parse_run(columns: &[&str]) -> crate::model::Span {
    use crate::model::{Span, State};

    let state = match (columns[1], columns[3]) {
        ("-", "hole") => State::Hole,
        (physical, "w" | "written") => State::Written(physical.parse().unwrap()),
        (physical, "u" | "unwritten") => State::Unwritten(physical.parse().unwrap()),
        _ => panic!("{columns:?} is not a run"),
    };
    Span { logical: columns[0].parse().unwrap(), length: columns[2].parse().unwrap(), state }
}
