//! Looking up a name: through the htree index, despite a corrupt index, and under `casefold`.

use ext4_extents::{Error, FileKind, Filesystem, RequestError, Unsupported};

use crate::model::image::Image;
use crate::model::sources::Watched;
use crate::model::{Random, State, get, put};
use crate::support::examples::Scratch;
use crate::support::fixture::Fixture;

/// The offset of the `dx_entry` array in an htree root. `NODE_SLOTS` is the same for interior nodes.
const ROOT_SLOTS: usize = 32;
const NODE_SLOTS: usize = 8;

/// An htree directory in an image that can be edited.
#[derive(Clone)]
struct Directory {
    image: Image,
    number: u32,
    blocks: Vec<u64>,
    names: Vec<(Vec<u8>, u32)>,
}

impl Directory {
    fn load(fixture: &str, path: &str) -> Self {
        let (fixture, prefix) = (Fixture::load(fixture), format!("{path}/"));
        let blocks = fixture.file(path).extents.iter().flat_map(|extent| match extent.state {
            State::Written(first) => first..first + extent.length,
            _ => panic!("a directory has no holes"),
        });
        let names = fixture.paths.iter().filter_map(|(path, &number)| {
            Some((path.strip_prefix(prefix.as_bytes())?.to_vec(), number))
        });
        let (blocks, names) = (blocks.collect(), names.collect());
        Self { image: fixture.image(), number: fixture.number(path), blocks, names }
    }

    fn block(&self, logical: u64) -> &[u8] {
        &self.image.bytes[self.image.block(self.blocks[logical as usize])]
    }

    fn edit(&mut self, logical: u64, edit: impl FnOnce(&mut [u8])) {
        self.image.edit_directory(self.number, self.blocks[logical as usize], edit);
    }

    /// Returns the logical block of each htree node, and the offset of its `dx_entry` array.
    fn nodes(&self) -> Vec<(u64, usize)> {
        let root = self.block(0);
        let children = if root[30] == 0 { 0 } else { get::<2>(root, ROOT_SLOTS + 2) as usize };
        let inner =
            (0..children).map(|slot| (get::<4>(root, ROOT_SLOTS + 8 * slot + 4), NODE_SLOTS));
        [(0, ROOT_SLOTS)].into_iter().chain(inner).collect()
    }

    /// Looks up every `step`-th name, and returns the most directory blocks that any one lookup read.
    fn find_names(&self, step: usize) -> usize {
        let reads = self.names.iter().step_by(step).map(|(name, number)| {
            let (found, reads) = self.search(name);
            assert_eq!(found, Ok(*number), "{}", name.escape_ascii());
            reads
        });
        reads.max().unwrap()
    }

    fn search(&self, name: &[u8]) -> (Result<u32, Error>, usize) {
        let fs = Filesystem::open(Watched::new(&self.image.bytes[..])).unwrap();
        let found = fs.child(&fs.inode(self.number).unwrap(), name).map(|inode| inode.number());
        let reads = fs.source().take_reads().into_iter();
        let reads = reads.filter(|(offset, _)| self.blocks.contains(&(offset / 1024)));
        (found.map_err(|error| error.map_source(|_| unreachable!())), reads.count())
    }

    fn check_passes(&self) -> bool {
        let ran = Scratch::holding(&self.image.bytes).run("check", &[]);
        assert!(ran.status == 0 || ran.out.contains(&format!("inode {}:", self.number)), "{ran:?}");
        ran.status == 0
    }
}

fn is_not_found(result: &Result<u32, Error>) -> bool {
    matches!(result, Err(Error::Request(RequestError::NotFound { .. })))
}

#[test]
fn lookup_reads_one_block_per_htree_level_with_every_hash() {
    let one_level = ["hashes", "hashes-unsigned"]
        .into_iter()
        .flat_map(|fixture| ["/legacy", "/half_md4", "/tea"].map(|path| (fixture, path, 2)));
    for (fixture, path, blocks) in
        one_level.chain([("1k", "/crowd", 3), ("converted", "/crowd", 3)])
    {
        let directory = Directory::load(fixture, path);
        assert_eq!(directory.find_names(1), blocks, "{fixture} {path}");
        for number in 0..100 {
            let (found, reads) = directory.search(format!("absent-{number}").as_bytes());
            assert!(is_not_found(&found) && reads <= 3 * blocks, "{found:?} in {reads} reads");
        }
        assert_eq!(directory.search(b"..").0, Ok(2));
        assert!(is_not_found(&directory.search(b"").0));
    }
}

