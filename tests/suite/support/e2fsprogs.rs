//! Runs `mke2fs`, `debugfs` and `e2fsck` on a file named `image`. A test that uses these is `#[ignore]`d.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::examples::Scratch;

/// Returns a command that also looks for `program` in `sbin`, where e2fsprogs is installed.
pub fn command_for(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap()));
    command
}

/// Runs `command` in the directory `folder`, and returns its exit status, stdout and stderr.
fn run_in(folder: &Path, command: &str) -> (Option<i32>, String, String) {
    let mut words = command.split_whitespace();
    let output = command_for(words.next().unwrap()).args(words).current_dir(folder).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    (output.status.code(), text(&output.stdout), text(&output.stderr))
}

/// Runs an e2fsprogs command in the directory `folder`, and returns its stdout. Panics if the exit
/// status is above `highest_status`.
pub fn e2fsprogs(folder: &Path, command: &str, highest_status: i32) -> String {
    let (status, text, errors) = run_in(folder, command);
    assert!(status.unwrap_or(i32::MAX) <= highest_status, "{command}: {text}{errors}");
    text
}

/// Returns whether `e2fsck -fn` exits with 0 and proposes no repair.
pub fn e2fsck_passes(folder: &Path) -> bool {
    let (status, text, _) = run_in(folder, "timeout 20 e2fsck -fn image");
    status == Some(0)
        && !text.lines().any(|line| line.ends_with("? no") && !line.contains("Optimize"))
}

pub fn debugfs(folder: &Path, flags: &str, script: &str) -> String {
    fs::write(folder.join("script"), script).unwrap();
    e2fsprogs(folder, &format!("debugfs {flags} script image"), 0)
}

/// Creates a directory that holds a 5000-byte file `data`, and a new filesystem `image` on which
/// `debugfs` has run `script`.
pub fn made_with(options: &str, size: &str, script: &str) -> Scratch {
    let folder = Scratch::unused();
    std::fs::create_dir_all(&folder.0).unwrap();
    std::fs::write(folder.0.join("data"), [b'd'; 5000]).unwrap();
    let kind = if options.contains("-t ") { "" } else { "-t ext4" };
    e2fsprogs(&folder.0, &format!("mke2fs -qF {kind} -b 1024 {options} image {size}"), 0);
    debugfs(&folder.0, "-wf", script);
    folder
}
