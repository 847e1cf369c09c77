//! Fuzzes the owner map and the check on a patched image, opened through its primary or a backup
//! superblock. The map must contain every extent or report a gap, and the check must end within a bound
//! on reads.

#![no_main]

use ext4_extents::owners::{Check, NameMap, OwnerMap};
use ext4_extents::{Error, Filesystem, RunKind};
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::patch::{patched_image, read_limit};

/// The byte range of the primary superblock and descriptors. `BACKUPS` has the block of their backup in
/// each base image.
const PRIMARY: std::ops::Range<usize> = 1024..3 * 1024;
const BACKUPS: [usize; 3] = [257, 257, 1025];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let (manner, probe) = (input.number::<1>() % 4, input.number::<4>());
    let backup = Input(input.0).pick(&BACKUPS) * 1024;
    let (mut bytes, touched) = patched_image(&mut input);
    if manner == 3 && bytes.len() >= backup + PRIMARY.len() {
        bytes.copy_within(PRIMARY, backup);
        bytes[PRIMARY].fill(0);
    }
    let source = Watched::limited_to(&bytes[..], 4 * read_limit(&bytes));
    let opened = match manner {
        0 => Filesystem::open(&source),
        1 => Filesystem::open_ignoring_checksums(&source),
        2 => Filesystem::open_by_backup(&source),
        _ => Filesystem::open_by_backup_ignoring_checksums(&source),
    };
    let Ok(fs) = opened else { return };

    let findings = Check::new(&fs).inspect(|finding| assert!(!finding.to_string().is_empty()));
    let errors = findings.filter(|finding| !finding.is_note()).count();
    source.take_reads();
    let map = OwnerMap::new(&fs);
    assert!(map.gaps().is_empty() || errors > 0, "the check missed {:?}", map.gaps());
    let names = NameMap::new(&fs, touched.iter().copied());
    source.take_reads();

    for inode in touched.into_iter().filter_map(|number| fs.inode(number).ok()) {
        let number = inode.number();
        assert!(names.paths(number).all(|path| matches!(path[0], b'/' | b'<')));
        let walked = inode.runs().and_then(|mut runs| runs.try_for_each(|run| run.map(drop)));
        assert!(errors > 0 || !matches!(walked, Err(Error::Damaged(_))), "{walked:?}");
        source.take_reads();
        let Some(tree) = inode.tree().ok().filter(|_| map.gaps().is_empty()) else { continue };
        for run in tree.extents().take(100).flatten() {
            let (RunKind::Written { physical } | RunKind::Unwritten { physical }) = run.kind()
            else {
                unreachable!("an extent is never a hole")
            };
            let mut claims = map.claims_at(physical + run.length() - 1);
            assert!(claims.any(|claim| claim.inode() == Some(number)));
        }
    }

    if let Ok(bitmap) = fs.block_bitmap(probe as u32 % 2) {
        let free =
            bitmap.blocks().take(1000).filter(|&block| bitmap.is_in_use(block) == Some(false));
        let end = bitmap.blocks().start + 1000;
        assert!(free.eq(bitmap.free_ranges().flatten().take_while(|&block| block < end)));
    }
});
