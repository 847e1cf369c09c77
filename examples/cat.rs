//! Writes a file's bytes to standard output.

mod common;

use std::io::{self, BufReader};
use std::process::ExitCode;

const USAGE: &str = "\
usage: cat [OPTIONS] IMAGE FILE

Writes the bytes of FILE, which is an inode number or a path that starts with /.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let (image, file) = (arguments.image()?, arguments.file()?);
        arguments.end()?;
        let fs = image.open()?;
        let reader = file.find(&fs)?.reader()?;
        // The larger the buffer, the more of each run is one read.
        io::copy(&mut BufReader::with_capacity(1 << 20, reader), out)?;
        Ok(ExitCode::SUCCESS)
    })
}
