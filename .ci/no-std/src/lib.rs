//! Builds only if `ext4-extents` needs neither `std`, whose panic handler would clash with this
//! one, nor `alloc`, which would ask for an allocator.

#![no_std]

#[path = "../../../examples/firmware/mod.rs"]
mod firmware;

use firmware::{BootError, Disk};

/// Reads `length` bytes at `offset`, and returns whether it could.
type ReadDisk = extern "C" fn(offset: u64, buffer: *mut u8, length: usize) -> bool;

impl Disk for ReadDisk {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), BootError> {
        self(offset, buffer.as_mut_ptr(), buffer.len()).then_some(()).ok_or(BootError::Disk)
    }
}

/// Returns the kernel's length, or 0.
#[unsafe(no_mangle)]
pub extern "C" fn load_kernel(read: ReadDisk, memory: &mut [u8; 1 << 20]) -> usize {
    firmware::load(read, "/vmlinuz", memory).unwrap_or(0)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