#[test]
fn three_level_htree_is_followed_only_with_large_dir() {
    let mut directory = Directory::load("1k", "/crowd");
    // Turn the last leaf of the first interior node into a new level between the root and its children.
    let (inner, root) = (directory.nodes()[1].0, directory.block(0).to_vec());
    let count = get::<2>(directory.block(inner), NODE_SLOTS + 2);
    let middle = get::<4>(directory.block(inner), NODE_SLOTS + 8 * count as usize - 4);
    let lost = directory.block(middle).to_vec();
    directory.names.retain(|(name, _)| !lost.windows(name.len()).any(|stored| stored == name));
    let header = directory.block(inner)[..NODE_SLOTS + 2].to_vec();
    directory.edit(inner, |node| put::<2>(node, NODE_SLOTS + 2, count - 1));
    directory.edit(middle, |node| {
        node[..NODE_SLOTS + 2].copy_from_slice(&header);
        node[NODE_SLOTS + 2..][..200].copy_from_slice(&root[ROOT_SLOTS + 2..][..200]);
    });
    directory.edit(0, |root| {
        root[30] = 2;
        put::<2>(root, ROOT_SLOTS + 2, 1);
        put::<4>(root, ROOT_SLOTS + 4, middle);
    });
    assert!(directory.find_names(50) > 20 && !directory.check_passes(), "Linux refuses this depth");
    directory.image.edit_superblock(|superblock| superblock[0x61] |= 0x40);
    assert_eq!(directory.find_names(1), 4);
    assert!(directory.check_passes());
}

#[test]
fn hash_collision_is_followed_into_the_next_block() {
    // Set the low bit of every hash in the index, which means that names with that hash begin in the
    // previous block.
    let mut directory = Directory::load("1k", "/crowd");
    for (logical, start) in directory.nodes() {
        directory.edit(logical, |node| {
            (1..get::<2>(node, start + 2) as usize).for_each(|slot| node[start + 8 * slot] |= 1);
        });
    }
    assert_eq!(directory.find_names(1), 2 * 3);
    assert!(directory.check_passes());
}

#[test]
fn corrupt_htree_index_hides_no_name_and_fails_the_check() {
    type Edit = fn(&mut [u8]);
    let edits: [(&str, Edit); 13] = [
        ("another hash", |root| root[28] = 2),
        ("an unknown hash", |root| root[28] = 9),
        ("info_length", |root| root[29] = 12),
        ("a level too many", |root| root[30] = 1),
        ("flags", |root| root[31] = 1),
        ("limit", |root| root[32] -= 1),
        ("no slots", |root| put::<2>(root, 34, 0)),
        ("a slot too few", |root| root[34] -= 1),
        ("a child that is the root", |root| put::<4>(root, 44, 0)),
        ("a child twice", |root| root.copy_within(44..48, 52)),
        ("keys out of order", |root| put::<4>(root, 40, 0xFFFF_FFF0)),
        ("a key too low", |root| put::<4>(root, 40, 2)),
        ("a key too high", |root| put::<4>(root, 40, get::<4>(root, 48) - 2)),
    ];
    for valid in ["hashes", "hashes-unsigned"].map(|name| Directory::load(name, "/half_md4")) {
        assert!(valid.check_passes());
        for (what, edit) in edits {
            println!("{what}");
            let mut directory = valid.clone();
            directory.edit(0, edit);
            directory.find_names(1);
            assert!(is_not_found(&directory.search(b"absent").0) && !directory.check_passes());
        }
        let mut reseeded = valid.clone();
        reseeded.image.edit_superblock(|superblock| superblock[0xEC] ^= 1);
        reseeded.find_names(1);
        assert!(!reseeded.check_passes());
    }
}

#[test]
fn bad_htree_checksum_hides_no_name_and_fails_the_check() {
    let valid = Directory::load("1k", "/crowd");
    for (logical, start) in valid.nodes() {
        let mut directory = valid.clone();
        let key = directory.image.block(directory.blocks[logical as usize]).start + start + 9;
        directory.image.bytes[key] ^= 1;
        directory.find_names(50);
        assert!((0..8).all(|number| is_not_found(&directory.search(&[b'a' + number]).0)));
        assert!(!directory.check_passes());
    }
}

