//! The arguments, output and exit status of the example programs.

use std::collections::BTreeMap;
use std::process::Stdio;

use crate::model::{LOGICAL_END, State, lookup, with_holes};
use crate::support::crc32;
use crate::support::examples::{Scratch, example, run};
use crate::support::fixture::Fixture;

#[test]
fn map_without_arguments_prints_the_tour_in_the_readme() {
    let tour = run::<&str>("map", []).succeeded();
    assert!(
        include_str!("../../../README.md").replace("\r\n", "\n").contains(&tour.out),
        "{}",
        tour.out
    );
    assert!(tour.runs().iter().any(|run| matches!(run.state, State::Unwritten(_))));
    assert!(
        ["\"Hello world\" at byte 0", "\"Bye world\" at byte 100000", "depth 2"]
            .iter()
            .all(|words| tour.out.contains(words))
    );
}

#[test]
fn map_and_cat_match_linux_by_path_and_by_inode_number() {
    let fixture = Fixture::load("inline-encrypted");
    let file = Scratch::holding(&fixture.bytes());
    for path in ["/deep", "/late-start", "/past-end", "/all-hole", "/empty"] {
        let (answer, number) = (fixture.file(path), fixture.number(path).to_string());
        for name in [path, &number] {
            assert_eq!(
                file.run("map", &[name]).succeeded().runs(),
                with_holes(&answer.extents, answer.size.div_ceil(1024))
            );
            assert_eq!(Some(crc32(&file.run("cat", &[name]).succeeded().bytes)), answer.crc32);
        }
    }
    let runs = with_holes(&fixture.file("/far").extents, LOGICAL_END);
    for block in [0, 5, 6, u32::MAX - 1, u32::MAX] {
        assert_eq!(
            file.run("map", &["/far", &block.to_string()]).succeeded().runs(),
            [lookup(&runs, block)]
        );
    }
    for rest in [&["/small"][..], &["/small", "0"], &["/device"]] {
        assert_eq!(file.run("map", rest).succeeded().runs(), []);
    }
}

#[cfg(unix)]
#[test]
fn cat_accepts_a_path_that_is_not_utf8() {
    use std::os::unix::ffi::OsStrExt;

    let file = Scratch::holding(&Fixture::load("1k").bytes());
    assert_eq!(
        run("cat", [file.0.as_os_str(), std::ffi::OsStr::from_bytes(b"/a/latin1-\xE9")])
            .succeeded()
            .bytes
            .len(),
        200
    );
}

#[test]
fn tree_draws_each_node_and_extent_at_its_level() {
    let fixture = Fixture::load("1k");
    let (image, answer) = (fixture.image(), fixture.file("/deep"));
    let drawing = Scratch::holding(&image.bytes).run("tree", &["/deep"]).succeeded().out;
    let checksum =
        |node: usize| crate::model::get::<4>(&image.bytes[image.block(answer.nodes[node])], 1020);
    let State::Written(first) = answer.extents[0].state else { panic!() };
    let start = [
        format!(
            "root in inode {}, logical 0-4294967295: depth 2, 1/4 entries",
            fixture.number("/deep")
        ),
        format!(
            "  block {}, logical 0-4294967295: depth 1, 5/84 entries, checksum {:#010x}",
            answer.nodes[0],
            checksum(0)
        ),
        format!(
            "    block {}, logical 0-167: depth 0, 84/84 entries, checksum {:#010x}",
            answer.nodes[1],
            checksum(1)
        ),
        format!("      logical 0 at {first}, written"),
    ];
    assert_eq!(drawing.lines().take(4).collect::<Vec<_>>(), start);
    assert_eq!(drawing.lines().count(), 7 + 350);

    let indirect = Fixture::load("converted");
    let drawing = Scratch::holding(&indirect.bytes()).run("tree", &["/triple"]).succeeded().out;
    assert!(
        drawing.lines().next().unwrap().ends_with("depth 3, 4/15 entries")
            && !drawing.contains("checksum"),
        "{drawing}"
    );
    assert_eq!(
        drawing.lines().filter(|line| line.contains("/256 entries")).count(),
        indirect.file("/triple").nodes.len()
    );
}

#[test]
fn owner_agrees_with_debugfs_icheck_on_every_block() {
    for fixture in ["1k", "converted"].map(Fixture::load) {
        let file = Scratch::holding(&fixture.bytes());
        let blocks: Vec<_> = (1..6144).map(|block| block.to_string()).collect();
        let report = file
            .run("owner", &blocks.iter().map(String::as_str).collect::<Vec<_>>())
            .succeeded()
            .out;
        // Two inodes share an xattr block, which gives one extra line. `icheck` lists only the first.
        assert_eq!(report.lines().count(), blocks.len() + 1);
        let owners: BTreeMap<u64, u32> = (report
            .lines()
            .rev()
            .filter_map(|line| line.strip_prefix("block ")?.split_once(": inode ")))
        .map(|(block, rest)| {
            (block.parse().unwrap(), rest.split(',').next().unwrap().parse().unwrap())
        })
        .collect();
        assert_eq!(owners, fixture.owners);

        let (number, answer) = (fixture.number("/deep"), fixture.file("/deep"));
        let State::Written(physical) = answer.extents[9].state else { panic!() };
        assert!(
            report.contains(&format!(
                "block {physical}: inode {number}, logical block 18, written\n"
            ))
        );
        assert!(report.contains(&format!(
            "block {}: inode {number}, tree node at depth 0\n",
            answer.nodes[3]
        )));
        file.run("owner", &["6144"]).failed_saying(&["no block 6144"]);
    }
}

