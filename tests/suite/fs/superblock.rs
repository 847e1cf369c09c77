//! Superblock fields, inode locations and the roles of special inodes, compared with e2fsprogs and the
//! test model.

use std::path::Path;

use ext4_extents::remote::RemoteFilesystem;
use ext4_extents::{Filesystem, InodeRole, SuperblockInfo, Timestamp, journal};

use crate::fs::against_debugfs::for_random_images;
use crate::model::{Random, put};
use crate::remote::store::Store;
use crate::support::e2fsprogs::{debugfs, e2fsprogs, open_image};
use crate::support::examples::{Scratch, run};
use crate::support::fixture::Fixture;

/// Returns the label and expected value of each line of `dumpe2fs -h` that `info` covers. A time is `@`
/// and seconds. `None` means that `dumpe2fs` omits the line.
fn as_dumpe2fs(info: &SuperblockInfo) -> Vec<(String, Option<String>)> {
    let text = |bytes: &[u8], none: &str| {
        Some(if bytes.is_empty() { none.into() } else { bytes.escape_ascii().to_string() })
    };
    let time = |time: Option<Timestamp>| time.map(|time| format!("@{}", time.seconds()));
    let features = Vec::from_iter(info.feature_names()).join(" ");
    let mut lines = Vec::from(
        [
            ("Filesystem volume name", text(info.label(), "<none>")),
            ("Last mounted on", text(info.last_mount_point(), "<not available>")),
            ("Filesystem features", text(features.as_bytes(), "(none)")),
            ("Filesystem created", time(info.created())),
            ("Last mount time", time(info.mounted()).or(Some("n/a".into()))),
            ("Last write time", time(info.written())),
            ("Last checked", time(info.checked())),
            ("Mount count", Some(info.mount_count().to_string())),
            ("Maximum mount count", Some(info.max_mount_count().map_or(-1, i32::from).to_string())),
            ("Inode size", Some(info.inode_size().to_string())),
            ("Blocks per group", Some(info.blocks_per_group().to_string())),
            ("Inodes per group", Some(info.inodes_per_group().to_string())),
            (
                if features.contains("bigalloc") { "Cluster size" } else { "Block size" },
                Some(info.cluster_size().to_string()),
            ),
            ("Journal inode", info.journal_inode().map(|inode| inode.to_string())),
            ("FS Error count", (info.error_count() > 0).then(|| info.error_count().to_string())),
        ]
        .map(|(name, value)| (name.to_string(), value)),
    );
    for (which, error) in [("First", info.first_error()), ("Last", info.last_error())] {
        let fields = [
            ("time", time(error.map(|error| error.time()))),
            ("function", error.and_then(|error| text(error.function(), ""))),
            ("line #", error.map(|error| error.line().to_string())),
            ("inode #", error.and_then(|error| error.inode()).map(|inode| inode.to_string())),
            ("block #", error.and_then(|error| error.block()).map(|block| block.to_string())),
            ("err", error.and_then(|error| error.errno_name()).map(String::from)),
        ];
        lines.extend(fields.map(|(name, value)| (format!("{which} error {name}"), value)));
    }
    lines
}

fn compare_with_dumpe2fs(work_dir: &Path) {
    let dump = e2fsprogs(work_dir, "env LC_ALL=C dumpe2fs -fh image", 255);
    let fs = open_image(work_dir);
    for (name, mut value) in as_dumpe2fs(&fs.superblock().unwrap()) {
        if let Some(time) = value.as_mut().filter(|value| value.starts_with('@')) {
            *time =
                e2fsprogs(work_dir, &format!("env LC_ALL=C date -d {time} +%c"), 0).trim().into();
        }
        let line = dump.lines().find_map(|line| line.strip_prefix(&name)?.strip_prefix(':'));
        let words =
            line.map(|line| line.trim().split(' ').filter(|it| !it.starts_with("FEATURE_")));
        assert_eq!(value, words.map(|words| Vec::from_iter(words).join(" ")), "{name} in {dump}");
    }
}

