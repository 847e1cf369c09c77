//! The Rust side of `libext2fs.c`.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

type Handle = *mut c_void;

/// A named way to look up or read a list of a file's blocks through libext2fs.
#[derive(Clone, Copy)]
pub struct Route(pub &'static str, unsafe extern "C" fn(Handle, u32, *const u32, usize) -> u64);

pub const LOOKUP_ROUTES: [Route; 2] = [
    Route("libext2fs, reused handle", peer_lookup_by_handle),
    Route("libext2fs, bmap2", peer_lookup_by_bmap),
];
pub const READ_ROUTES: [Route; 2] = [
    Route("libext2fs, reused handle", peer_read_by_handle),
    Route("libext2fs, file_read", peer_read_by_file),
];

unsafe extern "C" {
    fn peer_open(path: *const c_char) -> Handle;
    fn peer_close(fs: Handle);
    fn peer_lookup_by_handle(fs: Handle, inode: u32, blocks: *const u32, count: usize) -> u64;
    fn peer_lookup_by_bmap(fs: Handle, inode: u32, blocks: *const u32, count: usize) -> u64;
    fn peer_read_by_handle(fs: Handle, inode: u32, blocks: *const u32, count: usize) -> u64;
    fn peer_read_by_file(fs: Handle, inode: u32, blocks: *const u32, count: usize) -> u64;
    fn peer_iterate(fs: Handle, inode: u32) -> u64;
    fn peer_scan(fs: Handle, buffer_blocks: c_int) -> u64;
    fn peer_size_at(fs: Handle, path: *const c_char) -> u64;
    #[link_name = "link_into"]
    fn c_link_into(image: *const c_char, to: *const c_char, paths: *const *const c_char, n: usize);
}

fn c_string(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).expect("a path has no NUL")
}

/// Hard-links each of `paths` in the image into `directory`, which must have an htree index.
pub fn link_into(image: &Path, directory: &CStr, paths: &[CString]) {
    let (image, paths) = (c_string(image), Vec::from_iter(paths.iter().map(|path| path.as_ptr())));
    // SAFETY: every string is a C string that outlives the call, and the count is the array's length.
    unsafe { c_link_into(image.as_ptr(), directory.as_ptr(), paths.as_ptr(), paths.len()) }
}

/// An open filesystem. The C side ends the process on any error, so the handle is always valid.
pub struct Libext2fs(Handle);

impl Libext2fs {
    pub fn open(path: &Path) -> Self {
        let path = c_string(path);
        // SAFETY: `path` is a C string that outlives the call.
        Self(unsafe { peer_open(path.as_ptr()) })
    }

    pub fn follow(&self, route: Route, inode: u32, blocks: &[u32]) -> u64 {
        // SAFETY: the handle is open, and the pointer and count are those of one slice.
        unsafe { route.1(self.0, inode, blocks.as_ptr(), blocks.len()) }
    }

    pub fn iterate(&self, inode: u32) -> u64 {
        // SAFETY: the handle is open.
        unsafe { peer_iterate(self.0, inode) }
    }

    pub fn size_at(&self, path: &CStr) -> u64 {
        // SAFETY: the handle is open, and `path` is a C string.
        unsafe { peer_size_at(self.0, path.as_ptr()) }
    }

    pub fn scan(&self, buffer_blocks: c_int) -> u64 {
        // SAFETY: the handle is open.
        unsafe { peer_scan(self.0, buffer_blocks) }
    }
}

impl Drop for Libext2fs {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and is not used again.
        unsafe { peer_close(self.0) }
    }
}
