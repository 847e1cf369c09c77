//! Other programs unpack the `tar` example's archives to the tree that `mke2fs` was given.

#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::process::Command;

use crate::differential::e2fsprogs;
use crate::extract::listing;
use crate::support::examples::{Scratch, run};

/// A shell command that unpacks `../archive`, and whether the program knows the sparse format.
const READERS: [(&str, bool); 4] = [
    ("tar -xf ../archive", true),
    ("bsdtar -xf ../archive", true),
    ("python3 -m tarfile -e ../archive", true),
    ("busybox tar -xf ../archive", false),
];

fn shell(folder: &Path, command: &str) {
    let output = Command::new("sh").args(["-c", command]).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{command}: {output:?}");
}

/// Each path with its link count, and a checksum of its bytes or target.
fn contents(top: &Path) -> Vec<(std::path::PathBuf, u64, u32)> {
    listing(top).into_iter().map(|(path, (.., links, sum))| (path, links, sum)).collect()
}

#[test]
#[ignore = "needs e2fsprogs, GNU tar, bsdtar, busybox and Python"]
fn five_readers_unpack_the_same_tree() {
    let folder = Scratch::unused();
    let at = |path: &str| folder.0.join(path);
    let long = format!("root/top/{}", "n".repeat(200));
    fs::create_dir_all(at("root/top/plain")).unwrap();
    fs::create_dir_all(at(&long)).unwrap();
    fs::write(at("root/top/plain/binary"), [[1; 4096], [0; 4096], [2; 4096]].concat()).unwrap();
    fs::hard_link(at("root/top/plain/binary"), at("root/top/plain/again")).unwrap();
    fs::write(at(&format!("{long}/odd")), [3; 5001]).unwrap();
    symlink("t".repeat(150), at("root/top/link")).unwrap();
    let sparse = File::create(at("root/top/sparse")).unwrap();
    [5000, 9000, 3 << 20]
        .into_iter()
        .for_each(|offset| sparse.write_all_at(b"data", offset).unwrap());
    sparse.set_len(6 << 20).unwrap();
    e2fsprogs(&folder.0, "mke2fs -qF -t ext4 -b 4096 -d root image 16M", 0);

    let image = at("image");
    for (path, option, needs_sparse) in
        [("top/plain", None, false), ("top", None, true), ("top", Some("--no-sparse"), false)]
    {
        let operand = format!("/{path}");
        let archive = run("tar", option.into_iter().chain([image.to_str().unwrap(), &operand]))
            .succeeded()
            .bytes;
        assert_eq!(archive.len() < 1 << 20, option.is_none());
        fs::write(at("archive"), &archive).unwrap();
        let (expected, copy) = (
            contents(&at("root").join(path)),
            at("out").join(Path::new(path).file_name().unwrap()),
        );
        for (command, _) in
            READERS.into_iter().filter(|&(_, knows_sparse)| knows_sparse || !needs_sparse)
        {
            shell(&folder.0, &format!("mkdir out && cd out && {command}"));
            assert_eq!(contents(&copy), expected, "{command}");
            fs::remove_dir_all(at("out")).unwrap();
        }
        if !needs_sparse {
            tar::Archive::new(&archive[..]).unpack(at("out")).unwrap();
            assert_eq!(contents(&copy), expected, "the tar crate");
            fs::remove_dir_all(at("out")).unwrap();
        }
    }

    // `--delete` rewrites the archive in whole records.
    fs::remove_file(at("root/top/link")).unwrap();
    shell(&folder.0, "tar --delete -f archive top/link && mkdir out && tar -xf archive -C out");
    assert_eq!(contents(&at("out")), contents(&at("root")));
}