/// Returns a debugfs script that sets superblock fields to random values. Half of the time, a string
/// fills its field, leaving no terminating NUL.
fn random_fields(random: &mut Random) -> String {
    let mut script = String::new();
    for (field, room) in [
        ("volume_name", 16),
        ("last_mounted", 64),
        ("first_error_func", 32),
        ("last_error_func", 32),
    ] {
        let shorter = 1 + random.below(room);
        let letters =
            (0..random.pick(&[room, shorter])).map(|_| random.pick(&['a', 'b', '_', '/']));
        script += &format!("ssv {field} {}\n", String::from_iter(letters));
    }
    for field in ["mkfs_time", "mtime", "lastcheck", "first_error_time", "last_error_time"] {
        script += &format!("ssv {field} @{}\n", 1 + random.below(1 << 31));
    }
    let numbers = "mnt_count max_mnt_count error_count first_error_ino first_error_block first_error_line \
                   last_error_ino last_error_block last_error_line";
    for field in numbers.split(' ') {
        script += &format!("ssv {field} {}\n", 1 + random.below(30_000));
    }
    script
}

#[test]
#[ignore = "needs mke2fs, debugfs and dumpe2fs; run with --ignored"]
fn random_superblocks_agree_with_dumpe2fs() {
    for_random_images(|work_dir, _, random| {
        compare_with_dumpe2fs(work_dir);
        debugfs(work_dir, "-w -f", &random_fields(random));
        compare_with_dumpe2fs(work_dir);

        let fs = open_image(work_dir);
        let inodes = Vec::from_iter(fs.inodes().map(Result::unwrap));
        let script: String = inodes.iter().map(|it| format!("imap <{}>\n", it.number())).collect();
        let answers = debugfs(work_dir, "-f", &script);
        let places = answers.lines().filter_map(|line| line.trim().strip_prefix("located at "));
        let size = u64::from(fs.geometry().block_size());
        let starts = inodes.iter().map(|inode| inode.location().start);
        assert!(places.eq(starts.map(|at| format!(
            "block {}, offset {:#06x}",
            at / size,
            at % size
        ))));
    });
}

#[test]
#[ignore = "needs dumpe2fs; run with --ignored"]
fn feature_and_error_code_names_match_dumpe2fs() {
    let scratch = Scratch::unused();
    std::fs::create_dir(&scratch.0).unwrap();
    for code in 2..=17 {
        let mut image = Fixture::load("hashes").image();
        image.edit_superblock(|superblock| {
            // Set all feature flags except those that change the layout or prevent opening the image.
            put::<4>(superblock, 0x5C, 0xFFFF_FFFB);
            put::<4>(superblock, 0x60, 0x3_E7D6);
            put::<4>(superblock, 0x64, 0xFFFF_FDFF);
            put::<4>(superblock, 0x198, 1);
            superblock[0x1A8] = b'f';
            superblock[0x27A] = code;
        });
        std::fs::write(scratch.0.join("image"), &image.bytes).unwrap();
        compare_with_dumpe2fs(&scratch.0);
        let info = Filesystem::open(&image.bytes).unwrap().superblock().unwrap();
        let words = [info.compat_features(), info.incompat_features(), info.ro_compat_features()];
        assert_eq!(words, [0xFFFF_FFFB, 0x3_E7D6, 0xFFFF_FDFF]);
    }
}

/// `dumpe2fs` 1.47.0 ignores the timestamps' high bytes, so their offsets come from the kernel's
/// documentation.
#[test]
fn superblock_times_are_unsigned_and_have_a_high_byte() {
    let mut image = Fixture::load("1k").image();
    image.edit_superblock(|superblock| {
        for (index, low) in [0x30, 0x2C, 0x108, 0x40, 0x198, 0x1CC].into_iter().enumerate() {
            put::<4>(superblock, low, 0xF000_0000 + index as u64);
            superblock[0x274 + index] = 0xF0 + index as u8;
        }
    });
    let info = Filesystem::open(&image.bytes).unwrap().superblock().unwrap();
    let [first, last] = [info.first_error(), info.last_error()].map(|it| it.map(|it| it.time()));
    let times = [info.written(), info.mounted(), info.created(), info.checked(), first, last];
    let expected = (0..6).map(|index| 0xF0_F000_0000 + (index << 32) + index);
    assert!(times.into_iter().map(|time| time.unwrap().seconds()).eq(expected));
}

