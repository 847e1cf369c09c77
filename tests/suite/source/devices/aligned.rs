//! Devices that reject unaligned reads, or reject seeks past their end.

use std::cell::RefCell;
use std::io::{self, Cursor, ErrorKind, Read, Seek, SeekFrom};

use ext4_extents::{Aligned, Error, Filesystem, Positioned, Seekable, Source, Window};

use super::pattern;
use crate::support::fixture::Fixture;

/// An in-memory device that enforces alignment as a block device does under `O_DIRECT`.
struct Device {
    bytes: Cursor<Vec<u8>>,
    sector_size: usize,
}

fn device(bytes: &[u8], sector_size: usize) -> Seekable<Device> {
    Seekable::new(Device { bytes: Cursor::new(bytes.to_vec()), sector_size })
}

impl Read for Device {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let numbers = [self.bytes.position() as usize, buffer.len(), buffer.as_ptr().addr()];
        if numbers.iter().any(|number| !number.is_multiple_of(self.sector_size)) {
            return Err(ErrorKind::InvalidInput.into());
        }
        self.bytes.read(buffer)
    }
}

impl Seek for Device {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match to {
            SeekFrom::Start(offset) if offset > self.bytes.get_ref().len() as u64 => {
                Err(ErrorKind::InvalidInput.into())
            }
            _ => self.bytes.seek(to),
        }
    }
}

#[test]
fn aligned_reads_are_correct_for_every_offset_length_and_buffer_address() {
    for image in [pattern(32), pattern(37)] {
        let source = Aligned::new(device(&image, 8), 8);
        let mut memory = [0; 48];
        for (offset, length) in (0..42).flat_map(|offset| (0..40).map(move |n| (offset, n))) {
            let expected = (&image[..]).fetch(offset, length).unwrap();
            assert_eq!(source.fetch(offset, length).unwrap(), expected);
            for shift in 0..8 {
                memory.fill(0xFF);
                let filled = source.fetch_into(offset, &mut memory[shift..][..length]).unwrap();
                assert_eq!(&memory[shift..][..filled], expected);
            }
        }
        assert_eq!(source.fetch(u64::MAX - 2, 20).unwrap(), []);
    }
}

#[test]
fn a_filesystem_is_read_from_a_device_with_sectors_larger_than_its_blocks() {
    let fixture = Fixture::load("2k-inode128");
    let disk = [vec![0; 63 * 512], fixture.bytes()].concat();
    let partition = 63 * 512..;
    let unadapted = Filesystem::open(Window::new(device(&disk, 4096), partition.clone()));
    assert!(matches!(unadapted, Err(Error::Source { .. })));
    let source = Window::new(Aligned::new(device(&disk, 4096), 4096), partition);
    fixture.assert_files(&Filesystem::open(source).unwrap(), &[]);
}

#[test]
fn aligned_buffer_is_filled_directly_and_an_unaligned_one_in_bounded_chunks() {
    let (image, reads) = (pattern(3 << 20), RefCell::new(Vec::new()));
    let logged = Positioned::new(|offset, buffer| {
        reads.borrow_mut().push((buffer.as_ptr().addr(), buffer.len()));
        (&image[..]).fetch_into(offset, buffer)
    });
    let (source, mut memory) = (Aligned::new(logged, 500), vec![0; image.len() + 512]);
    let padding = memory.as_ptr().addr().wrapping_neg() % 512;
    let target = &mut memory[padding..][..image.len()];
    assert_eq!(source.fetch_into(0, target), Ok(image.len()));
    assert_eq!(reads.take(), [(target.as_ptr().addr(), image.len())]);

    assert_eq!(source.fetch_into(0, &mut target[1..]), Ok(image.len() - 1));
    assert!(target[1..] == image[..image.len() - 1]);
    assert_eq!(reads.take().iter().map(|read| read.1).collect::<Vec<_>>(), [1 << 20; 3]);
}

#[test]
fn device_that_cannot_seek_past_its_end_reports_truncation_like_a_file() {
    let image = Fixture::load("1k").bytes();
    let expected = Filesystem::open(&image[..3072]).unwrap().file("/tiny").unwrap_err();
    let error = Filesystem::open(device(&image[..3072], 1)).unwrap().file("/tiny").unwrap_err();
    assert!(matches!(error, Error::Truncated { .. }));
    assert_eq!(error.to_string(), expected.to_string());
}

#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
#[test]
#[ignore = "needs the target directory on a filesystem that enforces O_DIRECT's alignment"]
fn a_real_file_is_read_with_o_direct() {
    use std::os::unix::fs::OpenOptionsExt;

    const O_DIRECT: i32 = if cfg!(target_arch = "x86_64") { 0o40_000 } else { 0o200_000 };
    let fixture = Fixture::load("1k");
    let image = [fixture.bytes(), b"odd end".to_vec()].concat();
    let scratch = crate::support::examples::Scratch::holding(&image);
    let file = std::fs::File::options().read(true).custom_flags(O_DIRECT).open(&scratch.0).unwrap();
    assert_eq!(file.fetch(2049, 32).unwrap_err().kind(), ErrorKind::InvalidInput);

    let source = Aligned::new(file, 4096);
    fixture.assert_files(&Filesystem::open(&source).unwrap(), &[]);
    assert_eq!(source.fetch(image.len() as u64 - 7, 5000).unwrap(), b"odd end");
}
