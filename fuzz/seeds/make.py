#!/usr/bin/env python3
"""Write the seeds in this directory. Each follows the order in which its target reads its input."""
import pathlib, struct

# Indexes into the list of patch targets that `targets` in src/patch.rs builds.
SUPERBLOCK, ROOT_INODE = 0, 6


def node(depth, count, manner=0):
    entry = (lambda at: struct.pack("<IIHH", 9 * at, 50 + at, 0, 0)) if depth else (lambda at: struct.pack("<IHHI", 9 * at, 32769 if at % 2 else 9, 0, 50 + at))
    header = struct.pack("<HHHHI", 0xF30A, count, 4 if manner == 3 else 84, depth, 0)
    return struct.pack("<BBBIIB", 0, 4 * (depth == 0), depth, 0, 2**32 - 1, manner) + header + b"".join(map(entry, range(count)))


def tree(depth, fill, oddities, count):
    return bytes([0, 5, depth, fill, oddities, *bytes(12), 0, count]) + b"".join(bytes([at % 3, 0, at % 3, at, 1 + at, 128 * (at % 2)]) for at in range(count))


def patch(target, offset, data):
    return struct.pack("<BBH", target, len(data) - 1, offset) + data


def image(base, patches):
    return bytes([0, 14, 0, 0, 0, base]) + patches


def path(text, base):
    return bytes([len(text)]) + text + bytes([0, 50, 0, 0, 0, 0, 20, base])


SEEDS = {
    "node": {"leaf": node(0, 40), "index": node(2, 40), "root": node(0, 3, manner=3)},
    "tree": {"wide": tree(1, 90, 0, 40), "deep": tree(5, 0, 7, 12), "changed": tree(2, 2, 0, 20) + patch(3, 12, b"\1")},
    "indirect": {"triple": bytes(9) + bytes([0, 0, 11, 30, 1, 0, 12, 2, 2, 1, 2, 0, 255, 42, 1, 3, 0, 1, 5, 1, 4, 0, 0, 7, 0, 7, 0, 0, 8, 0])},
    "image": {
        "ext4": image(0, patch(SUPERBLOCK, 0x78, b"label")),
        "ext2": image(1, patch(SUPERBLOCK, 0x78, b"label")),
        "meta-bg": image(0, patch(SUPERBLOCK, 0x60, b"\xd2") + patch(SUPERBLOCK, 0xFE, b"\0\4")),
        "unwritten-directory": image(0, patch(ROOT_INODE, 0x38, b"\1\x80")),
        "shared-directory": image(0, patch(ROOT_INODE, 6, b"\2") + patch(ROOT_INODE, 0x2A, b"\2") + patch(ROOT_INODE, 0x34, struct.pack("<" + 2 * "IHHI", 0, 60, 0, 64, 60, 60, 0, 64))),
    },
    "paths": {"links": path(b"/m", 0), "hashed": path(b"a/b/r/3nnnnn", 0), "indirect": path(b"/c/../s", 1), "loop": path(b"/o/", 1)},
}

ACL = struct.pack("<IHHHHIHHHHHH", 1, 1, 6, 2, 4, 1000, 4, 4, 16, 4, 32, 0)
SEEDS["attributes"] = {
    "acl": bytes([1, 2, 0, len(ACL)]) + ACL + bytes([2, 1, 1, 255]) + b"v" + bytes([4, 1, 2]) + b"tvv",
    "capability": bytes([1, 6, 10, 24]) + b"capability" + struct.pack("<6I", 0x3000001, 1, 0, 0, 0, 0),
}
SEEDS["owners"] = {name: SEEDS["image"][name] for name in ("ext2", "ext4", "shared-directory")}
SEEDS["owners"]["backup"] = b"\3" + SEEDS["image"]["ext4"][1:]
SEEDS["owners"]["snapshot"] = SEEDS["image"]["snapshot"] = image(2, patch(SUPERBLOCK, 0x78, b"label"))
SEEDS["journal"] = {"internal": bytes([0, 0, 4, 2]), "internal-unverified": bytes([0, 0, 5, 2])}
SEEDS["deleted"] = {"internal": struct.pack("<I3B", 0xF << 14, 16, 0, 2)}
SEEDS["sources"] = {f"image-{base}": bytes([base, base, 0, 0, 0, base]) + patch(ROOT_INODE, 8, b"\1") for base in range(3)}

for target, seeds in SEEDS.items():
    directory = pathlib.Path(__file__).parent / target
    directory.mkdir(exist_ok=True)
    for name, data in seeds.items():
        (directory / name).write_bytes(data)
