//! Fuzzes a whole image, with checksums updated after each patch. The inode scan must agree with reading
//! each inode by number, and the patched trees must be self-consistent, all within a bound on reads.

#![no_main]

use ext4_extents::Filesystem;
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::agreement::assert_consistent;
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::patch::{patched_image, read_limit};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let (verifies, probe) = (input.number::<1>().is_multiple_of(2), input.number::<4>() as u32);
    let (bytes, touched) = patched_image(&mut input);
    let source = Watched::limited_to(&bytes[..], read_limit(&bytes));
    let fs = match if verifies {
        Filesystem::open(&source)
    } else {
        Filesystem::open_ignoring_checksums(&source)
    } {
        Ok(fs) => fs,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };

    let superblock = fs.superblock().unwrap();
    assert!(superblock.label().len() <= 16 && !superblock.last_mount_point().contains(&0));
    assert_eq!(
        superblock.feature_names().any(|name| name == "needs_recovery"),
        fs.needs_recovery()
    );
    for error in [superblock.first_error(), superblock.last_error()].into_iter().flatten() {
        assert!(error.errno_name().is_none_or(|name| name.starts_with('E')));
        assert!(error.time().seconds() > 0 && !error.function().contains(&0));
    }
    source.take_reads();

    let scanned: Vec<_> = fs.inodes().collect();
    let mut previous = 0;
    for item in scanned.iter().take(200) {
        source.take_reads();
        match item {
            Ok(inode) => {
                assert!(std::mem::replace(&mut previous, inode.number()) < inode.number());
                assert_eq!(
                    format!("{:?}", fs.inode(inode.number()).unwrap()),
                    format!("{inode:?}")
                );
            }
            Err(error) => {
                assert!(!error.inodes().is_empty() && !error.cause().to_string().is_empty())
            }
        }
    }

    for inode in touched.into_iter().chain([probe % 32]).filter_map(|number| fs.inode(number).ok())
    {
        assert!(scanned.iter().any(|item| match item {
            Ok(found) => found.number() == inode.number(),
            Err(error) => error.inodes().contains(&inode.number()),
        }));
        if let Ok(tree) = inode.tree() {
            tree.check().for_each(drop);
            source.take_reads();
            assert_consistent(tree.root(), &bytes[..], &[probe]);
        }
        for entry in inode.entries().into_iter().flatten().flatten() {
            assert!((1..=fs.inode_count()).contains(&entry.inode()) && !entry.name().is_empty());
        }
        source.take_reads();
    }
});
