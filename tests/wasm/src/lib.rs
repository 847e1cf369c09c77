//! A WebAssembly module that passes the extents of `/boot/kernel`, and then its contents, to its host.

use std::convert::Infallible;

use ext4_extents::{Cached, Error, Positioned, RunKind, journal};

#[link(wasm_import_module = "host")]
unsafe extern "C" {
    /// Reads the image at `offset` into `buffer`, and returns the number of bytes read.
    fn read_image(offset: u64, buffer: *mut u8, length: usize) -> usize;
    fn take_extent(logical: u32, physical: u64, length: u64);
    fn take_contents(bytes: *const u8, length: usize);
}

/// Maps and reads `/boot/kernel`, and returns whether that succeeded.
#[unsafe(no_mangle)]
pub extern "C" fn run() -> bool {
    map_and_read().is_ok()
}

fn map_and_read() -> Result<(), Error> {
    let image = Positioned::new(|offset, buffer: &mut [u8]| {
        // SAFETY: the host writes at most `length` bytes.
        Ok::<_, Infallible>(unsafe { read_image(offset, buffer.as_mut_ptr(), buffer.len()) })
    });
    let fs = journal::open(Cached::new(image, 1 << 20))?;
    let file = fs.file("/boot/kernel")?;
    for extent in file.tree()?.extents() {
        let extent = extent?;
        if let RunKind::Written { physical } = extent.kind() {
            // SAFETY: `take_extent` takes only integers.
            unsafe { take_extent(extent.logical(), physical, extent.length()) };
        }
    }
    let bytes = file.read_to_vec(64 << 20)?;
    // SAFETY: the host copies the bytes before it returns.
    unsafe { take_contents(bytes.as_ptr(), bytes.len()) };
    Ok(())
}
