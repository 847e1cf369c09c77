/* The workloads as a C program would write them, so that libext2fs pays for no foreign calls.
 * Each returns a digest of its results, folded as in race.rs. Checksums are on by default. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>

#include <ext2fs/ext2fs.h>

#define BLOCK_SIZE 4096

static void must(errcode_t code, const char *what) {
    if (code) {
        fprintf(stderr, "libext2fs: %s: %s\n", what, error_message(code));
        exit(1);
    }
}

static inline uint64_t fold(uint64_t digest, uint64_t value) {
    return (digest << 5 | digest >> 59) ^ value;
}

static uint64_t fold_block(uint64_t digest, const char *block) {
    uint64_t first, last;
    memcpy(&first, block, 8);
    memcpy(&last, block + BLOCK_SIZE - 8, 8);
    return fold(fold(digest, first), last);
}

ext2_filsys peer_open(const char *path) {
    ext2_filsys fs;
    initialize_ext2_error_table();
    must(ext2fs_open(path, EXT2_FLAG_64BITS, 0, 0, unix_io_manager, &fs), "open");
    return fs;
}

void peer_close(ext2_filsys fs) {
    must(ext2fs_close_free(&fs), "close");
}

static ext2_extent_handle_t open_handle(ext2_filsys fs, uint32_t number) {
    ext2_extent_handle_t handle;
    must(ext2fs_extent_open(fs, number, &handle), "extent_open");
    return handle;
}

/* Returns the physical block for `block`, or 0 for a hole. */
static inline uint64_t seek_handle(ext2_extent_handle_t handle, uint32_t block) {
    struct ext2fs_extent extent;
    errcode_t code = ext2fs_extent_goto(handle, block);
    if (code == EXT2_ET_EXTENT_NOT_FOUND)
        return 0;
    must(code, "extent_goto");
    must(ext2fs_extent_get(handle, EXT2_EXTENT_CURRENT, &extent), "extent_get");
    return extent.e_pblk + (block - extent.e_lblk);
}

uint64_t peer_lookup_by_handle(ext2_filsys fs, uint32_t number, const uint32_t *blocks, size_t count) {
    ext2_extent_handle_t handle = open_handle(fs, number);
    uint64_t digest = 0;
    for (size_t i = 0; i < count; i++)
        digest = fold(digest, seek_handle(handle, blocks[i]));
    ext2fs_extent_free(handle);
    return digest;
}

uint64_t peer_lookup_by_bmap(ext2_filsys fs, uint32_t number, const uint32_t *blocks, size_t count) {
    static char scratch[2 * BLOCK_SIZE];
    struct ext2_inode inode;
    uint64_t digest = 0;
    must(ext2fs_read_inode(fs, number, &inode), "read_inode");
    for (size_t i = 0; i < count; i++) {
        blk64_t physical;
        must(ext2fs_bmap2(fs, number, &inode, scratch, 0, blocks[i], NULL, &physical), "bmap2");
        digest = fold(digest, physical);
    }
    return digest;
}

uint64_t peer_read_by_handle(ext2_filsys fs, uint32_t number, const uint32_t *blocks, size_t count) {
    static char buffer[BLOCK_SIZE];
    ext2_extent_handle_t handle = open_handle(fs, number);
    uint64_t digest = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t physical = seek_handle(handle, blocks[i]);
        /* A negative count is in bytes, and avoids the copy into the block cache. */
        if (physical)
            must(io_channel_read_blk64(fs->io, physical, -BLOCK_SIZE, buffer), "read_blk64");
        else
            memset(buffer, 0, BLOCK_SIZE);
        digest = fold_block(digest, buffer);
    }
    ext2fs_extent_free(handle);
    return digest;
}

uint64_t peer_read_by_file(ext2_filsys fs, uint32_t number, const uint32_t *blocks, size_t count) {
    static char buffer[BLOCK_SIZE];
    ext2_file_t file;
    uint64_t digest = 0;
    must(ext2fs_file_open(fs, number, 0, &file), "file_open");
    for (size_t i = 0; i < count; i++) {
        must(ext2fs_file_llseek(file, (uint64_t)blocks[i] * BLOCK_SIZE, EXT2_SEEK_SET, NULL), "llseek");
        must(ext2fs_file_read(file, buffer, BLOCK_SIZE, NULL), "file_read");
        digest = fold_block(digest, buffer);
    }
    must(ext2fs_file_close(file), "file_close");
    return digest;
}

static uint64_t fold_extents(uint64_t digest, ext2_extent_handle_t handle) {
    struct ext2fs_extent extent;
    errcode_t code = ext2fs_extent_get(handle, EXT2_EXTENT_ROOT, &extent);
    for (; !code; code = ext2fs_extent_get(handle, EXT2_EXTENT_NEXT_LEAF, &extent))
        if (extent.e_flags & EXT2_EXTENT_FLAGS_LEAF)
            digest = fold(digest, extent.e_lblk + extent.e_pblk + extent.e_len);
    if (code != EXT2_ET_EXTENT_NO_NEXT)
        must(code, "extent_get");
    ext2fs_extent_free(handle);
    return digest;
}

uint64_t peer_iterate(ext2_filsys fs, uint32_t number) {
    return fold_extents(0, open_handle(fs, number));
}

/* Scans all inodes. `buffer_blocks` is the inode table blocks per read, or 0 for the default. */
uint64_t peer_scan(ext2_filsys fs, int buffer_blocks) {
    ext2_inode_scan scan;
    /* Asking for the whole inode avoids an allocation and a copy in the library. */
    union { struct ext2_inode base; char whole[256]; } inode;
    uint64_t digest = 0;
    must(ext2fs_open_inode_scan(fs, buffer_blocks, &scan), "open_inode_scan");
    for (;;) {
        ext2_ino_t number;
        ext2_extent_handle_t handle;
        must(ext2fs_get_next_inode_full(scan, &number, &inode.base, sizeof inode), "get_next_inode");
        if (!number)
            break;
        if (!inode.base.i_links_count || !(inode.base.i_flags & EXT4_EXTENTS_FL))
            continue;
        must(ext2fs_extent_open2(fs, number, &inode.base, &handle), "extent_open2");
        digest = fold_extents(digest, handle);
    }
    ext2fs_close_inode_scan(scan);
    return digest;
}

static ext2_ino_t find(ext2_filsys fs, const char *path) {
    ext2_ino_t number;
    must(ext2fs_namei(fs, EXT2_ROOT_INO, EXT2_ROOT_INO, path, &number), path);
    return number;
}

uint64_t peer_size_at(ext2_filsys fs, const char *path) {
    struct ext2_inode inode;
    must(ext2fs_read_inode(fs, find(fs, path), &inode), "read_inode");
    return EXT2_I_SIZE(&inode);
}

/* Hard-links `paths` into `directory`, as untimed set-up. Link counts are left for e2fsck to correct. */
void link_into(const char *image, const char *directory, const char *const *paths, size_t count) {
    ext2_filsys fs;
    must(ext2fs_open(image, EXT2_FLAG_64BITS | EXT2_FLAG_RW, 0, 0, unix_io_manager, &fs), "open");
    must(ext2fs_read_bitmaps(fs), "read_bitmaps");
    ext2_ino_t parent = find(fs, directory);
    for (size_t i = 0; i < count; i++) {
        const char *name = strrchr(paths[i], '/') + 1;
        must(ext2fs_link(fs, parent, name, find(fs, paths[i]), EXT2_FT_REG_FILE), "link");
    }
    must(ext2fs_close_free(&fs), "close");
}
