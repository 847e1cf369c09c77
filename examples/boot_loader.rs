//! A boot loader: loads a file with no `std`, no heap, a disk that reads whole sectors, and a few
//! buffers.
//!
//! The module `firmware` uses only `core`, and CI links it into a `no_std` library.

mod firmware;

use firmware::{BootError, DiskError, SECTOR_SIZE};

static DISK: &[u8] = include_bytes!("demo.img");

fn read_sectors(first: u64, target: &mut [u8]) -> Result<(), DiskError> {
    let start = usize::try_from(first * u64::from(SECTOR_SIZE)).map_err(|_| DiskError)?;
    let sectors = DISK.get(start..).and_then(|rest| rest.get(..target.len()));
    target.copy_from_slice(sectors.ok_or(DiskError)?);
    Ok(())
}

fn main() -> Result<(), BootError> {
    let (mut buffers, mut memory) = ([[0; _]; _], [0xFF; 128 << 10]);
    let length = firmware::load(read_sectors, &mut buffers, b"/link", &mut memory)?;
    println!(
        "loaded {length} bytes, which end in \"{}\"",
        memory[length - 9..length].escape_ascii()
    );
    Ok(())
}
