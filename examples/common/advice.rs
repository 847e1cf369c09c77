//! Suggests command-line options that may work around an error.

use std::error::Error;

use ext4_extents::{Fault, RequestError, Structure, Unsupported};

use super::open::{DeviceError, OpenError, Options};
use super::with_causes;

type ImageError = ext4_extents::Error<DeviceError>;

/// Formats an error with its causes, followed by any advice on a second line.
pub fn explain(error: &(dyn Error + 'static), options: &Options) -> String {
    let message = format!("error: {}.", with_causes(error));
    let Some(advice) = advice_for(error, options) else { return message };
    format!("{message}\n{advice}")
}

/// Suggests in one sentence which options to try next, leaving out those already given.
pub fn advice_for(error: &(dyn Error + 'static), options: &Options) -> Option<String> {
    let cause = image_error(error)?;
    let damage = if let ImageError::Damaged(damage) = cause { Some(damage) } else { None };
    let structure = damage.map(|damage| damage.structure());
    let is_unreadable = matches!(cause, ImageError::Source { .. });
    let is_in_first_blocks = is_superblock_lost(error) && is_unreadable
        || matches!(cause, ImageError::Unsupported(Unsupported::Unrecognised))
        || matches!(structure, Some(Structure::Superblock | Structure::Descriptor { .. }));
    let is_in_replay = matches!(error.downcast_ref(), Some(OpenError::Replay(..)));
    let is_in_transaction = matches!(structure, Some(Structure::Transaction { .. }));
    // `--stop-at-damage` helps with damage in a transaction, and in any structure that a fast commit
    // changes.
    let can_stop = is_in_replay
        && (is_unreadable
            || !matches!(
                structure,
                None | Some(
                    Structure::Superblock | Structure::Journal | Structure::JournalSuperblock
                )
            ));
    let is_checksum = damage.is_some_and(|damage| matches!(damage.fault(), Fault::Checksum { .. }));

    let choices = [
        (
            matches!(cause, ImageError::Request(RequestError::JournalNeeded { .. })),
            "--journal FILE to name the journal's device",
        ),
        (is_in_first_blocks && !options.uses_backup, "--backup to open by a backup superblock"),
        (
            (is_in_transaction && is_checksum || is_in_replay && is_unreadable)
                && !options.skips_bad_copies,
            "--skip-bad-copies if the damage is in a journalled block, to replay all the rest",
        ),
        (
            can_stop && !options.stops_at_damage,
            "--stop-at-damage to replay the transactions before the damage",
        ),
        (
            (is_in_first_blocks && !is_unreadable || is_checksum) && !options.ignores_checksums,
            "--ignore-checksums if only a checksum is wrong",
        ),
        (is_in_replay, "--no-replay to read the image without replaying the journal"),
    ];
    let choices: Vec<_> = choices.iter().filter(|choice| choice.0).map(|choice| choice.1).collect();
    let repair =
        if is_in_first_blocks { " Failing that, repair a copy with `e2fsck`." } else { "" };
    (!choices.is_empty()).then(|| format!("Try {}.{repair}", choices.join(", or ")))
}

/// Whether the error means that no usable superblock was found.
pub fn is_superblock_lost(error: &(dyn Error + 'static)) -> bool {
    image_error(error).is_some_and(|cause| match cause {
        ImageError::Damaged(damage) => damage.structure() == Structure::Superblock,
        ImageError::Unsupported(what) => *what == Unsupported::Unrecognised,
        ImageError::Source { offset, .. } => *offset == 1024,
        other => matches!(other, ImageError::Request(RequestError::NoBackup)),
    })
}

fn image_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a ImageError> {
    std::iter::successors(Some(error), |&error| error.source())
        .find_map(|error| error.downcast_ref())
}
