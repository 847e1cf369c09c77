//! Loads the images in `tests/fixtures`, and their "answers": the expected results, recorded from Linux
//! and e2fsprogs.

use std::collections::BTreeMap;
use std::io::Read;

use ext4_extents::{Filesystem, Source};

use super::{contents, crc32, parse_run};
use crate::model::agreement::spans;
use crate::model::attributes::Named;
use crate::model::image::Image;
use crate::model::sources::Sparse;
use crate::model::{Span, State, get, joined, put, with_holes};

const CHUNK: u64 = 4096;

pub struct Fixture {
    length: u64,
    chunks: BTreeMap<u64, Vec<u8>>,
    pub paths: BTreeMap<Vec<u8>, u32>,
    pub files: BTreeMap<u32, Answer>,
    pub in_use: Vec<u32>,
    /// The inode that owns each block, according to `debugfs icheck`.
    pub owners: BTreeMap<u64, u32>,
}

#[derive(Default)]
pub struct Answer {
    /// The file type, as the first letter of `ls -l`.
    pub kind: char,
    pub size: u64,
    pub extents: Vec<Span>,
    /// The blocks of the file's extent nodes or indirect blocks, each before its children.
    pub nodes: Vec<u64>,
    /// The file's data ranges, according to `SEEK_DATA` and `SEEK_HOLE`.
    pub data: Option<Vec<(u64, u64)>>,
    pub crc32: Option<u32>,
    /// What `stat -c "%a %u %g %h %Hr %Lr %.9X %.9Y %.9Z %.9W"` prints.
    pub stat: Option<String>,
    /// `st_blocks`, and the letters of `lsattr`.
    pub statx: Option<(u64, String)>,
    pub attributes: Vec<Named>,
}

fn unzip(name: &str) -> Vec<u8> {
    // Search upwards, because the package in `tests/object-store` loads the fixtures too.
    let ancestors = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    let fixtures =
        ancestors.map(|above| above.join("tests/fixtures")).find(|fixtures| fixtures.is_dir());
    let file = std::fs::File::open(fixtures.unwrap().join(format!("{name}.gz"))).unwrap();
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    bytes
}

fn unescape(text: &str) -> Vec<u8> {
    let mut parts = text.split('%');
    let plain = parts.next().unwrap().bytes();
    plain
        .chain(parts.flat_map(|part| {
            [u8::from_str_radix(&part[..2], 16).unwrap()].into_iter().chain(part[2..].bytes())
        }))
        .collect()
}

impl Fixture {
    pub fn load(name: &str) -> Self {
        let mut fixture = Self::without_answers(name);
        fixture.parse_answers(&String::from_utf8(unzip(&format!("{name}.answers"))).unwrap());
        fixture
    }

    pub fn without_answers(name: &str) -> Self {
        let packed = unzip(&format!("{name}.chunks"));
        let (mut chunks, mut rest) = (BTreeMap::new(), &packed[8..]);
        while !rest.is_empty() {
            let (bytes, later) = rest[12..].split_at(get::<4>(rest, 8) as usize);
            chunks.extend(
                (get::<8>(rest, 0) / CHUNK..).zip(bytes.chunks(CHUNK as usize).map(<[u8]>::to_vec)),
            );
            rest = later;
        }
        Self {
            length: get::<8>(&packed, 0),
            chunks,
            paths: BTreeMap::new(),
            files: BTreeMap::new(),
            in_use: Vec::new(),
            owners: BTreeMap::new(),
        }
    }

