//! Applies file operations to a naive model, and generates the fast-commit records that Linux would
//! write for them.
//!
//! Only [`read_files`] and [`Session::new`] use the crate, to learn what a filesystem holds.

use std::collections::BTreeMap;
use std::fmt::Debug;

use ext4_extents::{FileKind, Filesystem, Source};

use super::crc::crc32c;
use super::image::Image;
use super::journal::{Blocks, Journal, Layout, attach};
use super::{LOGICAL_END, Random, Span, State, joined, put, within};

/// A fast-commit record: its `fc_tag` and its value.
pub type Record = (u16, Vec<u8>);

pub const ADD_RANGE: u16 = 1;
pub const DELETE_RANGE: u16 = 2;
pub const CREATE: u16 = 3;
pub const LINK: u16 = 4;
pub const UNLINK: u16 = 5;
pub const INODE: u16 = 6;

/// The model of one file. A directory has only a link count and names, since fast commits do not record
/// its blocks.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct File {
    pub links: u16,
    pub size: u64,
    pub extents: Vec<Span>,
    pub names: BTreeMap<Vec<u8>, u32>,
}

/// Files by inode number: the unencrypted directories, and the unencrypted regular files that have a
/// block map.
pub type Files = BTreeMap<u32, File>;

pub fn read_files<S: Source<Error: Debug>>(fs: &Filesystem<S>) -> Files {
    let mut files = Files::new();
    for inode in fs.inodes().map(Result::unwrap) {
        let links = inode.metadata().unwrap().link_count();
        let mut file = File { links, ..File::default() };
        match (inode.kind(), inode.tree()) {
            _ if inode.is_encrypted() || links == 0 => continue,
            (FileKind::Directory, _) => {
                for entry in inode.entries().unwrap().map(Result::unwrap) {
                    assert_eq!(file.names.insert(entry.name().into(), entry.inode()), None);
                }
            }
            (FileKind::Regular, Ok(tree)) if inode.number() > 10 => {
                file.size = inode.size();
                file.extents = joined(tree.extents().map(|extent| extent.unwrap().into()));
            }
            _ => continue,
        }
        files.insert(inode.number(), file);
    }
    files
}

pub fn record(tag: u16, words: &[u32], rest: &[u8]) -> Record {
    (tag, words.iter().flat_map(|word| word.to_le_bytes()).chain(rest.iter().copied()).collect())
}

#[derive(Clone)]
pub struct Session {
    pub files: Files,
    pub records: Vec<Record>,
    /// The first 128 bytes of each file's inode.
    inodes: BTreeMap<u32, Vec<u8>>,
    free_inodes: Vec<u32>,
    /// The first block of each free cluster that the model may allocate. The lower half of the free
    /// clusters is left for the replay to allocate.
    free_blocks: Vec<u64>,
    block_size: u64,
    cluster_len: u64,
}

impl Session {
    pub fn new(image: &Image) -> Self {
        let fs = Filesystem::open(&image.bytes[..]).unwrap();
        let files = read_files(&fs);
        let inode = |&number: &u32| (number, image.bytes[image.inode(number)][..128].to_vec());
        let cluster_len = (1024 << image.bytes[1024 + 0x1C]) / image.block_size as u64;
        let free =
            |group| fs.block_bitmap(group).unwrap().free_ranges().flatten().collect::<Vec<_>>();
        let mut free_blocks: Vec<_> =
            (0..fs.group_count()).flat_map(free).step_by(cluster_len as usize).collect();
        Self {
            inodes: files.keys().map(inode).collect(),
            files,
            records: Vec::new(),
            free_inodes: (11..=fs.inode_count())
                .filter(|&number| fs.inode(number).is_err())
                .collect(),
            free_blocks: free_blocks.split_off(free_blocks.len() / 2),
            block_size: image.block_size as u64,
            cluster_len,
        }
    }

    fn file(&mut self, number: u32) -> &mut File {
        self.files.get_mut(&number).unwrap()
    }

    fn log_inode(&mut self, number: u32) {
        let (file, bytes) = (&self.files[&number], self.inodes.get_mut(&number).unwrap());
        let size = if file.names.is_empty() { file.size } else { self.block_size };
        put::<4>(bytes, 0x04, size);
        put::<4>(bytes, 0x6C, size >> 32);
        put::<2>(bytes, 0x1A, file.links.into());
        // Fill `i_block` with garbage: in a real record, it may point to nodes that never reached the
        // disk.
        bytes[0x28..0x64].fill(0xEE);
        self.records.push(record(INODE, &[number], bytes));
    }