#[test]
fn changing_a_random_byte_of_an_htree_root_hides_no_name() {
    let mut random = Random(1);
    for valid in ["hashes", "hashes-unsigned"].map(|name| Directory::load(name, "/tea")) {
        let end = ROOT_SLOTS as u64 + 8 * get::<2>(valid.block(0), ROOT_SLOTS + 2);
        for round in 0..150 {
            let (at, byte) = (24 + random.below(end - 24) as usize, random.below(256) as u8);
            let mut directory = valid.clone();
            if round % 4 == 0 {
                let start = directory.image.block(directory.blocks[0]).start;
                directory.image.bytes[start + at] = byte;
            } else {
                directory.edit(0, |root| root[at] = byte);
            }
            println!("byte {at} is {byte}");
            directory.find_names(5);
        }
    }
}

#[test]
fn names_match_in_any_case_under_casefold() {
    let large = Directory::load("casefold", "/large");
    for (name, number) in &large.names {
        assert_eq!(large.search(&name.to_ascii_uppercase()).0, Ok(*number));
        let (found, reads) = large.search(String::from_utf8_lossy(name).to_lowercase().as_bytes());
        if name.is_ascii() || cfg!(feature = "unicode") {
            assert_eq!((found, reads), (Ok(*number), 2));
        } else {
            assert!(found.unwrap_err().to_string().contains("the feature `unicode`"));
        }
    }
    large.find_names(1);
    assert!(large.check_passes());

    // The root directory does not have the casefold flag.
    let fs = Filesystem::open(&large.image.bytes).unwrap();
    for path in ["/FILE", "/été", "/small/absent"] {
        assert!(matches!(fs.file(path), Err(Error::Request(RequestError::NotFound { .. }))));
    }
}

/// The names are hashed before the directory gets the casefold flag, so a name with a capital letter is
/// in the wrong htree leaf.
#[test]
#[ignore = "needs e2fsprogs"]
fn casefold_htree_miss_falls_back_to_a_linear_search_unless_forbidden() {
    let names = (0..400).map(|number| format!("file-{number}")).chain(["Makefile".into()]);
    let script: String = names.map(|name| format!("write /dev/null {name}\n")).collect();
    let options = "-O casefold -N 500 -E hash_seed=5eed0000-0000-4000-8000-000000000001";
    let scratch =
        crate::support::e2fsprogs::made_with(options, "4M", &format!("mkdir d\ncd d\n{script}"));
    crate::support::e2fsprogs::e2fsprogs(&scratch.0, "e2fsck -fyD image", 1);
    crate::support::e2fsprogs::debugfs(&scratch.0, "-wf", "sif d flags 0x40081000\n");
    let mut image = Image::new(std::fs::read(scratch.0.join("image")).unwrap());
    for (flags, is_found) in [(0, true), (2, false)] {
        image.edit_superblock(|superblock| superblock[0x27E] = flags);
        let fs = Filesystem::open(&image.bytes).unwrap();
        for path in ["/d/Makefile", "/d/MAKEFILE"] {
            assert_eq!(
                fs.file(path).map(drop).map_err(|it| it.errno()),
                if is_found { Ok(()) } else { Err(2) }
            );
        }
        assert!(fs.file("/d/FILE-7").is_ok());
    }
}

#[test]
fn names_are_not_casefolded_under_an_unknown_encoding() {
    let mut large = Directory::load("casefold", "/large");
    large.image.edit_superblock(|superblock| superblock[0x27C] = 2);
    large.find_names(7);
    let (name, _) = large.names.iter().find(|(name, _)| name.is_ascii()).unwrap();
    let swapped =
        Vec::from_iter(name.iter().map(|&it| it ^ (u8::from(it.is_ascii_alphabetic()) * 0x20)));
    assert!(matches!(
        large.search(&swapped).0,
        Err(Error::Unsupported(Unsupported::Encoding { .. }))
    ));
}

/// Returns whether a lookup of `sought` succeeds in a casefolded directory that holds `stored` and some
/// ASCII names. Returns `None` if the crate reports the comparison as unsupported.
fn finds(stored: &[u8], sought: &[u8], is_strict: bool) -> Option<bool> {
    let mut small = Directory::load("casefold", "/small");
    small.image.edit_superblock(|superblock| superblock[0x27E] = is_strict.into());
    small.edit(0, |block| {
        put::<2>(block, 24 + 4, 1024 - 12 - 24);
        block[24 + 6] = stored.len() as u8;
        block[24 + 8..][..stored.len()].copy_from_slice(stored);
    });
    match small.search(sought).0 {
        Ok(_) => Some(true),
        Err(Error::Request(RequestError::NotFound { .. } | RequestError::NameTooLong { .. })) => {
            Some(false)
        }
        Err(Error::Unsupported(Unsupported::Casefold { .. })) => None,
        Err(error) => panic!("{error}"),
    }
}

