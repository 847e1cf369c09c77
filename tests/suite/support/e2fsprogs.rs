//! Runs `mke2fs`, `debugfs` and `e2fsck` on a file named `image`. A test that uses these is `#[ignore]`d.

use std::fs;
use std::path::Path;
use std::process::Command;

use ext4_extents::Filesystem;

use super::examples::Scratch;

/// Returns a command that also looks for `program` in `sbin`, where e2fsprogs is installed.
pub fn command_for(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap()));
    command
}

/// Runs `command` in `work_dir`, and returns its exit status, stdout and stderr.
fn run_in(work_dir: &Path, command: &str) -> (Option<i32>, String, String) {
    let mut words = command.split_whitespace();
    let output = command_for(words.next().unwrap()).args(words).current_dir(work_dir).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    (output.status.code(), text(&output.stdout), text(&output.stderr))
}

/// Runs an e2fsprogs command in `work_dir`, and returns its stdout. Panics if the exit
/// status is above `highest_status`.
pub fn e2fsprogs(work_dir: &Path, command: &str, highest_status: i32) -> String {
    let (status, text, errors) = run_in(work_dir, command);
    assert!(status.unwrap_or(i32::MAX) <= highest_status, "{command}: {text}{errors}");
    text
}

/// Returns whether `e2fsck -fn` exits with 0 and proposes no repair.
pub fn e2fsck_passes(work_dir: &Path) -> bool {
    let (status, text, _) = run_in(work_dir, "timeout 20 e2fsck -fn image");
    status == Some(0)
        && !text.lines().any(|line| line.ends_with("? no") && !line.contains("Optimize"))
}

pub fn debugfs(work_dir: &Path, flags: &str, script: &str) -> String {
    fs::write(work_dir.join("script"), script).unwrap();
    e2fsprogs(work_dir, &format!("debugfs {flags} script image"), 0)
}

/// Opens the file `image` in `work_dir` with this crate.
pub fn open_image(work_dir: &Path) -> Filesystem<fs::File> {
    Filesystem::open(fs::File::open(work_dir.join("image")).unwrap()).unwrap()
}

/// Creates a directory that holds a 5000-byte file `data`, and a new filesystem `image` on which
/// `debugfs` has run `script`.
pub fn made_with(options: &str, size: &str, script: &str) -> Scratch {
    let scratch = Scratch::unused();
    std::fs::create_dir_all(&scratch.0).unwrap();
    std::fs::write(scratch.0.join("data"), [b'd'; 5000]).unwrap();
    let kind = if options.contains("-t ") { "" } else { "-t ext4" };
    e2fsprogs(&scratch.0, &format!("mke2fs -qF {kind} -b 1024 {options} image {size}"), 0);
    debugfs(&scratch.0, "-wf", script);
    scratch
}