    /// Creates a file or a directory in the `nth` free inode. Returns `None` if no inode is free.
    pub fn create(
        &mut self,
        parent: u32,
        name: &[u8],
        is_directory: bool,
        nth: usize,
    ) -> Option<u32> {
        let number = self.free_inodes.remove(nth.checked_rem(self.free_inodes.len())?);
        let (mut bytes, mut file) = (vec![0; 128], File { links: 1, ..File::default() });
        put::<2>(&mut bytes, 0, if is_directory { 0o40755 } else { 0o100644 });
        put::<4>(&mut bytes, 0x20, 0x8_0000);
        put::<4>(&mut bytes, 0x64, 77 + self.records.len() as u64);
        if is_directory {
            file.names = BTreeMap::from([(b".".into(), number), (b"..".into(), parent)]);
            file.links = 2;
            self.file(parent).links += 1;
        }
        self.inodes.insert(number, bytes);
        self.files.insert(number, file);
        self.file(parent).names.insert(name.into(), number);
        self.log_inode(number);
        self.records.push(record(CREATE, &[parent, number], name));
        Some(number)
    }

    /// Makes a file with `O_TMPFILE`, writes a cluster, and links it. Linux records the ranges and the
    /// inode at an `fsync`, which may come before the link, and again at the one after it.
    pub fn create_unnamed(
        &mut self,
        parent: u32,
        name: &[u8],
        is_synced: bool,
        nth: usize,
    ) -> Option<u32> {
        let number = self.create(parent, name, false, nth)?;
        self.records.truncate(self.records.len() - 2);
        self.file(number).links = 0;
        if is_synced {
            self.write(number, 0, State::Written);
            self.log_inode(number);
        }
        self.link(parent, name, number);
        self.write(number, 1, State::Written);
        self.log_inode(number);
        Some(number)
    }

    pub fn link(&mut self, parent: u32, name: &[u8], number: u32) {
        self.file(parent).names.insert(name.into(), number);
        self.file(number).links += 1;
        self.records.push(record(LINK, &[parent, number], name));
    }

    /// Removes `name` from `parent`. If `name` is a directory, it must be empty.
    pub fn unlink(&mut self, parent: u32, name: &[u8]) {
        let number = self.file(parent).names.remove(name).unwrap();
        let is_directory = !self.file(number).names.is_empty();
        self.file(parent).links -= u16::from(is_directory);
        self.file(number).links -= 1;
        if is_directory || self.file(number).links == 0 {
            self.files.remove(&number);
            self.free_inodes.insert(0, number);
        }
        self.records.push(record(UNLINK, &[parent, number], name));
    }

    /// Maps `span`, an extent or a hole, into file `number`, replacing what was in that range.
    pub fn assign(&mut self, number: u32, span: Span) {
        let old = &self.files[&number].extents;
        let new = Vec::from_iter((span.state != State::Hole).then_some(span));
        let parts = [within(old, 0, span.logical), new, within(old, span.end(), LOGICAL_END)];
        self.file(number).extents = joined(parts.concat());
        let (logical, length) = (span.logical as u32, span.length as u32);
        let extent = |stored_length: u32, physical: u64| {
            let words =
                [number, logical, stored_length | ((physical >> 32) as u32) << 16, physical as u32];
            record(ADD_RANGE, &words, &[])
        };
        self.records.push(match span.state {
            State::Hole => record(DELETE_RANGE, &[number, logical, length], &[]),
            State::Written(physical) => extent(length, physical),
            State::Unwritten(physical) => extent(length + 32768, physical),
        });
    }

    /// Allocates a free cluster, if any is left, as logical cluster `cluster` of file `number`.
    pub fn write(&mut self, number: u32, cluster: u64, state: fn(u64) -> State) {
        let (logical, length) = (cluster * self.cluster_len, self.cluster_len);
        if let Some(physical) = self.free_blocks.pop() {
            self.assign(number, Span { logical, length, state: state(physical) });
        }
    }

    pub fn truncate(&mut self, number: u32, blocks: u64) {
        self.assign(number, Span::hole(blocks, LOGICAL_END - 1));
        self.file(number).size = blocks * self.block_size;
        self.log_inode(number);
    }

