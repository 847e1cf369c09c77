//! Extended attributes (xattrs) match what Linux reported, and corruption loses as few of them as
//! possible.

use ext4_extents::owners::Check;
use ext4_extents::{
    Damage, Error, Fault, Filesystem, Inode, RequestError, Sectors, Source, Structure,
};

use crate::model::attributes::{Named, entry_hash};
use crate::model::image::{I_BLOCK, Image};
use crate::model::{get, put};
use crate::support::damage;
use crate::support::fixture::Fixture;

pub const FIXTURES: [&str; 3] = ["attributes", "attributes-ext3", "attributes-unsummed"];

fn all<S: Source>(fs: &Filesystem<S>, inode: &Inode<&S>) -> Vec<Result<Named, Error<S::Error>>> {
    let listed = Vec::from_iter(fs.attributes(inode));
    let read = listed.into_iter().map(|attribute| {
        let (attribute, mut buffer) = (attribute?, vec![0x55; 70_000]);
        let value = fs.read_attribute(&attribute, &mut buffer)?;
        assert_eq!(value.len(), attribute.size());
        Ok((attribute.name().to_vec(), value.to_vec()))
    });
    read.collect()
}

/// Returns the xattr names of `path` that are still readable, and the error for the rest. Asserts that
/// there is exactly one error, and that `Check` reports the inode too.
#[track_caller]
fn remains(image: &Image, path: &str) -> (Vec<String>, Damage) {
    let fs = Filesystem::open(&image.bytes).unwrap();
    let inode = fs.file(path).unwrap();
    let (kept, mut lost): (Vec<_>, Vec<_>) = all(&fs, &inode).into_iter().partition(Result::is_ok);
    assert_eq!(lost.len(), 1, "{lost:?}");
    let mut findings = Check::new(&fs).filter(|finding| !finding.is_note());
    assert!(findings.any(|finding| finding.inodes() == Some(inode.number()..=inode.number())));
    let names = kept.into_iter().flatten().map(|(name, _)| name.escape_ascii().to_string());
    (names.collect(), damage(lost.remove(0)))
}

fn block_of(image: &Image, inode: u32) -> u64 {
    get::<4>(&image.bytes[image.inode(inode)], 0x68)
}

#[test]
fn xattr_names_and_values_match_linux_with_a_heapless_source() {
    for fixture in FIXTURES.map(Fixture::load) {
        let (bytes, mut buffers) = (fixture.bytes(), [[0; 2048]; 2]);
        let disk = Sectors::new(512, &mut buffers, |sector, buffer: &mut [u8]| {
            bytes.as_slice().fetch_into(sector * 512, buffer).map(drop)
        });
        let fs = Filesystem::open(&disk).unwrap();
        for (&number, answer) in &fixture.files {
            let inode = fs.inode(number).unwrap();
            let found = Vec::from_iter(all(&fs, &inode).into_iter().map(Result::unwrap));
            assert!(found == answer.attributes, "inode {number}");
            for (name, value) in &answer.attributes {
                assert_eq!(fs.attribute(&inode, name).unwrap().unwrap().size(), value.len());
            }
            for hidden in ["system.data", "data", "user.", "c", ""] {
                assert_eq!(fs.attribute(&inode, hidden), Ok(None));
            }
        }
        assert!(fixture.file("/many").attributes.len() == 6);
        assert_eq!(Check::new(&Filesystem::open(&bytes).unwrap()).count(), 0);
    }
}

#[test]
fn reading_an_xattr_into_too_small_a_buffer_fails() {
    let bytes = Fixture::load("attributes").bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let label = fs.attribute(&fs.file("/label").unwrap(), "security.selinux").unwrap().unwrap();
    let refusal = fs.read_attribute(&label, &mut [0; 26]).unwrap_err();
    assert!(matches!(refusal, Error::Request(RequestError::BufferTooSmall { needed: 27, .. })));
}

#[test]
fn corrupt_shared_xattr_block_leaves_in_inode_xattrs_readable() {
    let fixture = Fixture::load("attributes");
    let valid = fixture.image();
    let block = block_of(&valid, fixture.number("/first"));
    assert_eq!(block, block_of(&valid, fixture.number("/second")));
    for (offset, value, is_resealed, expected) in [
        (900, 1, false, "checksum"),
        (3, 1, true, "h_magic"),
        (8, 2, true, "h_blocks"),
        (33 + 16, 0, true, "a byte of e_name"),
        (35, 4, true, "e_value_offs"),
        (42, 1, true, "e_value_size"),
        (36, 2, true, "e_value_inum"),
    ] {
        let mut image = valid.clone();
        match is_resealed {
            true => image.edit_attributes(block, |bytes| bytes[offset] = value),
            false => image.bytes[block as usize * 1024 + offset] = value,
        }
        for path in ["/first", "/second"] {
            let (kept, found) = remains(&image, path);
            assert_eq!(kept, ["security.selinux"]);
            assert_eq!(
                (found.structure(), found.block(), found.inode(), found.entry()),
                (
                    Structure::AttributeBlock,
                    Some(block),
                    Some(fixture.number(path)),
                    (32..64).contains(&offset).then_some(0)
                )
            );
            assert!(found.to_string().contains(expected), "{found}");
            let fs = Filesystem::open(&image.bytes).unwrap();
            let inode = fs.file(path).unwrap();
            assert!(fs.attribute(&inode, "security.selinux").unwrap().is_some());
            assert_eq!(damage(fs.attribute(&inode, "user.absent")), found);
            assert_eq!(
                fs.attribute(&inode.ignoring_checksums(), "user.shared").is_ok(),
                !is_resealed
            );
        }
    }
}

