//! Builds only if `ext4-extents` needs neither `std`, whose panic handler would clash with this
//! one, nor `alloc`, which would ask for an allocator. The script `measure` links it to `stack.c`.

#![no_std]

#[path = "../../../examples/firmware/mod.rs"]
mod firmware;

use core::ffi::{CStr, c_char};

use firmware::{Buffers, DiskError};

/// Reads `length` bytes from the start of a sector, and returns whether it could.
type ReadSectors = extern "C" fn(first_sector: u64, target: *mut u8, length: usize) -> bool;

/// Returns the length of the file at `path`, or -1.
///
/// # Safety
///
/// `path` must be a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn load_file(
    read: ReadSectors,
    buffers: &mut Buffers,
    path: *const c_char,
    memory: &mut [u8; 4 << 20],
) -> isize {
    // SAFETY: the caller promises it.
    let path = unsafe { CStr::from_ptr(path) }.to_bytes();
    let read = |first, target: &mut [u8]| {
        read(first, target.as_mut_ptr(), target.len()).then_some(()).ok_or(DiskError)
    };
    firmware::load(read, buffers, path, memory).map_or(-1, |length| length as isize)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