    /// Makes one random change. Large directories and files are more likely to be picked.
    pub fn step(&mut self, random: &mut Random) {
        let mut pick = |is_directory: bool| {
            let fitting =
                self.files.iter().filter(|(_, file)| file.names.is_empty() != is_directory);
            let weight = |file: &File| 1 + (file.names.len() + file.extents.len()).min(400) / 20;
            let numbers: Vec<_> =
                fitting.flat_map(|(&number, file)| vec![number; weight(file)]).collect();
            (!numbers.is_empty()).then(|| random.pick(&numbers))
        };
        let (directory, file) = (pick(true).unwrap(), pick(false));
        let name = format!("+{:x<width$}", self.records.len(), width = random.pick(&[1, 20, 250]));
        let (name, nth) = (name.as_bytes(), random.pick(&[0, 0, 9, 70]));
        let Some(file) = file else {
            self.create(directory, name, false, nth);
            return;
        };
        let extents = &self.files[&file].extents;
        let extent = extents.get(random.below(extents.len() as u64 + 1) as usize).copied();
        let near =
            extent.map_or(0, |extent| extent.logical.min(LOGICAL_END - 999)) + random.below(4);
        match random.below(12) {
            0 | 1 => _ = self.create(directory, name, random.below(3) == 0, nth),
            2 => _ = self.create_unnamed(directory, name, random.below(2) == 0, nth),
            3 | 4 => self.link(directory, name, file),
            5 | 6 => {
                let is_removable =
                    |number| self.files.get(number).is_some_and(|it| it.names.len() <= 2);
                let names = self.files[&directory].names.iter();
                let names: Vec<_> = names
                    .filter(|(name, number)| name[0] != b'.' && is_removable(number))
                    .collect();
                if !names.is_empty() {
                    self.unlink(directory, &random.pick(&names).0.clone());
                }
            }
            7 | 8 => {
                let state = random.pick(&[State::Written as fn(_) -> _, State::Unwritten]);
                let (first, count) = (near / self.cluster_len, random.pick(&[1, 1, 3, 12]));
                (0..count).for_each(|tooth| self.write(file, first + 2 * tooth, state));
            }
            9 => self.assign(file, Span::hole(near, near + random.pick(&[1, 5, 400]))),
            10 if random.below(4) == 0 => self.truncate(file, near),
            _ => {
                // Write into an unwritten extent, which converts its first block.
                if let Some(Span { logical, state: State::Unwritten(physical), .. }) = extent {
                    self.assign(file, Span::written(logical, physical, 1));
                }
            }
        }
    }

    /// Returns the blocks of `image` with `needs_recovery` set, and an external journal that holds this
    /// session's records as fast commits.
    pub fn crash(&self, image: &Image) -> (Blocks, Journal) {
        let (mut image, block_size) = (image.clone(), image.block_size);
        image.edit_superblock(|superblock| attach(superblock, true));
        let blocks = (0..).zip(image.bytes.chunks(block_size));
        let commits = group(&self.records, block_size);
        let fast_commit_blocks = commits.len() as u64 + 2;
        let mut journal =
            Journal::new(Layout { block_size, fast_commit_blocks, ..Layout::plain(3) });
        journal.write_fast_commits(&commits);
        (blocks.map(|(block, bytes)| (block, bytes.to_vec())).collect(), journal)
    }
}

/// Groups records into fast commits of one block each.
pub fn group(records: &[Record], block_size: usize) -> Vec<Vec<Record>> {
    let (mut commits, mut room) = (Vec::<Vec<Record>>::new(), 0);
    for record in records {
        if room < 4 + record.1.len() {
            commits.push(Vec::new());
            room = block_size - 24;
        }
        room -= 4 + record.1.len();
        commits.last_mut().unwrap().push(record.clone());
    }
    commits
}

/// Encodes each of `commits` as one block of transaction `sequence`, adding the head and tail records.
pub fn encode(commits: &[Vec<Record>], sequence: u32, block_size: usize) -> Vec<Vec<u8>> {
    let header = |tag: u16, length: usize| [tag.to_le_bytes(), (length as u16).to_le_bytes()];
    let (head, mut blocks) = (record(9, &[0, sequence], &[]), Vec::new());
    for records in commits {
        let mut block = Vec::new();
        for (tag, value) in blocks.is_empty().then_some(&head).into_iter().chain(records) {
            block.extend(header(*tag, value.len()).as_flattened().iter().chain(value));
        }
        let room = block_size.saturating_sub(block.len() + 4);
        block.extend(header(8, room).as_flattened().iter().chain(&sequence.to_le_bytes()));
        block.extend(crc32c(0, &block).to_le_bytes());
        block.resize(block_size, 0);
        blocks.push(block);
    }
    blocks
}
