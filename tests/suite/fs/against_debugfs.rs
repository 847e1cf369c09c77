//! Random images from `mke2fs` and `debugfs`, compared with what `debugfs` reports about them.
//!
//! `DIFFERENTIAL_SEEDS=100..200` chooses other images.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::path::Path;

use ext4_extents::Storage;

use crate::model::agreement::{assert_consistent, spans};
use crate::model::{Random, Span, State, joined};
use crate::support::contents;
use crate::support::e2fsprogs::{debugfs, e2fsprogs, open_image};
use crate::support::examples::Scratch;

#[test]
#[ignore = "needs mke2fs, debugfs and e2fsck; run with --ignored"]
fn random_images_agree_with_debugfs() {
    for_random_images(|work_dir, paths, _| compare(work_dir, paths));
}

pub fn seeds() -> std::ops::Range<u64> {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").unwrap_or("0..60".into());
    let (first, end) = seeds.split_once("..").expect("DIFFERENTIAL_SEEDS is FIRST..END");
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    assert!(!seeds.is_empty());
    seeds
}

/// Calls `test` once per seed, with a directory that holds a valid filesystem in the file `image`, and
/// the paths of that filesystem's regular files.
pub fn for_random_images(test: impl Fn(&Path, &[String], &mut Random)) {
    for seed in seeds() {
        let scratch = Scratch::unused();
        fs::create_dir_all(scratch.0.join("root")).unwrap();
        let mut random = Random(seed);
        let paths = make_image(&scratch.0, &mut random, seed);
        test(&scratch.0, &paths, &mut random);
    }
}

struct Recipe {
    block_size: u64,
    has_extents: bool,
    can_punch: bool,
    options: String,
}

fn choose_recipe(random: &mut Random) -> Recipe {
    let block_size = random.pick(&[1024, 1024, 1024, 2048, 4096, 4096, 8192, 16384, 32768, 65536]);
    let inode_size = random.pick(&[128, 256, 256, 512, 1024]);
    let mut features = vec!["none"];
    let mut maybe = |feature, is_possible: bool, in_four| {
        let is_chosen = random.below(4) < in_four && is_possible;
        features.extend(is_chosen.then_some(feature));
        is_chosen
    };
    let has_extents = maybe("extent", true, 3);
    let is_wide = maybe("64bit", has_extents, 2);
    let is_bigalloc = maybe("bigalloc", has_extents, 1);
    let has_checksums = maybe("metadata_csum", true, 3);
    maybe("metadata_csum_seed", has_checksums, 2);
    maybe("uninit_bg", !has_checksums, 2);
    let is_sparse = maybe("sparse_super", true, 3);
    let has_meta_bg = maybe("meta_bg", true, 2);
    maybe("resize_inode", is_sparse && !has_meta_bg && !is_bigalloc, 2);
    maybe("inline_data", inode_size > 128, 2);
    maybe("has_journal", block_size <= 4096, 2);
    for feature in [
        "sparse_super2",
        "flex_bg",
        "filetype",
        "dir_index",
        "huge_file",
        "large_dir",
        "ea_inode",
        "casefold",
        "quota",
    ] {
        maybe(feature, true, 1 + u64::from(feature.starts_with(['f', 'd'])));
    }
    let mut options = format!(
        "-b {block_size} -I {inode_size} -N 1200 -O {},large_file,ext_attr",
        features.join(",")
    );
    if is_bigalloc {
        write!(options, " -C {}", block_size * random.pick(&[2, 4])).unwrap();
    } else {
        write!(options, " -g {}", random.pick(&[512, 1024, 4096, 8192])).unwrap();
    }
    if is_wide {
        write!(options, " -E desc_size={}", random.pick(&[64, 64, 128, 1024])).unwrap();
    }
    Recipe { block_size, has_extents, can_punch: has_extents && !is_bigalloc, options }
}

