//! Fuzzes path resolution and file reads in a patched image. Resolution must agree with a recursive
//! model, and a read with the bytes that the file's runs point to, within a bound on reads.

#![no_main]

use ext4_extents::owners::Check;
use ext4_extents::{ByteRunKind, Error, FileKind, Filesystem, Inode, RequestError, Source as _};
use ext4_extents_fuzz::Input;
use ext4_extents_fuzz::model::get;
use ext4_extents_fuzz::model::sources::Watched;
use ext4_extents_fuzz::patch::{patched_image, read_limit};

const HASHED: u32 = 0x1000;
const ATTRIBUTE_VALUE: u32 = 0x20_0000;
const CASEFOLD: u32 = 0x4000_0000;

type Source<'a> = Watched<&'a [u8]>;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut input = Input(data);
    let path_len = input.number::<1>() as usize;
    let (path, follows) = (input.bytes(path_len), input.number::<1>().is_multiple_of(2));
    let (offset, length) =
        (input.number::<3>() << input.pick(&[0, 10, 40]), input.number::<2>() as usize % 9000);
    let (bytes, _) = patched_image(&mut input);
    // Allow the reads of one full walk for the path, and of one more for each of 40 symlinks.
    let Ok(fs) = Filesystem::open(Watched::limited_to(&bytes[..], 41 * read_limit(&bytes))) else {
        return;
    };

    let found = if follows { fs.file(path) } else { fs.file_no_follow(path) };
    fs.source().take_reads();
    let outcome = match &found {
        Ok(inode) => Ok(inode.number()),
        Err(Error::Request(RequestError::NotFound { .. } | RequestError::NameTooLong { .. })) => {
            Err(Refusal::NotFound)
        }
        Err(Error::Request(RequestError::NotADirectory { .. })) => Err(Refusal::NotADirectory),
        Err(Error::Request(RequestError::LinkLoop { .. })) => Err(Refusal::Loop),
        Err(_) => Err(Refusal::Unknown),
    };
    let expected = resolve(&fs, &mut vec![2], path, follows, &mut 0);
    assert!(
        expected == Err(Refusal::Unknown) || outcome == expected,
        "{outcome:?}, not {expected:?}"
    );
    if let Ok(inode) = found {
        if follows {
            let canonical = fs.canonicalize(path).unwrap();
            fs.source().take_reads();
            assert_eq!(fs.file_no_follow(canonical).unwrap().number(), inode.number());
            fs.source().take_reads();
        }
        check_walk(&fs, &inode);
        check_read(&inode, fs.source(), &bytes, offset, length);
    }
});

#[derive(Debug, PartialEq)]
enum Refusal {
    NotFound,
    NotADirectory,
    Loop,
    /// Something on the path is corrupt or encrypted, so the model cannot predict the result.
    Unknown,
}

fn unknown<T>(_: T) -> Refusal {
    Refusal::Unknown
}

/// Returns whether the filesystem check has no finding for `inode`.
fn passes_check(fs: &Filesystem<Source<'_>>, inode: u32) -> bool {
    let passes_check = !Check::new(fs)
        .any(|finding| finding.inodes().is_some_and(|inodes| inodes.contains(&inode)));
    fs.source().take_reads();
    passes_check
}

