//! Other programs unpack the `tar` example's archives to the tree that `mke2fs` was given.

#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::examples::extract::listing;
use crate::support::e2fsprogs::{debugfs, e2fsprogs};
use crate::support::examples::{Scratch, example, run};

/// Shell commands that unpack `../archive`, each with whether the program supports the sparse format.
const READERS: [(&str, bool); 4] = [
    ("tar -xf ../archive", true),
    ("bsdtar -xf ../archive", true),
    ("python3 -m tarfile -e ../archive", true),
    ("busybox tar -xf ../archive", false),
];

fn shell(work_dir: &Path, command: &str) {
    let output = Command::new("sh").args(["-c", command]).current_dir(work_dir).output().unwrap();
    assert!(output.status.success(), "{command}: {output:?}");
}

/// Returns each path below `top` with its link count and the CRC-32 of its contents or link target.
fn contents(top: &Path) -> Vec<(std::path::PathBuf, u64, u32)> {
    listing(top).into_iter().map(|(path, (.., links, checksum))| (path, links, checksum)).collect()
}

#[test]
#[ignore = "needs e2fsprogs, GNU tar, bsdtar, busybox and Python"]
fn five_tar_readers_unpack_the_same_tree() {
    let scratch = Scratch::unused();
    let at = |path: &str| scratch.0.join(path);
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
    e2fsprogs(&scratch.0, "mke2fs -qF -t ext4 -b 4096 -d root image 16M", 0);
    // An xattr value with a newline, after which the `tar` crate reads no further pax record.
    fs::write(at("value"), "line\n").unwrap();
    debugfs(&scratch.0, "-w -f", &format!("ea_set -f value {}/odd user.text\n", &long[4..]));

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
            shell(&scratch.0, &format!("mkdir out && cd out && {command}"));
            assert_eq!(contents(&copy), expected, "{command}");
            fs::remove_dir_all(at("out")).unwrap();
        }
        if !needs_sparse {
            tar::Archive::new(&archive[..]).unpack(at("out")).unwrap();
            assert_eq!(contents(&copy), expected, "the tar crate");
            fs::remove_dir_all(at("out")).unwrap();
        }
    }

    // GNU tar's `--delete` rewrites the archive in whole records, so it depends on the final padding.
    fs::remove_file(at("root/top/link")).unwrap();
    shell(&scratch.0, "tar --delete -f archive top/link && mkdir out && tar -xf archive -C out");
    assert_eq!(contents(&at("out")), contents(&at("root")));
}

#[test]
#[ignore = "needs e2fsprogs, GNU tar, bsdtar and busybox"]
fn tar_readers_list_a_size_and_owner_too_large_for_octal_fields() {
    let scratch = Scratch::unused();
    fs::create_dir(&scratch.0).unwrap();
    e2fsprogs(&scratch.0, "mke2fs -qF -t ext4 image 4M", 0);
    let script = "write /dev/null f\nsif f size 9000000000\nsif f uid 3000000\nsif f gid 4000000\n";
    debugfs(&scratch.0, "-w -f", script);
    let mut command = example("tar");
    command.args(["--no-sparse", "image", "/f"]).current_dir(&scratch.0);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut start = [0; 10_240];
    child.stdout.take().unwrap().read_exact(&mut start).unwrap();
    child.wait().unwrap();
    fs::write(scratch.0.join("start"), start).unwrap();
    for program in ["tar", "bsdtar", "busybox tar"] {
        shell(&scratch.0, &format!("{program} -tvf start | grep '3000000.*4000000 *9000000000 '"));
    }
}