#[test]
fn remote_and_blocking_replay_give_the_same_superblock() {
    let bytes = Fixture::load("dirty/ordered").bytes();
    let is_dirty =
        |info: &SuperblockInfo| info.feature_names().any(|name| name == "needs_recovery");
    assert!(is_dirty(&Filesystem::open(&bytes).unwrap().superblock().unwrap()));
    let (replayed, store) =
        (journal::open(&bytes).unwrap().superblock().unwrap(), Store::new(&bytes));
    let fs = store.run(RemoteFilesystem::open(&store)).0.unwrap();
    assert_eq!(as_dumpe2fs(&store.run(fs.superblock()).0.unwrap()), as_dumpe2fs(&replayed));
    assert!(!is_dirty(&replayed));
    assert_eq!(fs.role_of(&store.run(fs.inode(8)).0.unwrap()), Some(InodeRole::Journal));
}

#[test]
fn each_inode_is_in_exactly_one_inode_table_block() {
    for fixture in ["1k", "2k-inode128", "4k-seed", "converted", "revision0"].map(Fixture::load) {
        let image = fixture.image();
        let (fs, mut numbers) = (Filesystem::open(&image.bytes).unwrap(), Vec::new());
        for table in fs.tables().map(Result::unwrap) {
            assert_eq!(fs.inodes_in_block(&table, table.blocks().end), None);
            for block in table.blocks() {
                for number in fs.inodes_in_block(&table, block).into_iter().flatten() {
                    assert!(image.block(block).contains(&image.inode(number).start));
                    numbers.push(number);
                }
            }
        }
        assert!(numbers.into_iter().eq(1..=fs.inode_count()));
        for inode in fs.inodes().map(Result::unwrap) {
            let expected = image.inode(inode.number());
            assert_eq!(inode.location(), expected.start as u64..expected.end as u64);
        }
    }
}

#[test]
#[ignore = "needs mke2fs, debugfs and dumpe2fs; run with --ignored"]
fn special_inodes_report_their_roles() {
    use InodeRole::*;

    let scratch = Scratch::unused();
    let work_dir = &scratch.0;
    std::fs::create_dir(work_dir).unwrap();
    std::fs::write(work_dir.join("bad"), "5000\n").unwrap();
    std::fs::write(work_dir.join("value"), [b'v'; 1024]).unwrap();
    let features = "quota,project,orphan_file,ea_inode";
    e2fsprogs(
        work_dir,
        &format!("mke2fs -q -t ext4 -b 1024 -I 256 -O {features} -l bad image 16M"),
        0,
    );
    debugfs(work_dir, "-w -f", "write bad file\nea_set -f value file user.large\n");
    let dump = e2fsprogs(work_dir, "dumpe2fs -h image", 0);
    let number = |name: &str| -> u32 {
        dump.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
    };
    let fs = open_image(work_dir);
    let mut expected = vec![
        (1, BadBlocks),
        (7, Resize),
        (number("Journal inode:"), Journal),
        (number("User quota inode:"), UserQuota),
        (number("Group quota inode:"), GroupQuota),
        (number("Project quota inode:"), ProjectQuota),
        (number("Orphan file inode:"), OrphanFile),
        (fs.file("file").unwrap().number() + 1, AttributeValue),
    ];
    expected.sort_by_key(|&(number, _)| number);
    let roles =
        fs.inodes().flatten().filter_map(|inode| Some((inode.number(), fs.role_of(&inode)?)));
    assert_eq!(Vec::from_iter(roles), expected);

    let block = debugfs(work_dir, "-f", "bmap <8> 3\n").lines().last().unwrap().to_string();
    let ran = run("owner", [work_dir.join("image").to_str().unwrap(), &block]).succeeded();
    assert_eq!(ran.out, format!("block {block}: inode 8, logical block 3, written, journal\n"));
}