/// The expected results come from Linux 6.12.
#[test]
fn casefolding_matches_linux_or_is_reported_as_unsupported() {
    let need_no_tables: [(&[u8], &[u8], bool); 10] = [
        ("Straße".as_bytes(), b"STRASSE", true),
        (b"kelvin", "\u{212A}elvin".as_bytes(), true),
        ("soft\u{AD}ware".as_bytes(), b"Software", true),
        (b"file", "ﬁ\u{200D}le".as_bytes(), true),
        ("é".as_bytes(), b"e", false),
        (b"i", "ı".as_bytes(), false),
        (b"xii", "Ⅻ".as_bytes(), false),
        (b"caf\xE9", b"caf\xE9", true),
        (b"caf\xE9", b"CAF\xE9", false),
        (b"copy\xA9", b"COPY\xA9", true),
    ];
    for (stored, sought, expected) in need_no_tables {
        assert_eq!(finds(stored, sought, false), Some(expected), "{}", sought.escape_ascii());
    }
    for (stored, sought, expected) in [
        ("Été", "e\u{301}TÉ", true),
        ("οδυσσευς", "ΟΔΥΣΣΕΥΣ", true),
        ("ᾈ", "α\u{313}ι", true),
        ("한", "\u{1112}\u{1161}\u{11AB}", true),
        ("\u{13A0}", "\u{AB70}", true),
        ("a\u{301}\u{323}", "a\u{323}\u{301}", true),
        ("a\u{301}\u{200D}\u{323}", "a\u{323}\u{301}", false),
        ("é", "è", false),
        // Linux's tables predate these: Unicode 14 added the case pair, and Unicode 13 the mark U+1ABF.
        ("\u{2C2F}", "\u{2C5F}", false),
        ("a\u{301}\u{1ABF}", "a\u{1ABF}\u{301}", false),
    ] {
        let expected = cfg!(feature = "unicode").then_some(expected);
        assert_eq!(finds(stored.as_bytes(), sought.as_bytes(), false), expected, "{sought}");
    }
    assert_eq!(finds(b"caf\xE9", b"caf\xE9", true), Some(false), "under a strict encoding");
    assert_eq!(finds(b"a", format!("a{}", "\u{AD}".repeat(128)).as_bytes(), false), Some(false));
}

#[test]
fn random_casefolded_name_is_found_verbatim_and_never_reported_absent_in_uppercase() {
    let alphabet: Vec<_> = "aZ.ßſéŉǆςΐжẞﬃⅻ한\u{301}\u{323}\u{200D}\u{10428}".chars().collect();
    let random = &mut Random(19);
    for _ in 0..100 {
        let name: String = (0..1 + random.below(12)).map(|_| random.pick(&alphabet)).collect();
        let mut name = format!("x{name}").into_bytes();
        let found = finds(&name, String::from_utf8_lossy(&name).to_uppercase().as_bytes(), false);
        assert!(found.unwrap_or(!cfg!(feature = "unicode")), "{}", name.escape_ascii());

        let at = random.below(name.len() as u64) as usize;
        name[at] = 0x80 + random.below(0x80) as u8;
        assert_eq!(finds(&name, &name, false), Some(true), "{}", name.escape_ascii());
    }
}

#[test]
fn directory_entry_file_types_match_linux() {
    for name in ["1k", "inline-encrypted", "revision0"] {
        let fixture = Fixture::load(name);
        let bytes = fixture.bytes();
        let fs = Filesystem::open(&bytes).unwrap();
        let entries = ["/", "/a", "/a/b"].map(|path| fs.file(path).unwrap().entries().unwrap());
        for entry in entries.into_iter().flatten().map(Result::unwrap) {
            let Some(answer) = fixture.files.get(&entry.inode()) else { continue };
            let expected = match answer.kind {
                '-' => FileKind::Regular,
                'd' => FileKind::Directory,
                'l' => FileKind::Symlink,
                'c' => FileKind::CharDevice,
                'b' => FileKind::BlockDevice,
                'p' => FileKind::Fifo,
                _ => FileKind::Socket,
            };
            assert_eq!(entry.kind(), (name != "revision0").then_some(expected), "{entry:?}");
        }
    }
}
