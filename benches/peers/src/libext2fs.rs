//! The Rust side of `libext2fs.c`.

use std::ffi::{CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

type Handle = *mut c_void;

/// One way through libext2fs to an answer for each of a file's given blocks.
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
}

/// An open filesystem. The C side ends the process on any error, so the handle is always valid.
pub struct Libext2fs(Handle);

impl Libext2fs {
    pub fn open(path: &Path) -> Self {
        let path = CString::new(path.as_os_str().as_bytes()).expect("a path has no NUL");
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
