//! Seeded, random changes to a mounted filesystem.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown, symlink};
use std::path::PathBuf;
use std::ptr::null_mut;
use std::time::Duration;

use fastrand::Rng;
use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, IFlags, Mode, OFlags, RenameFlags, XattrFlags,
    fallocate, ioctl_getflags, ioctl_setflags, linkat, mknodat, removexattr, renameat_with,
    setxattr, statvfs, syncfs,
};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, ioctl};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::MOUNT_POINT;
use super::describe::{PROJECT, extended_stat};
use crate::Result;
use crate::layout::{DEVICE_LEN, pick};
use crate::promises::{Page, Promiser};

const STEPS: usize = 300;

type Step = fn(&mut Workload) -> io::Result<()>;

/// Each kind of step, its relative frequency, and how many out of four workloads use it at all. Steps
/// that force a full commit are left out more often, so that fast commits accumulate.
const STEPS_BY_WEIGHT: &[(Step, usize, u8)] = &[
    (Workload::create, 12, 4),
    (Workload::write, 12, 4),
    (Workload::write_comb, 4, 3),
    (Workload::write_direct, 3, 2),
    (Workload::write_mapped, 3, 2),
    (Workload::create_unnamed, 4, 2),
    (Workload::exchange, 2, 1),
    (Workload::fsync, 14, 4),
    (Workload::unlink, 7, 4),
    (Workload::sync, 1, 4),
    (Workload::truncate, 5, 3),
    (Workload::rename, 5, 3),
    (Workload::link, 3, 3),
    (Workload::change_owner_and_mode, 2, 3),
    (Workload::change_attribute, 8, 2),
    (Workload::change_flags_and_project, 2, 2),
    (Workload::add_many_names, 1, 3),
    (Workload::remove_many_names, 1, 2),
    (Workload::make_directory, 2, 2),
    (Workload::remove_directory, 1, 2),
    (Workload::rename_directory, 1, 1),
    (Workload::make_link_or_fifo, 2, 2),
    (Workload::unlink_while_open, 2, 2),
    (Workload::grow, 1, 2),
    (|it| it.fallocate(FallocateFlags::empty()), 3, 3),
    (|it| it.fallocate(FallocateFlags::KEEP_SIZE), 2, 3),
    (|it| it.fallocate(FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE), 5, 3),
    (|it| it.fallocate(FallocateFlags::ZERO_RANGE), 2, 2),
    (|it| it.fallocate(FallocateFlags::COLLAPSE_RANGE), 2, 1),
    (|it| it.fallocate(FallocateFlags::INSERT_RANGE), 1, 1),
];

struct Workload {
    random: Rng,
    block_size: u64,
    /// The paths of the files created so far. Some may have been deleted or renamed since.
    files: Vec<PathBuf>,
    directories: Vec<PathBuf>,
    unlinked: Option<File>,
    promiser: Promiser,
}

pub fn run(seed: u64) -> Result {
    let (mut random, mut steps) = (Rng::with_seed(!seed), Vec::new());
    for &(step, weight, popularity) in STEPS_BY_WEIGHT {
        steps.extend(std::iter::repeat_n(
            step,
            if random.u8(..4) < popularity { weight } else { 0 },
        ));
    }
    let mut workload = Workload {
        random,
        block_size: statvfs(MOUNT_POINT)?.f_bsize,
        files: Vec::new(),
        directories: vec![MOUNT_POINT.into()],
        unlinked: None,
        promiser: Promiser::new()?,
    };
    workload.make_directory()?;
    workload.create()?;
    workload.add_many_names()?;
    if workload.random.bool() {
        workload.leave_little_room()?;
    }
    workload.sync()?;
    for _ in 0..STEPS {
        let step = pick(&mut workload.random, &steps);
        match step(&mut workload).map_err(|error| (error.kind(), error)) {
            // Expected errors: a step may use a deleted path, fill the disk, or need a feature that this
            // filesystem lacks.
            Ok(())
            | Err((
                ErrorKind::NotFound
                | ErrorKind::StorageFull
                | ErrorKind::InvalidInput
                | ErrorKind::Unsupported,
                _,
            )) => {}
            Err((_, error)) => return Err(error.into()),
        }
    }
    Ok(())
}

