//! Times the `tar` example on an image against GNU tar on the directory that the image was made from.

use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::images::{self, FILES};
use crate::race::{Bench, Race};
use crate::{Outcome, repeated};

/// Runs the `tar` benchmark. Each side is a process that writes to a pipe, and its result is the number
/// of regular files archived.
pub fn race(images_dir: &Path, bench: &mut Bench) -> Outcome {
    if !bench.wants("tar") {
        return Ok(());
    }
    let (image, files) = (images::many_files(images_dir)?, tempfile::tempdir_in(images_dir)?);
    images::write_many_files(files.path())?;
    Command::new("sync").arg("-f").arg(files.path()).status()?;
    let (manifest, built) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../../Cargo.toml"),
        images_dir.join("../example"),
    );
    let mut build = Command::new(env!("CARGO"));
    build.args(["build", "--quiet", "--release", "--example", "tar", "--manifest-path"]);
    assert!(build.arg(manifest).arg("--target-dir").arg(&built).status()?.success());

    let example = built.join("release/examples/tar");
    bench.run(Race {
        name: "tar",
        units: 1,
        per_unit: (FILES, "file"),
        ours: repeated(|| count_files(Command::new(&example).arg(&image).arg("/"))),
        routes: vec![(
            "GNU tar",
            repeated(|| {
                count_files(Command::new("tar").arg("-cC").arg(files.path()).args(["-f-", "."]))
            }),
        )],
    });
    Ok(())
}

/// Runs `archiver`, and counts the regular files in its output. No file's contents look like a tar
/// header here, so each 512-byte block can be classified on its own.
fn count_files(archiver: &mut Command) -> u64 {
    let mut child = archiver.stdout(Stdio::piped()).spawn().unwrap();
    let (mut pipe, mut buffer, mut count) =
        (child.stdout.take().unwrap(), Vec::with_capacity(1 << 16), 0);
    while pipe.by_ref().take(1 << 16).read_to_end(&mut buffer).unwrap() > 0 {
        let is_file = |block: &&[u8]| block[257..].starts_with(b"ustar") && block[156] == b'0';
        count += buffer.chunks_exact(512).filter(is_file).count() as u64;
        buffer.clear();
    }
    assert!(child.wait().unwrap().success() && count == u64::from(FILES));
    count
}
