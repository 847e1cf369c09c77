//! A boot loader's use: no `std`, no heap, its own error type, and one block buffer once the
//! file is found.
//!
//! The module `firmware` uses only `core`, and CI links it into a `no_std` library.

mod firmware;

use firmware::{BootError, Disk};

struct Rom(&'static [u8]);

impl Disk for Rom {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), BootError> {
        let bytes = self.0.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(BootError::Disk)?);
        Ok(())
    }
}

fn main() -> Result<(), BootError> {
    let mut memory = [0xFF; 128 << 10];
    let length = firmware::load(Rom(include_bytes!("demo.img")), "/link", &mut memory)?;
    println!(
        "loaded {length} bytes, which end in \"{}\"",
        memory[length - 9..length].escape_ascii()
    );
    Ok(())
}
