// usage: stack IMAGE PATH EXPECTED
//
// Loads PATH from IMAGE on a stack that is filled with a pattern, and prints how many bytes of
// the pattern were overwritten. The loaded bytes must equal the file EXPECTED. The load is then
// repeated with each of its first reads damaged in turn, so that the error paths count too.

#include <err.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/types.h>
#include <ucontext.h>

enum { SECTOR = 512, PATTERN = 0xA5, DAMAGED_READS = 64 };

ssize_t load_file(bool (*read)(uint64_t, uint8_t *, size_t), void *buffers, const char *path,
                  uint8_t *memory);

static uint8_t image[32 << 20], expected[4 << 20], memory[4 << 20], buffers[64 << 10];
static _Alignas(16) uint8_t stack[256 << 10];
static size_t image_length;
static const char *path;
static ssize_t loaded;
static int reads, damaged_read;

// The precompiled `core` refers to this, though nothing unwinds.
void rust_eh_personality(void) {}

static bool read_sectors(uint64_t first, uint8_t *target, size_t length) {
    if (first > image_length / SECTOR || length > image_length - first * SECTOR) return false;
    memcpy(target, image + first * SECTOR, length);
    if (++reads == damaged_read)
        for (size_t at = 4; at < length; at += 32) target[at] ^= 0x40;
    return true;
}

static void load(void) { loaded = load_file(read_sectors, buffers, path, memory); }

static size_t stack_of_load(void) {
    ucontext_t caller, callee;
    memset(stack, PATTERN, sizeof stack);
    reads = 0;
    getcontext(&callee);
    callee.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    callee.uc_link = &caller;
    makecontext(&callee, load, 0);
    swapcontext(&caller, &callee);
    size_t untouched = 0;
    while (stack[untouched] == PATTERN) untouched++;
    return sizeof stack - untouched;
}

static size_t read_file(const char *name, uint8_t *target, size_t capacity) {
    FILE *file = fopen(name, "rb");
    if (!file) err(1, "%s", name);
    size_t length = fread(target, 1, capacity, file);
    fclose(file);
    return length;
}

int main(int count, char **arguments) {
    if (count != 4) errx(2, "usage: stack IMAGE PATH EXPECTED");
    image_length = read_file(arguments[1], image, sizeof image);
    path = arguments[2];
    size_t length = read_file(arguments[3], expected, sizeof expected);

    size_t peak = stack_of_load();
    if (loaded != (ssize_t)length || memcmp(memory, expected, length))
        errx(1, "%s was not loaded correctly", path);
    for (damaged_read = 1; damaged_read <= DAMAGED_READS; damaged_read++) {
        size_t used = stack_of_load();
        if (used > peak) peak = used;
    }
    printf("%zu\n", peak);
}
