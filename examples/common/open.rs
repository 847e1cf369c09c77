//! Opens the filesystem according to the command-line options.

use std::error::Error;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};

use ext4_extents::journal::{Replay, Replayed};
use ext4_extents::{BadSectorError, BadSectors, Cached, Fault, Filesystem, Window};

use super::failures::{self, WatchedFile};
use super::{ImageOperand, Outcome, complain, disk, mapfile, with_causes};

/// The whole image file.
pub type Disk = BadSectors<WatchedFile>;
pub type DeviceError = BadSectorError<std::io::Error>;
/// The filesystem's bytes as stored in the image, without replaying the journal.
pub type RawDevice = Cached<Window<Disk>>;
/// The filesystem's bytes after any journal replay.
pub type Device = Replayed<RawDevice>;
pub type Image = Filesystem<Device>;

/// The cache size: enough for the inodes and directories of about 70,000 files. The cache allocates
/// only as it fills.
const CACHE_LEN: usize = 32 << 20;

/// The options that all examples have.
#[derive(Clone, Default, PartialEq)]
pub struct Options {
    pub offset: Option<u64>,
    pub skips_replay: bool,
    pub stops_at_damage: bool,
    pub skips_bad_copies: bool,
    pub journal: Option<PathBuf>,
    pub mapfile: Option<PathBuf>,
    pub uses_backup: bool,
    pub ignores_checksums: bool,
}

