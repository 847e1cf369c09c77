//! Sources for devices and firmware.

mod aligned;
#[path = "../../../../examples/firmware/mod.rs"]
mod firmware;
mod sectors;
mod short_reads;

use std::path::Path;
use std::process::Command;

/// Runs a script that must succeed, with `paths` as `$0`, `$1` and so on. Returns its output.
pub fn shell(script: &str, paths: &[&Path]) -> String {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin\n{script}");
    let ran = Command::new("sh").args(["-ec", &script]).args(paths).output().unwrap();
    assert!(ran.status.success(), "{script}\n{}", String::from_utf8_lossy(&ran.stderr));
    String::from_utf8(ran.stdout).unwrap()
}

/// Returns `length` bytes of a pattern that reveals a read from a slightly wrong offset.
fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}
