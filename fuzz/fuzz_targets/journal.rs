//! A log and fast commits from the model, with resealed changes: the replay ends within one lap,
//! its view is consistent, and without changes it agrees with the naive replay.

#![no_main]

use ext4_extents::journal::Replay;
use ext4_extents::{Filesystem, Source};
use ext4_extents_fuzz::model::Random;
use ext4_extents_fuzz::model::journal::{self, Journal, Layout};
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::{Input, overwrite};

// The input is a seed for the model, a byte of options, one fast commit's records, and patches.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let (random, options) = (&mut Random(input.number::<2>()), input.number::<1>());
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
    assert!(is_changed || replayed == journal::replay(&transactions));
});
