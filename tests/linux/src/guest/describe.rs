//! Collects the facts about a mounted filesystem through Linux's system calls.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, Dir, IFlags, StatxFlags, ioctl_getflags, lgetxattr, llistxattr, statvfs, statx,
};
use rustix::ioctl::{Opcode, Updater, ioctl};
use rustix::time::{ClockId, Timespec, clock_settime};

use super::MOUNT_POINT;
use crate::Result;
use crate::facts::{Extent, FLAGS, Facts, describe_attribute, describe_runs, digest};

/// The clock's range, in seconds, while a crash state is mounted. Fast-commit replay in Linux stamps
/// what it changes with the mount time. Workloads never run in this range, so those stamps can be
/// recognized.
const TIMES_OF_MOUNTS: std::ops::Range<i64> = 1_000_000_000..1_001_000_000;

pub fn turn_back_the_clock() -> Result {
    Ok(clock_settime(ClockId::Realtime, Timespec { tv_sec: TIMES_OF_MOUNTS.start, tv_nsec: 0 })?)
}

pub fn everything() -> Result<Facts> {
    let (mut facts, mut pending) = (Facts::default(), vec![Path::new(MOUNT_POINT).to_owned()]);
    while let Some(path) = pending.pop() {
        describe(&path, &mut facts).map_err(|error| format!("{path:?}: {error}"))?;
        if path.symlink_metadata()?.is_dir() {
            for entry in path.read_dir()? {
                pending.push(entry?.path());
            }
        }
    }
    Ok(facts)
}

pub fn usage(facts: &mut Facts) -> Result {
    let usage = statvfs(MOUNT_POINT)?;
    facts.add(b"/", "totals", format!("{} {}", usage.f_blocks, usage.f_files));
    facts.add(b"/", "free", format!("{:?}", [usage.f_bfree, usage.f_bavail, usage.f_ffree]));
    Ok(())
}

fn describe(path: &Path, facts: &mut Facts) -> Result {
    let stat = path.symlink_metadata()?;
    let slash: &[u8] = if stat.is_dir() { b"/" } else { b"" };
    let name = &[&path.as_os_str().as_bytes()[MOUNT_POINT.len()..], slash].concat();
    facts.add(name, "inode", stat.ino());
    facts.add(name, "mode", stat.mode());
    facts.add(name, "owner", format!("{}:{}", stat.uid(), stat.gid()));
    facts.add(name, "links", stat.nlink());
    for (fact, seconds, nanoseconds) in [
        ("atime", stat.atime(), stat.atime_nsec()),
        ("mtime", stat.mtime(), stat.mtime_nsec()),
        ("ctime", stat.ctime(), stat.ctime_nsec()),
    ] {
        if !TIMES_OF_MOUNTS.contains(&seconds) {
            facts.add(name, fact, format!("{seconds}.{nanoseconds}"));
        }
    }
    let birth = statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::BTIME)?;
    let time = format!("{}.{}", birth.stx_btime.tv_sec, birth.stx_btime.tv_nsec);
    facts.add(
        name,
        "btime",
        if birth.stx_mask & StatxFlags::BTIME.bits() == 0 { "" } else { &time },
    );
    facts.add(name, "attributes", attributes(path)?);
    if stat.is_file() || stat.is_dir() {
        let file = File::open(path)?;
        let known = FLAGS.iter().fold(IFlags::empty(), |all, (_, flag)| all | *flag);
        facts.add(name, "flags", (ioctl_getflags(&file)? & known).bits());
        facts.add(name, "project", extended_stat(&file)?[PROJECT]);
    }
    if stat.is_dir() {
        for entry in Dir::new(File::open(path)?)? {
            let entry = entry?;
            if entry.file_name() == c".." {
                facts.add(name, "parent", entry.ino());
            }
        }
        // Fast commits do not record a directory's blocks. Linux has just allocated them, so skip them.
        if TIMES_OF_MOUNTS.contains(&stat.ctime()) {
            return Ok(());
        }
    }
    facts.add(name, "size", stat.size());
    facts.add(name, "sectors", stat.blocks());
    if stat.is_symlink() {
        facts.add(name, "contents", digest(path.read_link()?.as_os_str().as_bytes())?);
    } else if stat.is_file() {
        facts.add(name, "contents", digest(File::open(path)?)?);
    }
    if stat.is_file() || stat.is_dir() {
        facts.add(name, "runs", describe_runs(fiemap(&File::open(path)?)?));
    }
    Ok(())
}

fn attributes(path: &Path) -> Result<String> {
    let (mut names, mut value) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    let length = llistxattr(path, &mut names[..])?;
    let names = names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let described = names.map(|name| {
        let length = lgetxattr(path, name, &mut value[..])?;
        describe_attribute(name, &value[..length])
    });
    described.collect()
}

/// The index of `fsx_projid` in the result of [`extended_stat`].
pub const PROJECT: usize = 3;

/// Returns the file's `struct fsxattr`, as 32-bit words.
pub fn extended_stat(file: &File) -> std::io::Result<[u32; 7]> {
    const FS_IOC_FSGETXATTR: Opcode = 0x801C_581F;
    let mut words = [0; 7];
    // SAFETY: the request writes 28 bytes.
    unsafe { ioctl(file, Updater::<FS_IOC_FSGETXATTR, _>::new(&mut words)) }?;
    Ok(words)
}

/// `struct fiemap`, with room for some extents.
#[derive(Default)]
#[repr(C)]
struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
    extents: [FiemapExtent; 32],
}

/// `struct fiemap_extent`
#[derive(Default)]
#[repr(C)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved_words: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

fn fiemap(file: &File) -> Result<Vec<Extent>> {
    const FS_IOC_FIEMAP: Opcode = 0xC020_660B;
    const INLINE: u32 = 0x200;
    const UNWRITTEN: u32 = 0x800;
    let (mut extents, mut start) = (Vec::new(), 0);
    loop {
        let mut map = Fiemap { start, length: u64::MAX, extent_count: 32, ..Fiemap::default() };
        // SAFETY: this is the request's structure, with room for `extent_count` extents.
        unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, _>::new(&mut map)) }?;
        for &FiemapExtent { logical, physical, length, flags, .. } in
            &map.extents[..map.mapped_extents as usize]
        {
            let extent = Extent { logical, physical, length, is_written: flags & UNWRITTEN == 0 };
            extents.extend((flags & INLINE == 0).then_some(extent));
            start = logical + length;
        }
        if map.mapped_extents < map.extent_count {
            return Ok(extents);
        }
    }
}
