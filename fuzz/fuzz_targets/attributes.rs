//! Fuzzes the xattrs in an inode and in its xattr block, keeping the checksums valid. Each name, value
//! and error must match the model's, and the check must report corruption exactly when there is some.

#![no_main]

use ext4_extents::owners::Check;
use ext4_extents::{Filesystem, Structure};
use ext4_extents_fuzz::model::attributes::{Entry, assert_agrees, pack, plant};
use ext4_extents_fuzz::{Input, overwrite};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let mut rooms = [0, 1].map(|which| {
        let entries = (0..input.number::<1>() % 8).map(|_| {
            let [name_index, name_len, size] = [(); 3].map(|()| input.number::<1>() as u8);
            let name = input.bytes(name_len.into()).to_vec();
            Entry {
                name_index,
                name,
                value: (size < 255).then(|| input.bytes(size.into()).to_vec()),
            }
        });
        pack(&Vec::from_iter(entries), which)
    });
    while !input.0.is_empty() {
        let (manner, offset) = (input.number::<1>() as usize, input.number::<2>());
        overwrite(&mut rooms[manner % 2], offset, input.bytes(1 + manner / 16));
    }
    let is_damaged = assert_agrees(&rooms).contains(&None);

    let image = plant(&rooms);
    let fs = Filesystem::open(&image.bytes[..]).unwrap();
    let is_found = Check::new(&fs).any(|finding| {
        let structure = finding.error().and_then(|error| error.damage()).map(|at| at.structure());
        matches!(structure, Some(Structure::InodeAttributes | Structure::AttributeBlock))
    });
    assert_eq!(is_found, is_damaged);
});