#[test]
fn exit_status_is_0_for_help_2_for_wrong_usage_and_1_for_failure() {
    for name in ["map", "cat", "tree", "check", "owner", "deleted", "tar"] {
        let help = run(name, ["--help"]).succeeded().out;
        assert!(help.starts_with(&format!("usage: {name} ")) && help.contains("--offset BYTES"));
        for arguments in [
            &["--frobnicate"][..],
            &["--offset"],
            &["--offset", "x", "image"],
            &["--offset", "0"],
            &["image", "2", "3", "x"],
        ] {
            let ran = run(name, arguments);
            assert!(
                ran.status == 2 && ran.out.is_empty() && ran.err.contains("usage: "),
                "{arguments:?}: {ran:?}"
            );
        }
    }
    for arguments in [&["image"][..], &["image", "relative/path"], &["image", "2", "4294967296"]] {
        assert_eq!(run("map", arguments).status, 2);
    }
    run("map", ["no-such-image", "2"]).failed_saying(&["no-such-image"]);
    let file = Scratch::holding(&Fixture::load("1k").bytes());
    for (name, words) in [
        ("/none", "not found"),
        ("/tiny/x", "not a directory"),
        ("/a/loop", "symbolic links"),
        ("0", "no inode 0"),
        ("190", "not in use"),
    ] {
        file.run("map", &[name]).failed_saying(&[words]);
    }
}

#[test]
fn examples_exit_quietly_on_a_closed_pipe() {
    let file = Scratch::holding(&Fixture::load("1k").bytes());
    for (name, rest) in [
        ("map", "/deep"),
        ("cat", "/far"),
        ("tree", "/deep"),
        ("owner", "9"),
        ("check", "--"),
        ("tar", "/deep"),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = example(name)
            .arg(&file.0)
            .arg(rest)
            .stdout(writer)
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]), "{name}");
    }
}

#[test]
fn closed_pipe_does_not_hide_corruption_from_the_exit_status() {
    let fixture = Fixture::load("1k");
    let (mut image, deep) = (fixture.image(), fixture.number("/deep"));
    // Corrupt the last leaf, so that the output buffer is flushed before the corruption is reached.
    let fs = ext4_extents::Filesystem::open(&image.bytes).unwrap();
    let leaf = fs.inode(deep).unwrap().tree().unwrap().nodes().last().unwrap().unwrap();
    image.edit_node(deep, leaf.block(), |node| node[0] = 0);
    let file = Scratch::holding(&image.bytes);
    for (name, rest) in
        [("map", &["/deep"][..]), ("tree", &["/deep"]), ("owner", &["9"; 999]), ("check", &[])]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = example(name).arg(&file.0).args(rest).stdout(writer).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{name}");
    }
}

#[test]
fn boot_loader_async_backup_and_recover_print_the_expected_output() {
    let output = |name| run::<&str>(name, []).succeeded().out;
    assert_eq!(output("boot_loader"), "loaded 100009 bytes, which end in \"Bye world\"\n");
    assert_eq!(
        output("async_backup"),
        "/sparse: 2 blocks to back up\n/preallocated: 4 blocks to back up\n/deep: 350 blocks to back up\n"
    );
    // Each damaged leaf held 84 of the 350 blocks.
    let recovered = [350 - 2 * 84, 350 - 84]
        .map(|blocks| format!("  {} bytes of data recovered", blocks * 1024));
    assert_eq!(
        output("recover").lines().filter(|line| line.ends_with("recovered")).collect::<Vec<_>>(),
        recovered
    );
}

#[test]
fn corrupt_superblock_or_descriptors_suggest_options_that_work() {
    let fixture = Fixture::load("1k");
    for (damage, is_only_checksum) in
        [(1024..2048, false), (1024 + 0x78..1024 + 0x79, true), (2048..3072, false)]
    {
        let mut bytes = fixture.bytes();
        bytes[damage].fill(0x55);
        let file = Scratch::holding(&bytes);
        let err = file.run("cat", &["/deep"]).failed_saying(&["e2fsck"]).err;
        let before_repair = err.split("e2fsck").next().unwrap();
        assert!(
            before_repair.contains("--backup") && before_repair.contains("--ignore-checksums"),
            "{err}"
        );
        let options =
            ["--backup"].into_iter().chain(is_only_checksum.then_some("--ignore-checksums"));
        for option in options {
            let deep = file.run("cat", &[option, "/deep"]).succeeded();
            assert_eq!(Some(crc32(&deep.bytes)), fixture.file("/deep").crc32);
        }
    }
}
