//! The errno of each error.

use ext4_extents::Filesystem;

use crate::support::fixture::Fixture;
use crate::support::read;

/// The expected numbers are from Linux's `asm-generic/errno.h`.
#[test]
fn each_error_maps_to_the_errno_that_linux_uses() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let leaf = image.block(fixture.file("/deep").nodes[2]);
    image.bytes[leaf.end - 4] ^= 1;
    image.edit_node(fixture.number("/five"), None, |root| root[0] = 0);
    let fs = Filesystem::open(&image.bytes).unwrap();
    let too_long = "x".repeat(256);
    for (path, errno) in [
        ("none", 2),
        ("tiny/x", 20),
        ("a", 21),
        (&too_long, 36),
        ("a/loop", 40),
        ("deep", 74),
        ("five", 117),
    ] {
        assert_eq!(read(&fs, path).unwrap_err().errno(), errno, "{path}");
    }
    assert_eq!(fs.inode(u32::MAX).unwrap_err().errno(), 116);
    assert_eq!(fs.file("tiny").unwrap().read_link().unwrap_err().errno(), 22);
    assert_eq!(Filesystem::open(&image.bytes[..2048]).unwrap().file("/").unwrap_err().errno(), 5);
    assert_eq!(Filesystem::open(&[0_u8; 4096][..]).unwrap_err().errno(), 22);
    let encrypted = Fixture::load("inline-encrypted").bytes();
    assert_eq!(
        read(&Filesystem::open(&encrypted).unwrap(), "/encrypted-file").unwrap_err().errno(),
        126
    );
}
