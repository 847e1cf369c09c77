// An `LD_PRELOAD` library that makes `pread` fail on chosen 512-byte sectors. FAILURES holds pairs of a
// sector and a mask: the sector's n-th read fails if bit n is set, and bit 31 applies to all later
// reads. If READ_LOG names a file, the offset and length of each read are appended to it.
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t pread64(int file, void *buffer, size_t length, off64_t offset) {
    static unsigned tries[16];
    const char *rest = getenv("FAILURES");
    long long sector;
    unsigned mask, fails = 0;
    for (int at = 0, used; at < 16 && sscanf(rest, "%lld %u%n", &sector, &mask, &used) == 2; at++) {
        rest += used;
        if (offset < (sector + 1) * 512 && sector * 512 < offset + (long long)length) {
            fails |= mask >> (tries[at] < 31 ? tries[at]++ : 31) & 1;
        }
    }
    if (getenv("READ_LOG")) {
        FILE *log = fopen(getenv("READ_LOG"), "a");
        fprintf(log, "%lld %zu\n", (long long)offset, length);
        fclose(log);
    }
    if (fails) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pread64, file, buffer, length, offset);
}
