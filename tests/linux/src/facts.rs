//! The facts on which the crate and Linux are compared: each path's metadata, runs and contents, as
//! text.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;

use ext4_extents::{ByteRunKind, FileFlag, FileKind, Filesystem, Inode, Source, Timestamp};
use rustix::fs::IFlags;

use crate::Result;

/// The flags that workloads set, as `FS_IOC_GETFLAGS` gives them.
pub const FLAGS: [(FileFlag, IFlags); 6] = [
    (FileFlag::Compressed, IFlags::COMPRESSED),
    (FileFlag::NoDump, IFlags::NODUMP),
    (FileFlag::NoAccessTime, IFlags::NOATIME),
    (FileFlag::AppendOnly, IFlags::APPEND),
    (FileFlag::Immutable, IFlags::IMMUTABLE),
    (FileFlag::TopDirectory, IFlags::TOPDIR),
];

#[derive(Default)]
pub struct Facts {
    /// Each fact's value, keyed by the path followed by the fact's name.
    values: BTreeMap<String, String>,
    excused: BTreeSet<String>,
}

/// An extent in bytes, as FIEMAP gives it.
pub struct Extent {
    pub logical: u64,
    pub physical: u64,
    pub length: u64,
    pub is_written: bool,
}

impl Facts {
    pub fn add(&mut self, path: &[u8], fact: &str, value: impl ToString) {
        self.values.insert(format!("{} {fact}", path.escape_ascii()), value.to_string());
    }

    pub fn to_lines(&self) -> Vec<String> {
        self.values.iter().map(|(key, value)| format!("{key}\t{value}")).collect()
    }

    pub fn from_lines(lines: &[String]) -> Self {
        let pairs = lines.iter().filter_map(|line| line.split_once('\t'));
        let values = pairs.map(|(key, value)| (key.into(), value.into())).collect();
        Self { values, ..Self::default() }
    }

    /// Collects the facts through the crate. Each name is found both by listing its directory and by
    /// resolving its path.
    pub fn of<S>(fs: &Filesystem<S>) -> Result<Self>
    where
        S: Source<Error = std::convert::Infallible>,
    {
        let (mut facts, mut pending) = (Self::default(), vec![b"/".to_vec()]);
        let usage = fs.usage()?;
        facts.add(b"/", "totals", format!("{} {}", usage.blocks(), usage.inodes()));
        let free = [usage.free_blocks(), usage.available_blocks(), usage.free_inodes()];
        facts.add(b"/", "free", format!("{free:?}"));
        while let Some(path) = pending.pop() {
            let inode = fs.file_no_follow(&path)?;
            facts.add_inode(&path, &inode)?;
            let attributes = fs.attributes(&inode).map(|attribute| {
                let attribute = attribute?;
                let mut value = vec![0; attribute.size()];
                fs.read_attribute(&attribute, &mut value)?;
                describe_attribute(attribute.name(), &value)
            });
            facts.add(&path, "attributes", attributes.collect::<Result<String>>()?);
            for entry in inode.entries().into_iter().flatten() {
                let entry = entry?;
                let child = [&path, entry.name(), b"/"].concat();
                match entry.name() {
                    b"." => {}
                    b".." => facts.add(&path, "parent", entry.inode()),
                    _ if path.len() > 4096 => return Err("the directories form a cycle".into()),
                    _ if entry.kind() == Some(FileKind::Directory) => pending.push(child),
                    name => pending.push([&path, name].concat()),
                }
            }
        }
        Ok(facts)
    }

