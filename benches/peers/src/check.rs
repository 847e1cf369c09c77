//! Times the check of a whole filesystem against `e2fsck -fn`.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use ext4_extents::Filesystem;
use ext4_extents::owners::Check;

use crate::images::{self, FILES};
use crate::race::{Bench, Race};
use crate::{Outcome, repeated};

/// Runs the `check` benchmark. Both sides reopen the image each time, and return the number of inodes in
/// use.
pub fn race(images_dir: &Path, bench: &mut Bench) -> Outcome {
    let image = images::many_files(images_dir)?;
    bench.run(Race {
        name: "check",
        units: 2,
        per_unit: (FILES, "file"),
        ours: repeated(|| check(&image).expect("the image is readable")),
        routes: vec![("e2fsck -fn", repeated(|| e2fsck(&image).expect("e2fsck runs")))],
    });
    Ok(())
}

fn check(image: &Path) -> Outcome<u64> {
    let fs = Filesystem::open(File::open(image)?)?;
    let mut check = Check::new(&fs);
    if let Some(finding) = check.next() {
        return Err(finding.to_string().into());
    }
    // e2fsck counts all ten reserved inodes, of which this image uses only the root directory.
    Ok(u64::from(check.inodes_checked()) + 9)
}

fn e2fsck(image: &Path) -> Outcome<u64> {
    let search_path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let output = Command::new("e2fsck").env("PATH", search_path).arg("-fn").arg(image).output()?;
    let report = String::from_utf8(output.stdout)?;
    // The last line is "IMAGE: USED/ALL files ...".
    let summary = report.rsplit_once(": ").filter(|_| output.status.success());
    let used = summary.and_then(|(_, summary)| summary.split('/').next());
    Ok(used.ok_or_else(|| format!("e2fsck failed: {report}"))?.parse()?)
}
