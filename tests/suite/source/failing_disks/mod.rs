//! Tests the three invariants for failing disks in `docs/sources.md`. Each sector fails in turn, and the
//! results of every operation are compared with those on the intact image, and on the image with garbage
//! in that sector.
//!
//! `SWEEP_STRIDE=1` tests every sector. The default is a few sectors of each owner, and every 97th.

pub mod examples;
mod jobs;
mod known_ranges;

use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::mem::discriminant;

use ext4_extents::owners::{Owner, OwnerMap};
use ext4_extents::{BadSectors, Cached, Source, TableKind, journal};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use self::jobs::{Files, Results, files_of, run_blocking, run_remote};
use crate::model::sources::{FailingDisk, Failure};
use crate::remote::store::Store;

/// The images for the sweep. Together they contain every kind of block. All have 1 KiB blocks.
const EXT4: &[u8] = include_bytes!("../../../../fuzz/images/ext4.img");
const EXT2: &[u8] = include_bytes!("../../../../fuzz/images/ext2.img");
const SNAPSHOT: &[u8] = include_bytes!("../../../../fuzz/images/snapshot.img");

/// The most attempts that all operations together may make to read one bad sector.
const A_HANDFUL: usize = 16;

struct Subject {
    image: &'static [u8],
    files: Files,
    owners: OwnerMap<std::convert::Infallible>,
    /// The results on the intact image, through the blocking API and through the remote API.
    intact: [Results; 2],
}

impl Subject {
    fn new(image: &'static [u8]) -> Self {
        let (files, owners) = (files_of(image), OwnerMap::new(&journal::open(image).unwrap()));
        let intact = results_of(image, &files);
        assert!(intact.iter().flat_map(Results::values).all(|found| !found.has_failure));
        Self { image, files, owners, intact }
    }

    fn sectors(&self) -> BTreeSet<u64> {
        let stride = std::env::var("SWEEP_STRIDE").map_or(97, |stride| stride.parse().unwrap());
        let mut by_owner = BTreeMap::new();
        for claim in self.owners.claims_in(..) {
            let table =
                if let Owner::Table(table) = claim.owner() { Some(table.kind()) } else { None };
            let key = format!("{:?}", (claim.inode(), discriminant(claim.owner()), table));
            by_owner.entry(key).or_insert(2 * claim.blocks().start);
        }
        let firsts = by_owner.into_values().flat_map(|first| [first, first + 3]);
        let count = self.image.len() as u64 / 512;
        firsts.chain((0..count).step_by(stride)).filter(|&sector| sector < count).collect()
    }

    /// Returns the image with garbage in place of `sectors`. In inode tables and group descriptors only
    /// the sector is overwritten, and elsewhere its whole block, since that is what a failed read loses.
    fn with_garbage(&self, sectors: impl IntoIterator<Item = u64>) -> Vec<u8> {
        let mut image = self.image.to_vec();
        for sector in sectors {
            let is_in_table = self.owners.claims_at(sector / 2).any(|claim| {
                matches!(claim.owner(), Owner::Table(table)
                    if matches!(table.kind(), TableKind::InodeTable | TableKind::Descriptors))
            });
            let (start, length) =
                if is_in_table { (sector * 512, 512) } else { (sector / 2 * 1024, 1024) };
            image[start as usize..][..length].fill(0xFF);
        }
        image
    }

    fn assert_invariants(&self, failures: &[(u64, Failure)], corrupt: &[Results; 2]) {
        let disk = || FailingDisk::new(self.image, failures.iter().copied());
        let (cached, remote) = (disk(), disk());
        let store = BadSectors::new(|offset, length| ready(remote.fetch(offset, length)), []);
        let runs = [
            ("plain", 0, run_blocking(disk(), &self.files)),
            (
                "cached",
                0,
                run_blocking(Cached::new(BadSectors::new(&cached, []), 1 << 20), &self.files),
            ),
            ("remote", 1, block_on(run_remote(store, &self.files))),
        ];
        for (route, kind, results) in runs {
            for (job, found) in &results {
                let case = format!("{failures:?}, {route}, {job}");
                let (intact, corrupt) = (&self.intact[kind][job], corrupt[kind].get(job));
                let is_explained = |all: fn(&jobs::Findings) -> &BTreeSet<String>, item| {
                    all(intact).contains(item)
                        || corrupt.is_none_or(|corrupt| all(corrupt).contains(item))
                };
                // A live file whose inode is unreadable looks deleted, just as it does if the inode is
                // corrupt.
                let may_add = *job == "deleted" && found.has_failure;
                let wrong = Vec::from_iter(found.facts.difference(&intact.facts));
                assert!(wrong.is_empty() || may_add, "{case} gave the wrong answers {wrong:?}");
                let blamed = Vec::from_iter(
                    found.damage.iter().filter(|it| !is_explained(|all| &all.damage, *it)),
                );
                assert!(blamed.is_empty(), "{case} blamed the image: {blamed:?}");
                let lost = Vec::from_iter(intact.facts.difference(&found.facts));
                assert!(lost.is_empty() || found.has_failure, "{case} lost {lost:?} in silence");
                // The journal is exempt: garbage can look like the end of the log, but an unreadable
                // block must not.
                let survives =
                    |fact: &&&String| corrupt.is_some_and(|corrupt| corrupt.facts.contains(**fact));
                let needless = Vec::from_iter(lost.iter().filter(survives));
                let is_in_journal = *job == "open" && self.image == SNAPSHOT;
                assert!(
                    needless.is_empty() || is_in_journal,
                    "{case} lost {needless:?} needlessly"
                );
            }
        }
        if failures.iter().all(|(_, failure)| *failure != Failure::Once) {
            let most = A_HANDFUL * failures.len();
            let tries = [cached.tries(), remote.tries()];
            assert!(tries.iter().all(|&tries| tries <= most), "{failures:?} took {tries:?} tries");
        }
    }

    fn sweep(&self) {
        for sector in self.sectors() {
            let corrupt = results_of(&self.with_garbage([sector]), &self.files);
            for failure in Failure::ALL {
                self.assert_invariants(&[(sector, failure)], &corrupt);
            }
        }
    }
}

fn results_of(image: &[u8], files: &Files) -> [Results; 2] {
    let disk = FailingDisk::new(image, []);
    let store = |offset, length| ready(disk.fetch(offset, length));
    [run_blocking(&disk, files), block_on(run_remote(store, files))]
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    Store::default().run_for(usize::MAX, future).0.unwrap()
}

#[test]
fn invariants_hold_whichever_sector_of_an_ext4_image_fails() {
    Subject::new(EXT4).sweep();
}

#[test]
fn invariants_hold_whichever_sector_of_an_ext2_image_fails() {
    Subject::new(EXT2).sweep();
}

#[test]
fn invariants_hold_whichever_sector_of_a_snapshot_fails() {
    Subject::new(SNAPSHOT).sweep();
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 12,
        rng_seed: RngSeed::Fixed(30),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn invariants_hold_when_random_sets_of_sectors_fail(
        is_ext4: bool,
        failures in prop::collection::btree_map(4..640_u64, prop::sample::select(&Failure::ALL[..]), 2..12),
    ) {
        let subject = Subject::new(if is_ext4 { EXT4 } else { EXT2 });
        let corrupt = results_of(&subject.with_garbage(failures.keys().copied()), &subject.files);
        subject.assert_invariants(&Vec::from_iter(failures), &corrupt);
    }
}