    fn add_inode<S>(&mut self, path: &[u8], inode: &Inode<&S>) -> Result
    where
        S: Source<Error = std::convert::Infallible>,
    {
        let metadata = inode.metadata()?;
        let kind = match inode.kind() {
            FileKind::Regular => 0o10,
            FileKind::Directory => 0o04,
            FileKind::Symlink => 0o12,
            FileKind::Fifo => 0o01,
            other => return Err(format!("no workload makes a {other:?}").into()),
        };
        let time = |time: Timestamp| format!("{}.{}", time.seconds(), time.nanoseconds());
        self.add(path, "inode", inode.number());
        self.add(path, "mode", kind << 12 | metadata.permissions());
        self.add(path, "owner", format!("{}:{}", metadata.uid(), metadata.gid()));
        self.add(path, "links", metadata.link_count());
        self.add(path, "size", inode.size());
        self.add(path, "sectors", metadata.sector_count());
        self.add(path, "project", metadata.project_id());
        let flags = FLAGS.iter().filter(|(flag, _)| metadata.has(*flag));
        self.add(path, "flags", flags.map(|(_, bit)| bit.bits()).sum::<u32>());
        self.add(path, "btime", metadata.created().map(time).unwrap_or_default());
        self.add(path, "atime", time(metadata.accessed()));
        self.add(path, "mtime", time(metadata.modified()));
        self.add(path, "ctime", time(metadata.changed()));
        if matches!(inode.kind(), FileKind::Regular | FileKind::Symlink) {
            self.add(path, "contents", digest(inode.reader()?)?);
        }
        let mut extents = Vec::new();
        for run in inode.tree().iter().flat_map(|tree| tree.byte_runs(..)) {
            let run = run?;
            let (physical, is_written) = match run.kind() {
                ByteRunKind::Written { physical_offset } => (physical_offset, true),
                ByteRunKind::Unwritten { physical_offset } => (physical_offset, false),
                ByteRunKind::Hole => continue,
            };
            extents.push(Extent {
                logical: run.offset(),
                physical,
                length: run.length(),
                is_written,
            });
        }
        self.add(path, "runs", describe_runs(extents));
        Ok(())
    }

    /// Excludes `fact` from the comparison, for each path whose value satisfies `is_meant`.
    pub fn excuse(&mut self, fact: &str, is_meant: impl Fn(&str) -> bool) {
        let meant = self
            .values
            .iter()
            .filter(|(key, value)| key.rsplit(' ').next() == Some(fact) && is_meant(value));
        self.excused.extend(meant.map(|(key, _)| key.clone()));
    }

    /// Describes each difference from Linux's facts. Linux may omit a fact, but not a path.
    pub fn differences(&self, linux: &Self) -> Vec<String> {
        let paths = self
            .values
            .keys()
            .filter(|key| key.ends_with(" inode") && !linux.values.contains_key(*key));
        let kept = linux.values.keys().filter(|key| !self.excused.contains(*key));
        let differing = kept.filter(|key| self.values.get(*key) != linux.values.get(*key));
        let describe = |key| {
            format!("{key}: {:?}, but Linux says {:?}", self.values.get(key), linux.values.get(key))
        };
        paths.chain(differing).map(describe).collect()
    }
}

/// Formats extents as text, merging contiguous ones, since FIEMAP and the tree may split them
/// differently.
pub fn describe_runs(mut extents: Vec<Extent>) -> String {
    extents.dedup_by(|next, last| {
        let continues = (next.logical, next.physical, next.is_written)
            == (last.logical + last.length, last.physical + last.length, last.is_written);
        last.length += if continues { next.length } else { 0 };
        continues
    });
    let describe = |&Extent { logical, physical, length, is_written }: &Extent| {
        let [logical, physical, length] = [logical, physical, length].map(|bytes| bytes / 1024);
        format!("{logical}K+{length}K@{physical}K{} ", if is_written { "" } else { "u" })
    };
    extents.iter().map(describe).collect()
}

pub fn describe_attribute(name: &[u8], value: &[u8]) -> Result<String> {
    Ok(format!("{}={:x} ", name.escape_ascii(), digest(value)?))
}

pub fn digest(mut contents: impl Read) -> Result<u64> {
    let (mut bytes, mut hasher) = (Vec::new(), DefaultHasher::new());
    contents.read_to_end(&mut bytes)?;
    hasher.write(&bytes);
    Ok(hasher.finish())
}
