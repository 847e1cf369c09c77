//! Fuzzes journal replay, in one of three modes:
//!
//! - A patched journal from the model: replay must end within one pass around the log, the replayed
//!   source must be self-consistent, and without patches it must agree with the naive replay.
//! - Fast commits on a real image: replay must end, and without patches must give the model's files.
//! - The journal inside a real image: strict and lenient replay must agree on whether it is corrupt.

#![no_main]

use std::sync::LazyLock;

use ext4_extents::journal::Replay;
use ext4_extents::owners::Check;
use ext4_extents::{Filesystem, Source, Window};
use ext4_extents_fuzz::model::Random;
use ext4_extents_fuzz::model::fast_commit::{Session, read_files};
use ext4_extents_fuzz::model::image::Image;
use ext4_extents_fuzz::model::journal::{self, Journal, Layout};
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::patch::{patched_image, read_limit};
use ext4_extents_fuzz::{Input, overwrite};

// The input is a seed for the model, a byte of options, and then the chosen mode's own input.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let (random, options) = (&mut Random(input.number::<2>()), input.number::<1>());
    match options / 2 % 3 {
        0 => replay_log(input, random, options),
        1 => apply_fast_commits(input, random, options),
        _ => replay_internal_journal(input, options),
    }
});

/// Fuzzes an external journal from the model. `input` holds the records of one fast commit, and then
/// patches to the journal.
fn replay_log(mut input: Input<'_>, random: &mut Random, options: u64) {
    let layout = Layout::random(random);
    let transactions = journal::random_transactions(random, &layout);
    let mut log = Journal::new(layout);
    transactions.iter().for_each(|entries| drop(log.commit(entries)));

    let records: Vec<_> = (0..input.number::<1>() % 4)
        .map(|_| {
            let (tag, length) = (input.number::<1>() as u16, input.number::<1>() as usize);
            (tag, input.bytes(length).to_vec())
        })
        .collect();
    let is_changed = !records.is_empty() || !input.0.is_empty();
    log.write_fast_commits(&[records.clone(), records]);
    let positions: Vec<_> = log.blocks.keys().copied().collect();
    while !input.0.is_empty() {
        let (position, manner, offset) =
            (*input.pick(&positions), input.number::<1>(), input.number::<2>());
        let bytes = input.bytes(1 + manner as usize % 16);
        match manner / 64 {
            3 => overwrite(log.blocks.get_mut(&position).unwrap(), offset, bytes),
            _ => log.edit(position, |block| overwrite(block, offset, bytes)),
        }
    }

    let blocks = layout.filesystem(layout.fs_block_count());
    let device = Watched::new(layout.source(&blocks));
    let log_device = Watched::limited_to(log.source(), 2 * layout.end as usize);
    let open = [Filesystem::open, Filesystem::open_ignoring_checksums][options as usize % 2];
    let replay = || Replay::new(open(&device).unwrap()).with_external_journal(&log_device);
    let strict = replay().run();
    log_device.take_reads();
    let fs = match replay().stopping_at_damage().run() {
        Ok(fs) => fs,
        Err(error) => {
            return assert!(is_changed && strict.is_err() && !error.to_string().is_empty());
        }
    };
    let (view, size) = (fs.source(), layout.block_size);
    assert_eq!(strict.is_err(), view.report().damage().is_some());
    assert_eq!(view.superseded(..).flatten().count() as u64, view.report().blocks());

    let mut replayed = journal::Blocks::new();
    for block in view.superseded(..).flatten().take(500) {
        log_device.take_reads();
        let (offset, mut bytes) = (block * size as u64, vec![0; size]);
        assert_eq!(view.fetch_into(offset, &mut bytes), Ok(size));
        assert_eq!(view.fetch(offset + 2, size - 2).unwrap().as_ref(), &bytes[2..]);
        replayed.insert(block, bytes);
    }
    assert!(is_changed || strict.is_ok() && replayed == journal::replay(&transactions));
}

/// Fuzzes fast commits on a real image. `input` holds the number of steps for the model, changes to its
/// records, and then patches to the image.
fn apply_fast_commits(mut input: Input<'_>, random: &mut Random, options: u64) {
    let (steps, change_count) = (input.number::<1>() % 64, input.number::<1>() % 8);
    let changes: Vec<_> = (0..change_count)
        .map(|_| {
            (input.number::<1>() as usize, input.number::<1>(), input.number::<1>(), input.bytes(2))
        })
        .collect();
    // Skip the third base image, which has an internal journal and so cannot take the model's.
    let Some((image, session)) = SESSIONS.get(Input(input.0).number::<1>() as usize % 3) else {
        return;
    };
    let (mut image, mut session) = (image.clone(), session.clone());
    (0..steps).for_each(|_| session.step(random));
    let is_changed = !changes.is_empty() || input.0.len() > 1;
    for (nth, manner, offset, bytes) in changes {
        let Some(nth) = nth.checked_rem(session.records.len()) else { break };
        match manner % 8 {
            0 => drop(session.records.remove(nth)),
            1 => session.records.push(session.records[nth].clone()),
            2 => session.records[nth].0 = 3 + offset as u16 % 3,
            _ => overwrite(&mut session.records[nth].1, offset, bytes),
        }
    }
    let length = image.bytes.len();
    image.bytes = patched_image(&mut input).0;
    let kept = image.bytes.len() as u64;
    image.bytes.resize(length, 0);

    let (blocks, log) = session.crash(&image);
    let device = Watched::limited_to(
        Window::new(log.layout.source(&blocks), ..kept),
        read_limit(&image.bytes),
    );
    let log_device = Watched::new(Window::new(log.source(), ..));
    let open = [Filesystem::open, Filesystem::open_ignoring_checksums][options as usize % 2];
    let replayed =
        open(&device).and_then(|fs| Replay::new(fs).with_external_journal(&log_device).run());
    let fs = match replayed {
        Ok(fs) => fs,
        Err(error) => return assert!(is_changed && !error.to_string().is_empty()),
    };
    device.take_reads();
    let error = Check::new(&fs).find(|finding| !finding.is_note());
    if !is_changed {
        assert_eq!((error, read_files(&fs)), (None, session.files));
    }
}

/// Fuzzes the journal inside a real image. `input` holds patches to the image.
fn replay_internal_journal(mut input: Input<'_>, options: u64) {
    let (image, _) = patched_image(&mut input);
    let device = Watched::limited_to(&image[..], read_limit(&image));
    let open = [Filesystem::open, Filesystem::open_ignoring_checksums][options as usize % 2];
    let strict = open(&device).and_then(|fs| Replay::new(fs).run());
    match open(&device).and_then(|fs| Replay::new(fs).stopping_at_damage().run()) {
        Ok(fs) => assert_eq!(strict.is_err(), fs.source().report().damage().is_some()),
        Err(error) => assert!(strict.is_err() && !error.to_string().is_empty()),
    }
}

static SESSIONS: LazyLock<[(Image, Session); 2]> = LazyLock::new(|| {
    [0, 1].map(|base| {
        let image = Image::new(patched_image(&mut Input(&[base])).0);
        (image.clone(), Session::new(&image))
    })
});