/// The model's path resolution. `way` is the stack of inodes from the root to the current one, for
/// resolving `..`.
fn resolve(
    fs: &Filesystem<Source<'_>>,
    way: &mut Vec<u32>,
    path: &[u8],
    follows: bool,
    links: &mut u32,
) -> Result<u32, Refusal> {
    if path.first().ok_or(Refusal::NotFound)? == &b'/' {
        way.truncate(1);
    }
    let names: Vec<_> = path.split(|&byte| byte == b'/').collect();
    for (at, &name) in names.iter().enumerate() {
        let current = way[way.len() - 1];
        let directory = fs.inode(current).map_err(unknown)?;
        if directory.kind() != FileKind::Directory {
            return Err(Refusal::NotADirectory);
        }
        if matches!(name, b"" | b"." | b"..") {
            way.truncate((way.len() - usize::from(name == b"..")).max(1));
            continue;
        }
        fs.source().take_reads();
        let entries = directory
            .entries()
            .map_err(unknown)?
            .collect::<Result<Vec<_>, _>>()
            .map_err(unknown)?;
        let missing = if directory.is_encrypted() { Refusal::Unknown } else { Refusal::NotFound };
        let flags = directory.metadata().map_err(unknown)?.flags();
        let mut matches = entries.iter().filter(|entry| entry.name() == name);
        let found = matches.next();
        // An htree index may find either of two equal names, and a corrupt index may miss a name.
        let is_index_in_doubt =
            flags & HASHED != 0 && (matches.next().is_some() || !passes_check(fs, current));
        if is_index_in_doubt || flags & CASEFOLD != 0 {
            return Err(Refusal::Unknown);
        }
        let child = fs.inode(found.ok_or(missing)?.inode()).map_err(unknown)?;
        if !is_nameable(fs, &child) || way.contains(&child.number()) {
            return Err(Refusal::Unknown);
        }
        if child.kind() == FileKind::Symlink && (follows || at + 1 < names.len()) {
            *links += 1;
            if *links > 40 {
                return Err(Refusal::Loop);
            }
            let mut target = vec![0; child.size() as usize];
            child
                .reader()
                .and_then(|mut reader| reader.read_at(0, &mut target))
                .map_err(unknown)?;
            // The crate also gives up on symlinks that expand to too many path components.
            if target.contains(&0) || target.len() * *links as usize > 2000 {
                return Err(Refusal::Unknown);
            }
            resolve(fs, way, &target, true, links)?;
        } else {
            way.push(child.number());
        }
    }
    Ok(way[way.len() - 1])
}

/// Returns whether a directory entry may point to `inode`. Linux forbids deleted inodes, EA inodes and
/// the filesystem's special inodes.
fn is_nameable(fs: &Filesystem<Source<'_>>, inode: &Inode<&Source<'_>>) -> bool {
    let field = |offset: u64| get::<4>(fs.source().fetch(1024 + offset, 4).unwrap(), 0);
    let (number, metadata) = (u64::from(inode.number()), inode.metadata().unwrap());
    number >= field(0x54).max(11)
        && ![0x240, 0x244, 0x26C, 0x280].map(field).contains(&number)
        && metadata.link_count() > 0
        && metadata.flags() & ATTRIBUTE_VALUE == 0
}

/// Asserts that a walk of `directory` ends, and that no path component is empty, `.` or `..`, or
/// contains NUL.
fn check_walk(fs: &Filesystem<Source<'_>>, directory: &Inode<&Source<'_>>) {
    fs.source().take_reads();
    for entry in fs.walk(directory).into_iter().flatten().flatten() {
        let names: Vec<_> = entry.path().split(|&byte| byte == b'/').collect();
        assert_eq!(names.len(), entry.depth());
        assert!(!names.iter().any(|name| matches!(*name, b"" | b"." | b"..") || name.contains(&0)));
    }
}

fn check_read(
    inode: &Inode<&Source<'_>>,
    source: &Source<'_>,
    image: &[u8],
    offset: u64,
    length: usize,
) {
    let Ok(mut reader) = inode.reader() else { return };
    let (mut buffer, end) =
        (vec![0x55; length], inode.size().min(offset.saturating_add(length as u64)));
    source.take_reads();
    let read = reader.read_at(offset, &mut buffer).map(|length| &buffer[..length]);
    // The read spans at most ten blocks. Each needs up to five tree nodes and the data.
    assert!(source.take_reads().len() <= 10 * 6);

    let Ok(tree) = inode.tree() else {
        return assert_eq!(read.unwrap().len() as u64, end.saturating_sub(offset));
    };
    let pieces = tree.byte_runs(offset..end).map(|run| {
        let run = run.ok()?;
        match run.kind() {
            ByteRunKind::Written { physical_offset } => {
                Some(image.get(physical_offset as usize..)?.get(..run.length() as usize)?.to_vec())
            }
            ByteRunKind::Unwritten { .. } | ByteRunKind::Hole => {
                Some(vec![0; run.length() as usize])
            }
        }
    });
    assert_eq!(
        read.ok(),
        pieces.collect::<Option<Vec<_>>>().map(|pieces| pieces.concat()).as_deref()
    );
}