impl Workload {
    fn any_directory(&mut self) -> PathBuf {
        self.directories[self.random.usize(..self.directories.len())].clone()
    }

    /// Picks a file to change, favouring recent ones, and withdraws its durability promise.
    fn any_file(&mut self) -> io::Result<PathBuf> {
        let reach = pick(&mut self.random, &[3, 12, usize::MAX]).min(self.files.len());
        let path = self.files[self.files.len() - 1 - self.random.usize(..reach)].clone();
        self.promiser.withdraw(&path).map(|()| path)
    }

    fn new_name(&mut self) -> String {
        let length = pick(&mut self.random, &[8, 8, 9, 30, 200]);
        (0..length).map(|_| self.random.alphanumeric()).collect()
    }

    fn new_file(&mut self) -> PathBuf {
        let path = self.any_directory().join(self.new_name());
        self.files.push(path.clone());
        path
    }

    fn open(&mut self) -> io::Result<File> {
        File::options().read(true).write(true).open(self.any_file()?)
    }

    /// Returns a random byte count of at most `blocks` blocks. Half of the time it is block-aligned.
    fn span(&mut self, blocks: u64) -> u64 {
        let unit = pick(&mut self.random, &[1, self.block_size]);
        self.random.u64(..=blocks * self.block_size) / unit * unit
    }

    fn write_at(&mut self, file: &File, offset: u64, length: u64) -> io::Result<()> {
        let mut bytes = vec![0; length as usize];
        self.random.fill(&mut bytes);
        if let Some(start) = bytes.first_chunk_mut().filter(|_| self.random.u8(..8) == 0) {
            *start = [0xC0, 0x3B, 0x39, 0x98]; // The journal must escape its own magic number.
        }
        file.write_all_at(&bytes, offset)
    }

    fn create(&mut self) -> io::Result<()> {
        let (file, length) = (File::create(self.new_file())?, self.span(24));
        let length = pick(&mut self.random, &[40, length, length]);
        self.write_at(&file, 0, length)
    }

    fn write(&mut self) -> io::Result<()> {
        let (file, anywhere, length) = (self.open()?, self.span(100), self.span(12));
        let offset = pick(&mut self.random, &[anywhere, file.metadata()?.size()]);
        self.write_at(&file, offset, length)
    }

    /// Writes to every other block of a file, which creates many extents.
    fn write_comb(&mut self) -> io::Result<()> {
        let (file, first) = (self.open()?, self.random.u64(..20));
        let teeth = pick(&mut self.random, &[6, 12, 12, 100, (400 << 10) / self.block_size]);
        (0..teeth)
            .try_for_each(|tooth| self.write_at(&file, (first + 2 * tooth) * self.block_size, 9))
    }

    fn write_direct(&mut self) -> io::Result<()> {
        let flags = OFlags::DIRECT.bits() as i32;
        let file = File::options().write(true).custom_flags(flags).open(self.any_file()?)?;
        let (mut page, first) = (Page([0; 4096]), self.random.u64(..25));
        for index in first..first + self.random.u64(1..4) {
            self.random.fill(&mut page.0);
            file.write_all_at(&page.0, index * 4096)?;
        }
        Ok(())
    }

    fn write_mapped(&mut self) -> io::Result<()> {
        let file = self.open()?;
        let length = file.metadata()?.size() as usize;
        // Skip the step on a nearly full disk: a mapped write would get SIGBUS rather than an error.
        if length == 0 || statvfs(MOUNT_POINT)?.f_bavail * self.block_size < 200 << 10 {
            return Ok(());
        }
        let start = self.random.usize(..length);
        let end = length.min(start + self.span(12) as usize);
        // SAFETY: the mapping is new, nothing else changes the file, and the slice ends before `munmap`.
        unsafe {
            let memory = mmap(null_mut(), length, ProtFlags::WRITE, MapFlags::SHARED, file, 0)?;
            self.random
                .fill(&mut std::slice::from_raw_parts_mut(memory.cast(), length)[start..end]);
            Ok(munmap(memory, length)?)
        }
    }