/// Where the filesystem is in the image file.
pub struct Placement {
    /// The offset of the filesystem's first byte.
    pub start: u64,
    /// The byte ranges that are unreadable according to the mapfile, relative to `start`.
    pub unreadable: Vec<Range<u64>>,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot read {0:?}")]
    Read(PathBuf, #[source] Box<dyn Error>),
    #[error("cannot replay the journal of {0:?}")]
    Replay(PathBuf, #[source] Box<dyn Error>),
}

impl ImageOperand {
    /// Opens the image, replays its journal, and warns if results may be out of date.
    pub fn open(&self) -> Outcome<Image> {
        self.open_on(self.device()?)
    }

    /// Like [`open`](Self::open), but also returns where the filesystem is in the image file.
    pub fn open_with_placement(&self) -> Outcome<(Image, Placement)> {
        let (device, placement) = self.device_with_placement()?;
        Ok((self.open_on(device)?, placement))
    }

    fn open_on(&self, device: RawDevice) -> Outcome<Image> {
        let fs = self.open_without_replay(device)?;
        let fs = if self.options.skips_replay { Replay::new(fs).skip() } else { self.replay(fs)? };
        self.warn_of_state(&fs);
        Ok(fs)
    }

    /// Like [`open`](Self::open), but if the journal cannot be replayed, opens the image without
    /// replaying it. The returned flag is `true` in that case.
    pub fn open_despite_journal(&self) -> Outcome<(Image, bool)> {
        match self.open() {
            Err(error) if matches!(error.downcast_ref(), Some(OpenError::Replay(..))) => {
                complain(format_args!("warning: {}.", with_causes(&*error)));
                let fs = Replay::new(self.open_without_replay(self.device()?)?).skip();
                self.warn_of_state(&fs);
                Ok((fs, true))
            }
            opened => Ok((opened?, false)),
        }
    }

    pub fn device(&self) -> Outcome<RawDevice> {
        Ok(self.device_with_placement()?.0)
    }

    fn device_with_placement(&self) -> Outcome<(RawDevice, Placement)> {
        let read_map = |path: &PathBuf| {
            reading(path, |mut file| {
                let mut text = Vec::new();
                file.read_to_end(&mut text)?;
                Ok(mapfile::unfinished(&text)?)
            })
        };
        let mut unreadable =
            self.options.mapfile.iter().map(read_map).next().transpose()?.unwrap_or_default();
        reading(&self.path, |mut file| {
            // Some raw devices do not know their length, and report 0 or fail.
            let length = file.seek(SeekFrom::End(0)).unwrap_or(0);
            // Clip the unreadable ranges to the image. Reads past its end must report the end and not
            // an error, so that a search for a backup superblock stops there.
            let end = if length > 0 { length } else { u64::MAX };
            let disk = Disk::new(
                WatchedFile(file),
                unreadable.iter().map(|bad| bad.start..bad.end.min(end)),
            );
            let Range { start, end } = disk::locate(&disk, length, &self.options)?;
            for bad in &mut unreadable {
                *bad = bad.start.clamp(start, end) - start..bad.end.clamp(start, end) - start;
            }
            Ok((
                Cached::new(Window::new(disk, start..end), CACHE_LEN),
                Placement { start, unreadable },
            ))
        })
    }

    pub fn external_journal(&self) -> Outcome<Option<RawDevice>> {
        let open =
            |file| Ok(Cached::new(Window::new(Disk::new(WatchedFile(file), []), ..), CACHE_LEN));
        self.options.journal.as_ref().map(|path| reading(path, open)).transpose()
    }

    fn open_without_replay(&self, device: RawDevice) -> Outcome<Filesystem<RawDevice>> {
        let opened = match (self.options.uses_backup, self.options.ignores_checksums) {
            (false, false) => Filesystem::open(device),
            (false, true) => Filesystem::open_ignoring_checksums(device),
            (true, false) => Filesystem::open_by_backup(device),
            (true, true) => Filesystem::open_by_backup_ignoring_checksums(device),
        };
        Ok(opened.map_err(|error| OpenError::Read(self.path.clone(), error.into()))?)
    }

    fn replay(&self, fs: Filesystem<RawDevice>) -> Outcome<Image> {
        let mut replay = Replay::new(fs);
        if let Some(journal) = self.external_journal()? {
            replay = replay.with_external_journal(journal);
        }
        if self.options.stops_at_damage {
            replay = replay.stopping_at_damage();
        }
        if self.options.skips_bad_copies {
            replay = replay.skipping_bad_copies();
        }
        Ok(replay.run().map_err(|error| OpenError::Replay(self.path.clone(), error.into()))?)
    }

    fn warn_of_state(&self, fs: &Image) {
        let warn = |warning: &str| complain(format_args!("warning: {warning}."));
        let report = fs.source().report();
        if let Some(damage) = report.damage() {
            let count = report.transactions();
            warn(&format!("the replay stopped after {count} transactions, because {damage}"));
        } else if fs.needs_recovery() && report.stale_blocks().is_empty() {
            warn("the journal needs recovery and was not replayed, so results may be out of date");
        }
        let is_failing = self.options.mapfile.is_some() || failures::first_error().is_some();
        if report.damage().is_some_and(|damage| damage.fault() == Fault::Unreadable)
            || is_failing && !report.stale_blocks().is_empty()
        {
            failures::note_loss();
        }
        for block in report.stale_blocks() {
            warn(&format!("block {block} is stale: its newest copy in the journal is damaged"));
        }
        if let Some(damage) = report.journal_inode_damage() {
            warn(&format!(
                "the journal was found by the superblock's copy of its inode (s_jnl_blocks). \
                 The original is unusable: {damage}"
            ));
        }
        // Backup superblocks are always written as "not clean", so the flag means nothing with
        // `--backup`.
        if !fs.is_marked_clean() && !self.options.uses_backup {
            warn(
                "the filesystem is marked \"not clean\": it was copied while mounted, \
                 or not unmounted, and may be inconsistent",
            );
        }
        if fs.has_recorded_errors() {
            warn("the filesystem has errors recorded: Linux detected corruption in it");
        }
    }
}

/// Opens the file at `path` for `action`, and adds the path to any error.
fn reading<T>(path: &Path, action: impl FnOnce(File) -> Outcome<T>) -> Outcome<T> {
    let outcome = File::open(path).map_err(Into::into).and_then(action);
    Ok(outcome.map_err(|error| OpenError::Read(path.to_owned(), error))?)
}