#[test]
fn unterminated_in_inode_xattr_list_leaves_the_xattr_block_readable() {
    let fixture = Fixture::load("attributes");
    let mut image = fixture.image();
    image.edit_inode(fixture.number("/first"), |inode| inode[164] = 200);
    let (kept, found) = remains(&image, "/first");
    assert_eq!(kept, ["user.shared"]);
    assert_eq!((found.structure(), found.entry()), (Structure::InodeAttributes, Some(0)));
}

/// Finds the first xattr entry of `/large-too`, which is stored in the inode. Returns the file's inode
/// number, the entry's offset in the inode, and the EA inode that holds the value.
fn large_entry(fixture: &Fixture, image: &Image) -> (u32, usize, u32) {
    let owner = fixture.number("/large-too");
    let inode = &image.bytes[image.inode(owner)];
    let at = inode.windows(5).position(|name| name == b"l\xE4rge").unwrap() - 16;
    (owner, at, get::<4>(inode, at + 4) as u32)
}

#[test]
fn ea_inodes_are_validated_as_linux_does() {
    type Edit = fn(&mut [u8]);
    for fixture in ["attributes", "attributes-unsummed"].map(Fixture::load) {
        let valid = fixture.image();
        let (owner, entry, ea_inode) = large_entry(&fixture, &valid);
        let edits: [(Edit, &str); 7] = [
            (|inode| inode[0x22] = 0x08, "holds only a value"),
            (|inode| inode[0x68] = 99, "holds only a value"),
            (|inode| inode[4] ^= 1, "e_value_size"),
            (|inode| inode[0x1A] = 0, "in use"),
            (|inode| inode[8] ^= 1, "checksum"),
            (|inode| inode[I_BLOCK + 12] = 1, "hole"),
            (|inode| inode[I_BLOCK] = 0, "magic"),
        ];
        for (edit, expected) in edits {
            let mut image = valid.clone();
            image.edit_inode(ea_inode, edit);
            let (_, found) = remains(&image, "/large-too");
            assert!(found.to_string().contains(expected), "{found}");
            assert_eq!(remains(&image, "/large").0, ["user.largest", "system.posix_acl_access"]);
        }

        let mut image = valid.clone();
        let data = image.block(get::<4>(&image.bytes[image.inode(ea_inode)], I_BLOCK + 20));
        image.bytes[data.start + 9] ^= 1;
        assert!(matches!(remains(&image, "/large-too").1.fault(), Fault::Checksum { .. }));
        let lenient = Filesystem::open_ignoring_checksums(&image.bytes).unwrap();
        assert!(all(&lenient, &lenient.inode(owner).unwrap())[0].is_ok());

        for wrong in [owner, 2, 8, 60, 5000, fixture.number("/plain")] {
            let mut image = valid.clone();
            image.edit_inode(owner, |inode| put::<4>(inode, entry + 4, wrong.into()));
            let (_, found) = remains(&image, "/large-too");
            assert!(found.to_string().contains("e_value_inum"), "{found}");
        }
    }
}

#[test]
fn legacy_signed_xattr_hashes_and_lustre_ea_inodes_are_accepted() {
    let fixture = Fixture::load("attributes");
    let valid = fixture.image();
    let (owner, entry, ea_inode) = large_entry(&fixture, &valid);
    let stored = |inode, at| get::<4>(&valid.bytes[valid.inode(inode)], at);
    let hash = |is_signed| entry_hash(b"l\xE4rge", is_signed, stored(ea_inode, 8) as u32).into();
    assert!(stored(owner, entry + 12) == hash(false) && hash(true) != hash(false));

    let (mut signed, mut lustre) = (valid.clone(), valid.clone());
    signed.edit_inode(owner, |inode| put::<4>(inode, entry + 12, hash(true)));
    lustre.edit_inode(ea_inode, |inode| {
        put::<4>(inode, 8, 5);
        put::<4>(inode, 0x10, owner.into());
        put::<4>(inode, 0x64, stored(owner, 0x64));
    });
    for image in [signed, lustre] {
        let fs = Filesystem::open(&image.bytes).unwrap();
        let expected = fixture.files[&owner].attributes[0].clone();
        assert!(all(&fs, &fs.inode(owner).unwrap()) == [Ok(expected)]);
    }
}