    /// Writes a file opened with `O_TMPFILE`. Usually links it afterwards, and sometimes renames it over
    /// another file.
    fn create_unnamed(&mut self) -> io::Result<()> {
        let flags = OFlags::TMPFILE | OFlags::RDWR;
        let file = File::from(rustix::fs::open(self.any_directory(), flags, Mode::RWXU)?);
        for _ in 0..self.random.u8(1..3) {
            let (offset, length) = (self.span(4), self.span(12));
            self.write_at(&file, offset, length)?;
            match self.random.u8(..8) {
                0 => self.sync()?,
                1..6 => file.sync_all()?,
                _ => {}
            }
        }
        if self.random.u8(..5) == 0 {
            self.unlinked = Some(file);
            return Ok(());
        }
        let (replaced, path) = (self.any_file()?, self.new_file());
        linkat(&file, "", CWD, &path, AtFlags::EMPTY_PATH)?;
        let replaces = self.random.u8(..3) == 0;
        if replaces {
            fs::rename(&path, &replaced)?;
        }
        self.promiser.sync(if replaces { &replaced } else { &path })
    }

    fn exchange(&mut self) -> io::Result<()> {
        Ok(renameat_with(CWD, self.any_file()?, CWD, self.any_file()?, RenameFlags::EXCHANGE)?)
    }

    fn fallocate(&mut self, flags: FallocateFlags) -> io::Result<()> {
        Ok(fallocate(self.open()?, flags, self.span(40), self.span(20))?)
    }

    fn truncate(&mut self) -> io::Result<()> {
        self.open()?.set_len(self.span(60))
    }

    fn fsync(&mut self) -> io::Result<()> {
        let path = self.any_file()?;
        self.promiser.sync(&path)
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(syncfs(File::open(MOUNT_POINT)?)?)
    }

    fn unlink(&mut self) -> io::Result<()> {
        let path = self.any_file()?;
        fs::remove_file(&path)?;
        if self.files.len() > 1 {
            self.files.retain(|other| *other != path);
        }
        Ok(())
    }

    /// Unlinks a file and keeps it open, closing the file that was previously kept open.
    fn unlink_while_open(&mut self) -> io::Result<()> {
        let path = self.any_file()?;
        self.unlinked = Some(File::open(&path)?);
        fs::remove_file(path)
    }

    fn rename(&mut self) -> io::Result<()> {
        let from = self.any_file()?;
        fs::rename(from, if self.random.bool() { self.new_file() } else { self.any_file()? })
    }

    fn link(&mut self) -> io::Result<()> {
        fs::hard_link(self.any_file()?, self.new_file())
    }

    fn change_owner_and_mode(&mut self) -> io::Result<()> {
        let path = self.any_file()?;
        chown(&path, Some(self.random.u32(..100_000)), Some(self.random.u32(..100_000)))?;
        fs::set_permissions(path, Permissions::from_mode(self.random.u32(..0o10000)))
    }

    fn change_attribute(&mut self) -> io::Result<()> {
        let path = if self.random.u8(..4) == 0 { self.any_directory() } else { self.any_file()? };
        let names = ["user.a", "user.é", "trusted.b", "security.c", "system.posix_acl_access"];
        let name = pick(&mut self.random, &names);
        let mut value = vec![self.random.u8(..2); pick(&mut self.random, &[0, 9, 60, 300, 9000])];
        if name.starts_with("system") {
            let entries = [(1, 6), (2, self.random.u32(..8)), (4, 4), (16, 7), (32, 0)];
            let words = entries.into_iter().flat_map(|(tag, rights)| [tag | rights << 16, 1000]);
            value = std::iter::once(2).chain(words).flat_map(u32::to_le_bytes).collect();
        }
        let changed = match self.random.u8(..5) {
            0 => removexattr(path, name),
            _ => setxattr(path, name, &value, XattrFlags::empty()),
        };
        // Expected errors: the xattr may not exist, or its value may not fit in a block.
        Ok(changed.or_else(|error| {
            if matches!(error, Errno::NODATA | Errno::RANGE) { Ok(()) } else { Err(error) }
        })?)
    }

