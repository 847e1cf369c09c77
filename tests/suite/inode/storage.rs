//! Telling what `i_block` holds from the raw `i_mode`, `i_flags` and size of an inode.

use ext4_extents::{Filesystem, Storage};

use crate::model::get;
use crate::support::fixture::Fixture;

#[test]
fn storage_is_derived_from_raw_mode_flags_and_size() {
    let mut seen = std::collections::HashSet::new();
    for fixture in ["1k", "converted", "inline-encrypted", "attributes-ext3"].map(Fixture::load) {
        let image = fixture.image();
        for (&number, answer) in &fixture.files {
            let inode = &image.bytes[image.inode(number)];
            let (mode, flags) = (get::<2>(inode, 0) as u16, get::<4>(inode, 0x20) as u32);
            let storage = Storage::from_fields(mode, flags, answer.size).unwrap();
            let fs = Filesystem::open(&image.bytes).unwrap();
            assert_eq!(storage, fs.inode(number).unwrap().storage());
            assert!(storage.has_tree() || answer.extents.is_empty());
            assert_eq!(storage == Storage::Special, !"-dl".contains(answer.kind));
            seen.insert(storage);
        }
    }
    assert_eq!(seen.len(), 5);
    assert_eq!(Storage::from_fields(0o644, 0, 0), None);
    assert_eq!(Storage::from_fields(0o100_644, 0x1008_0000, 0), None);
}
