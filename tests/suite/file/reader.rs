//! The file reader.

use std::io::{ErrorKind, Read, Seek, SeekFrom};

use ext4_extents::{Error, Filesystem, RequestError};

use crate::model::builder::write_extent;
use crate::model::sources::Watched;
use crate::model::{Random, Span, State, joined, put};
use crate::support::fixture::Fixture;
use crate::support::{contents, crc32, read};

#[test]
fn read_at_any_offset_matches_the_whole_file() {
    let mut random = Random(1);
    for fixture in ["1k", "converted", "inline-encrypted"].map(Fixture::load) {
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        for (&number, answer) in fixture
            .files
            .iter()
            .filter(|(_, answer)| answer.crc32.is_some() && answer.size < 1 << 20)
        {
            let inode = fs.inode(number).unwrap();
            let (whole, mut reader) = (contents(&inode).unwrap(), inode.reader().unwrap());
            assert_eq!(Some(crc32(&whole)), answer.crc32);
            for _ in 0..30 {
                let (offset, most) = (random.below(answer.size + 9), random.pick(&[3, 70, 5000]));
                let mut buffer = vec![0x55; random.below(most) as usize];
                let expected: Vec<_> =
                    whole.iter().skip(offset as usize).take(buffer.len()).copied().collect();
                let length = reader.read_at(offset, &mut buffer).unwrap();
                assert_eq!(buffer[..length], expected, "inode {number} at {offset}");
            }
            assert_eq!(reader.read_at(u64::MAX, &mut [0; 9]), Ok(0));
        }
    }
}

#[test]
fn large_indirect_mapped_file_streams_the_bytes_that_linux_read() {
    let fixture = Fixture::load("revision0");
    let bytes = fixture.bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let mut reader = flate2::CrcReader::new(fs.file("/triple").unwrap().reader().unwrap());
    assert_eq!(
        std::io::copy(&mut reader, &mut std::io::sink()).unwrap(),
        fixture.file("/triple").size
    );
    assert_eq!(Some(reader.crc().sum()), fixture.file("/triple").crc32);
}

#[test]
fn read_and_seek_behave_like_std_file() {
    let bytes = Fixture::load("1k").bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    let mut reader = fs.file("/sparse").unwrap().reader().unwrap();
    assert_eq!(reader.seek(SeekFrom::End(-9)).unwrap(), 100_000);
    assert_eq!(std::io::read_to_string(&mut reader).unwrap(), "Bye world");
    assert_eq!(
        reader.seek(SeekFrom::Current(-100_010)).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    assert_eq!(reader.seek(SeekFrom::Current(-100_003)).unwrap(), 6);
    assert_eq!(std::io::read_to_string(reader.clone().take(5)).unwrap(), "world");
    assert_eq!(reader.seek(SeekFrom::Start(u64::MAX)).unwrap(), u64::MAX);
    assert_eq!(reader.read(&mut [0; 9]).unwrap(), 0);

    let mut far = fs.file("/far").unwrap().reader().unwrap();
    let last_block = far.seek(SeekFrom::End(-1024)).unwrap();
    assert!(std::io::read_to_string(far).unwrap().starts_with(&format!("<{last_block}>")));
}

#[test]
fn read_returns_every_byte_before_the_corruption_and_then_the_error() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let valid = read(&Filesystem::open(&image.bytes).unwrap(), "/deep").unwrap();
    let leaf = image.block(fixture.file("/deep").nodes[2]);
    image.bytes[leaf.end - 1] ^= 1;
    let fs = Filesystem::open(&image.bytes).unwrap();
    let (deep, mut bytes) = (fs.file("/deep").unwrap(), Vec::new());
    assert_eq!(
        deep.reader().unwrap().read_to_end(&mut bytes).unwrap_err().kind(),
        ErrorKind::InvalidData
    );
    assert!(bytes == valid[..168 * 1024] && contents(&deep.ignoring_checksums()).unwrap() == valid);

    let State::Written(physical) = fixture.file("/odd-size").extents[0].state else { panic!() };
    let fs = Filesystem::open(&image.bytes[..physical as usize * 1024 + 7]).unwrap();
    let (mut reader, mut buffer) =
        (fs.inode(fixture.number("/odd-size")).unwrap().reader().unwrap(), [0; 99]);
    assert_eq!((reader.read(&mut buffer).unwrap(), &buffer[..7]), (7, &b"<0><0><"[..]));
    assert_eq!(reader.read(&mut buffer).unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

#[test]
fn a_contiguous_run_is_one_read_even_across_extents() {
    let fixture = Fixture::load("1k");
    let mut image = fixture.image();
    let extents = [
        Span::written(0, 3000, 2),
        Span::written(2, 3002, 1),
        Span::written(3, 2000, 1),
        Span { logical: 4, length: 1, state: State::Unwritten(2001) },
    ];
    image.edit_node(fixture.number("/four"), None, |root| {
        root[12..]
            .chunks_mut(12)
            .zip(&extents)
            .for_each(|(entry, extent)| write_extent(entry, extent))
    });
    let source = Watched::new(&image.bytes);
    let fs = Filesystem::open(&source).unwrap();
    let (four, long) = (fs.file("/four").unwrap(), fs.file("/long").unwrap());
    source.take_reads();
    contents(&four).unwrap();
    assert_eq!(source.take_reads(), [(3000 * 1024, 3072), (2000 * 1024, 1024)]);
    contents(&long).unwrap();
    let answer = fixture.file("/long");
    assert_eq!(
        source.take_reads().len(),
        joined(answer.extents.clone()).len() + answer.nodes.len()
    );
}

#[test]
fn unwritten_extents_read_as_zeros_despite_stale_data() {
    let fixture = Fixture::load("1k");
    let image = fixture.image();
    let extent = fixture.file("/preallocated").extents[0];
    let State::Unwritten(physical) = extent.state else { panic!("{extent:?}") };
    assert_eq!(image.bytes[image.block(physical)], [0xAA; 1024]);
    assert_eq!(
        read(&Filesystem::open(&image.bytes).unwrap(), "/preallocated").unwrap()[..1024],
        [0; 1024]
    );
}

#[test]
fn inline_file_longer_than_its_inline_data_ends_in_zeros() {
    let fixture = Fixture::load("inline-encrypted");
    let mut image = fixture.image();
    image.edit_inode(fixture.number("/small"), |inode| put::<4>(inode, 4, 5000));
    let bytes = read(&Filesystem::open(&image.bytes).unwrap(), "/small").unwrap();
    assert_eq!(
        (Some(crc32(&bytes[..110])), &bytes[110..]),
        (fixture.file("/small").crc32, &[0; 4890][..])
    );
}

#[test]
fn directories_and_devices_are_not_read_as_files() {
    let bytes = Fixture::load("1k").bytes();
    let fs = Filesystem::open(&bytes).unwrap();
    assert!(matches!(read(&fs, "/a"), Err(Error::Request(RequestError::IsADirectory { .. }))));
    assert!(matches!(read(&fs, "/device"), Err(Error::Request(RequestError::NoContents { .. }))));
}