    fn change_flags_and_project(&mut self) -> io::Result<()> {
        const FS_IOC_FSSETXATTR: Opcode = 0x401C_5820;
        let file = self.open()?;
        let flag = pick(&mut self.random, &[IFlags::COMPRESSED, IFlags::NODUMP, IFlags::NOATIME]);
        ioctl_setflags(&file, ioctl_getflags(&file)? ^ flag)?;
        let mut stat = extended_stat(&file)?;
        stat[PROJECT] = self.random.u32(..u32::MAX);
        // SAFETY: the request reads 28 bytes.
        Ok(unsafe { ioctl(&file, Setter::<FS_IOC_FSSETXATTR, _>::new(stat)) }?)
    }

    fn make_link_or_fifo(&mut self) -> io::Result<()> {
        let path = self.any_directory().join(self.new_name());
        match self.random.u8(..3) {
            0 => Ok(mknodat(CWD, path, FileType::Fifo, Mode::RUSR, 0)?),
            _ => symlink(self.new_name(), path),
        }
    }

    fn make_directory(&mut self) -> io::Result<()> {
        let path = self.any_directory().join(self.random.u32(..).to_string());
        self.directories.push(path.clone());
        fs::create_dir(path)
    }

    fn remove_directory(&mut self) -> io::Result<()> {
        if self.directories.len() < 3 {
            return Ok(());
        }
        let path = self.directories.swap_remove(self.random.usize(2..self.directories.len()));
        self.promiser.withdraw(&path)?;
        fs::remove_dir_all(path)
    }

    fn rename_directory(&mut self) -> io::Result<()> {
        let (from, to) = (self.any_directory(), self.any_directory().join(self.new_name()));
        if from.as_os_str() != MOUNT_POINT {
            self.promiser.withdraw(&from)?;
            fs::rename(from, &to)?;
            self.directories.push(to);
        }
        Ok(())
    }

    /// Creates many files with long names, which soon give a directory an htree index and split its
    /// blocks.
    fn add_many_names(&mut self) -> io::Result<()> {
        let directory = self.any_directory();
        for _ in 0..self.random.u32(10..120) {
            File::create(directory.join(format!("many-{:0>180}", self.random.u64(..))))?;
        }
        Ok(())
    }

    fn remove_many_names(&mut self) -> io::Result<()> {
        for entry in self.any_directory().read_dir()?.collect::<io::Result<Vec<_>>>()? {
            if entry.file_name().as_encoded_bytes().starts_with(b"many-") && self.random.u8(..4) > 0
            {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    /// Allocates all but 1 MiB of the free space, so that freed blocks are soon reused.
    fn leave_little_room(&mut self) -> io::Result<()> {
        let free = statvfs(MOUNT_POINT)?.f_bavail * self.block_size;
        let ballast = File::create(self.directories[0].join("ballast"))?;
        match fallocate(ballast, FallocateFlags::KEEP_SIZE, 0, free.saturating_sub(1 << 20)) {
            Err(Errno::OPNOTSUPP) => Ok(()),
            reserved => Ok(reserved?),
        }
    }

    /// Grows the filesystem online, forcing commits meanwhile, since the resize would otherwise fit in
    /// one transaction.
    fn grow(&mut self) -> io::Result<()> {
        const EXT4_IOC_RESIZE_FS: Opcode = 0x4008_6610;
        let root = File::open(MOUNT_POINT)?;
        let blocks =
            statvfs(MOUNT_POINT)?.f_blocks + self.random.u64(4 << 20..20 << 20) / self.block_size;
        let blocks = blocks.min(DEVICE_LEN as u64 / self.block_size);
        std::thread::scope(|scope| {
            // SAFETY: the request reads one 64-bit count of blocks.
            let growth = scope
                .spawn(|| unsafe { ioctl(&root, Setter::<EXT4_IOC_RESIZE_FS, u64>::new(blocks)) });
            while !growth.is_finished() {
                root.sync_all()?;
                std::thread::sleep(Duration::from_millis(1));
            }
            Ok(growth.join().unwrap()?)
        })
    }
}