/// Creates a random filesystem in the file `image`, and returns the paths of its regular files.
fn make_image(work_dir: &Path, random: &mut Random, seed: u64) -> Vec<String> {
    let Recipe { block_size, has_extents, can_punch, options } = choose_recipe(random);
    println!("seed {seed}: mke2fs {options}");
    let (mut paths, mut script) = (Vec::new(), String::new());
    for number in 0..20 + random.below(150) {
        let directory = random.pick(&["", "/d", "/d/e", "/many", "/many"]);
        let path = format!("{directory}/{number}{}", "n".repeat(random.below(90) as usize));
        fs::create_dir_all(work_dir.join(format!("root{directory}"))).unwrap();
        let mut file = File::create(work_dir.join(format!("root{path}"))).unwrap();
        let is_large = number < 8;
        let pieces = if number == 0 && block_size <= 2048 {
            700
        } else {
            random.below(if is_large { 12 } else { 2 })
        };
        for _ in 0..pieces {
            let longest = if is_large { 2 * block_size } else { 200 };
            let gap = if is_large {
                (random.pick(&[0, 1, 4, 9]) + 300 * u64::from(number == 1)) * block_size
            } else {
                0
            };
            file.seek(SeekFrom::Current(gap as i64)).unwrap();
            file.write_all(
                &(0..=random.below(longest)).map(|at| (at + number) as u8 | 1).collect::<Vec<_>>(),
            )
            .unwrap();
        }
        let (blocks, first) = (file.metadata().unwrap().len() / block_size, random.below(30));
        if blocks > 2 && can_punch {
            writeln!(script, "punch {path} {first} {}", first + random.below(blocks)).unwrap();
        }
        if blocks > 2 && has_extents {
            writeln!(script, "fallocate {path} {} {}", first / 2, first + random.below(40))
                .unwrap();
        }
        paths.push(path);
    }
    // Fill the image with nonzero bytes first, so that reading an unwritten extent would show.
    let mut image = File::create(work_dir.join("image")).unwrap();
    image.write_all(&vec![0xAA; 16 << 20]).unwrap();
    image.set_len(block_size * (12_000 + random.below(9000))).unwrap();
    let options = if options.contains("-E") {
        format!("{options},nodiscard")
    } else {
        format!("{options} -E nodiscard")
    };
    e2fsprogs(work_dir, &format!("mke2fs -qF {options} -d root image"), 0);
    debugfs(work_dir, "-wf", &script);
    // `e2fsck` repairs the counts that debugfs leaves wrong. With `-D`, it also builds htree indexes.
    e2fsprogs(
        work_dir,
        if random.below(2) == 0 { "e2fsck -fyD image" } else { "e2fsck -fy image" },
        1,
    );
    paths
}

fn compare(work_dir: &Path, paths: &[String]) {
    let script: String = paths
        .iter()
        .enumerate()
        .map(|(at, path)| format!("stat {path}\ndump {path} dump{at}\n"))
        .collect();
    let report = debugfs(work_dir, "-f", &script);
    let stats: Vec<_> = report.split("debugfs: stat ").skip(1).collect();
    assert_eq!(stats.len(), paths.len());

    let fs = open_image(work_dir);
    for (at, (path, stat)) in paths.iter().zip(stats).enumerate() {
        let inode = fs.file(path).unwrap();
        assert!(stat.contains(&format!("\nInode: {} ", inode.number())), "{path}: {stat}");
        assert_eq!(
            inode.storage() == Storage::Inline,
            stat.contains("Size of inline data"),
            "{path}"
        );
        let mut dumped = fs::read(work_dir.join(format!("dump{at}"))).unwrap();
        if let Ok(tree) = inode.tree() {
            let (extents, nodes) = parse_map(stat);
            assert_eq!(joined(spans(tree.extents())), joined(extents), "{path}");
            assert_eq!(
                tree.nodes().filter_map(|node| node.unwrap().block()).collect::<Vec<_>>(),
                nodes,
                "{path}"
            );
            assert_consistent(tree.root(), fs.source(), &[]);
        } else {
            // debugfs dumps the whole inline data area, even past the end of the file.
            dumped.truncate(
                fs::metadata(work_dir.join(format!("root{path}"))).unwrap().len() as usize
            );
        }
        assert!(contents(&inode).unwrap() == dumped, "the bytes of {path} differ");
    }
    let check = crate::support::examples::run("check", [work_dir.join("image")]).succeeded();
    assert!(check.out.contains("errors: 0"));
}

/// Parses the block map in the output of debugfs's `stat`, such as `(ETB0):9, (0-3):20-23, (4[u]):30`,
/// into extents and node blocks.
fn parse_map(stat: &str) -> (Vec<Span>, Vec<u64>) {
    let (mut extents, mut nodes) = (Vec::new(), Vec::new());
    let line =
        stat.lines().skip_while(|line| !matches!(*line, "EXTENTS:" | "BLOCKS:")).nth(1).unwrap();
    for (logical, physical) in
        line.split(", ").filter_map(|item| item.strip_prefix('(')?.split_once("):"))
    {
        let physical = physical.split('-').next().unwrap().parse().unwrap();
        let blocks: Option<Vec<u64>> =
            logical.trim_end_matches("[u]").split('-').map(|number| number.parse().ok()).collect();
        let state = if logical.ends_with("[u]") {
            State::Unwritten(physical)
        } else {
            State::Written(physical)
        };
        match blocks {
            Some(blocks) => extents.push(Span {
                logical: blocks[0],
                length: blocks[blocks.len() - 1] - blocks[0] + 1,
                state,
            }),
            None => nodes.push(physical),
        }
    }
    (extents, nodes)
}
