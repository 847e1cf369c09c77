//! Reading a symbolic link or a whole file in one call.

use ext4_extents::{Error, Filesystem, RequestError};

use crate::support::crc32;
use crate::support::fixture::Fixture;

#[test]
fn read_link_and_read_to_vec_match_linux_and_enforce_their_limits() {
    for fixture in ["1k", "inline-encrypted"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        for (&inode, answer) in fixture.files.iter().filter(|(_, file)| file.crc32.is_some()) {
            let (file, size) = (fs.inode(inode).unwrap(), answer.size);
            if answer.kind == 'l' {
                assert_eq!(Some(crc32(&file.read_link().unwrap())), answer.crc32);
                continue;
            }
            assert!(matches!(file.read_link(), Err(Error::Request(RequestError::NotALink { .. }))));
            if (1..1 << 20).contains(&size) {
                assert_eq!(Some(crc32(&file.read_to_vec(size as usize).unwrap())), answer.crc32);
                let refusal = file.read_to_vec(size as usize - 1).unwrap_err();
                assert!(matches!(refusal, Error::Request(RequestError::TooLarge { .. })));
                assert_eq!(std::io::Error::from(refusal).kind(), std::io::ErrorKind::FileTooLarge);
            }
        }
    }
}