    fn parse_answers(&mut self, text: &str) {
        let mut inode = 0;
        for line in text.lines() {
            let words: Vec<_> = line.split(' ').skip(1).collect();
            let numbers = || words.iter().map(|word| word.parse::<u64>().unwrap());
            let pairs = || {
                words
                    .iter()
                    .map(|word| word.split_once(':').unwrap())
                    .map(|(a, b)| (a.parse::<u64>().unwrap(), b.parse::<u64>().unwrap()))
            };
            let file = self.files.get_mut(&inode);
            match line.split(' ').next().unwrap() {
                "path" => drop(self.paths.insert(unescape(words[0]), words[1].parse().unwrap())),
                "inode" => {
                    inode = words[0].parse().unwrap();
                    self.files.insert(
                        inode,
                        Answer {
                            kind: words[1].parse().unwrap(),
                            size: words[2].parse().unwrap(),
                            ..Answer::default()
                        },
                    );
                }
                "runs" => {
                    file.unwrap().extents = words
                        .iter()
                        .map(|word| parse_run(&word.split(':').collect::<Vec<_>>()))
                        .collect()
                }
                "nodes" => file.unwrap().nodes = numbers().collect(),
                "data" => file.unwrap().data = Some(pairs().collect()),
                "crc32" => file.unwrap().crc32 = Some(words[0].parse().unwrap()),
                "stat" => file.unwrap().stat = Some(words.join(" ")),
                "statx" | "attribute" => {
                    let file = self.files.get_mut(&words[0].parse().unwrap()).unwrap();
                    match line.starts_with("statx") {
                        true => file.statx = Some((words[1].parse().unwrap(), words[2].into())),
                        false => file.attributes.push((unescape(words[1]), unescape(words[2]))),
                    }
                }
                "in-use" => self.in_use = numbers().map(|number| number as u32).collect(),
                "icheck" => {
                    self.owners = pairs().map(|(block, inode)| (block, inode as u32)).collect()
                }
                other => panic!("unknown answer {other}"),
            }
        }
    }

    /// Returns the image as a sparse source, which also works for an image too large for memory.
    pub fn sparse(&self) -> Sparse<'_> {
        Sparse { chunks: &self.chunks, chunk_size: CHUNK }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.length as usize];
        for (index, chunk) in &self.chunks {
            bytes[(index * CHUNK) as usize..][..chunk.len()].copy_from_slice(chunk);
        }
        bytes
    }

    pub fn image(&self) -> Image {
        Image::new(self.bytes())
    }

    pub fn number(&self, path: &str) -> u32 {
        self.paths[path.as_bytes()]
    }

    pub fn file(&self, path: &str) -> &Answer {
        &self.files[&self.number(path)]
    }

    /// Asserts that each file's size, block map and contents match the recorded answers. Skips the
    /// inodes in `except`.
    pub fn assert_files<S: Source<Error: std::fmt::Debug>>(
        &self,
        fs: &Filesystem<S>,
        except: &[u32],
    ) {
        for (&number, answer) in self.files.iter().filter(|(number, _)| !except.contains(number)) {
            let inode = fs.inode(number).unwrap();
            assert_eq!(inode.size(), answer.size, "inode {number}");
            if inode.storage().has_tree() && answer.kind != 'l' {
                let end = answer.size.div_ceil(fs.geometry().block_size().into());
                assert_eq!(
                    joined(spans(inode.runs().unwrap())),
                    joined(with_holes(&answer.extents, end)),
                    "inode {number}"
                );
            } else {
                assert_eq!(answer.extents, [], "inode {number}");
            }
            // Skip the contents of the few large sparse files, which would take most of the suite's
            // time.
            if let Some(expected) = answer.crc32.filter(|_| answer.size < 8 << 20) {
                assert_eq!(crc32(&contents(&inode).unwrap()), expected, "inode {number}");
            }
        }
    }
}

/// Returns the fixture's image with the root directory's entries replaced. Each of `entries` is a new
/// name, and the fixture's path for the inode that it points to.
pub fn with_root_entries(fixture: &Fixture, entries: &[(&str, &str)]) -> Image {
    let mut image = fixture.image();
    let State::Written(block) = fixture.file("/").extents[0].state else { panic!() };
    image.edit_directory(2, block, |block| {
        for (index, (name, path)) in entries.iter().enumerate() {
            let entry = &mut block[24 + 32 * index..];
            let length = if index + 1 < entries.len() { 32 } else { entry.len() - 12 };
            put::<4>(entry, 0, fixture.number(path).into());
            put::<2>(entry, 4, length as u64);
            entry[6] = name.len() as u8;
            entry[8..][..name.len()].copy_from_slice(name.as_bytes());
        }
    });
    image
}
