//! Writes a file's bytes to standard output.

mod common;

use std::io::{Read, Write};
use std::process::ExitCode;

const USAGE: &str = "\
usage: cat [OPTIONS] IMAGE FILE

Writes the bytes of FILE, which is an inode number or a path that starts with /.";

fn main() -> ExitCode {
    common::run(USAGE, |mut arguments, out| {
        let (image, file) = (arguments.image()?, arguments.file()?);
        arguments.end()?;
        let fs = image.open()?;
        // A large buffer lets each contiguous run be fetched in few reads.
        let (mut reader, mut buffer) = (file.find(&fs)?.reader()?, vec![0; 1 << 20]);
        while !out.get_ref().is_closed
            && let length @ 1.. = reader.read(&mut buffer)?
        {
            out.write_all(&buffer[..length])?;
        }
        Ok(ExitCode::SUCCESS)
    })
}
