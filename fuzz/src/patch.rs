//! Turns the fuzzer's bytes into patches to a real image. Each patch targets one structure and then
//! updates its checksum, so that the fuzzer gets past checksum verification. Some leave the checksum
//! wrong, because a bug may need one structure with bad contents and another with a bad checksum.

use std::sync::LazyLock;

use ext4_extents::{FileKind, Filesystem, RunKind};

use crate::model::image::{Image, SUPERBLOCK};
use crate::model::{get, journal};
use crate::{Input, overwrite};

/// Returns the most reads that any walk of a tree, a directory or the inodes may take: one per 12 bytes
/// of `image`. A truncated image gets the limit of the smallest complete base image.
pub fn read_limit(image: &[u8]) -> usize {
    image.len().max(320 << 10) / 12
}

#[derive(Clone, Copy)]
enum Target {
    Superblock,
    Descriptor(usize),
    Bitmap(usize),
    Inode(u32),
    Node(u32, u64),
    Directory(u32, u64),
    Attributes(u64),
    Orphans(u32, u64),
    /// A jbd2 metadata block, or the journalled copy of the superblock. Its checksum is not updated
    /// after a patch.
    Logged(u64),
}

impl Target {
    fn bytes(self, image: &Image) -> std::ops::Range<usize> {
        match self {
            Self::Superblock => SUPERBLOCK..SUPERBLOCK + 1024,
            Self::Descriptor(group) => image.descriptor(group),
            Self::Bitmap(group) => image.inode_bitmap(group),
            Self::Inode(inode) => image.inode(inode),
            Self::Node(_, block)
            | Self::Directory(_, block)
            | Self::Attributes(block)
            | Self::Orphans(_, block)
            | Self::Logged(block) => image.block(block),
        }
    }
}

static BASES: LazyLock<[(Image, Vec<Target>); 3]> = LazyLock::new(|| {
    let images: [&[u8]; 3] = [
        include_bytes!("../images/ext4.img"),
        include_bytes!("../images/ext2.img"),
        include_bytes!("../images/snapshot.img"),
    ];
    images.map(|bytes| (Image::new(bytes.to_vec()), targets(bytes)))
});

fn targets(bytes: &[u8]) -> Vec<Target> {
    let mut targets = vec![Target::Superblock, Target::Inode(1)];
    targets.extend((0..2).flat_map(|group| [Target::Descriptor(group), Target::Bitmap(group)]));
    for inode in Filesystem::open(bytes).unwrap().inodes().map(Result::unwrap) {
        let number = inode.number();
        targets.push(Target::Inode(number));
        targets.extend(inode.attribute_block().map(Target::Attributes));
        let Ok(tree) = inode.tree() else { continue };
        targets.extend(
            tree.nodes().filter_map(|node| Some(Target::Node(number, node.unwrap().block()?))),
        );
        for extent in tree.extents().map(Result::unwrap) {
            let RunKind::Written { physical } = extent.kind() else { continue };
            let blocks = physical..physical + extent.length();
            if inode.kind() == FileKind::Directory {
                targets.extend(blocks.take(3).map(|block| Target::Directory(number, block)));
            } else if u64::from(number) == get::<4>(bytes, SUPERBLOCK + 0x280) {
                targets.extend(blocks.map(|block| Target::Orphans(number, block)));
            } else {
                let is_logged = |&block: &u64| {
                    let bytes = &bytes[block as usize * 1024..];
                    bytes.starts_with(&journal::MAGIC) || get::<2>(bytes, 0x38) == 0xEF53
                };
                targets.extend(blocks.filter(is_logged).map(Target::Logged));
            }
        }
    }
    targets
}

/// Applies the patches in `input` to a base image. Returns the result, and the inodes whose structures
/// were targeted.
///
/// The input is a byte that picks the image, and then patches: a byte for the target, one for the kind
/// of patch and its length, two for the offset, and the new bytes.
pub fn patched_image(input: &mut Input<'_>) -> (Vec<u8>, Vec<u32>) {
    let (base, targets) = input.pick(&*BASES);
    let (mut image, mut inodes, mut length) = (base.clone(), Vec::new(), base.bytes.len());
    while !input.0.is_empty() {
        let (target, manner, offset) =
            (*input.pick(targets), input.number::<1>(), input.number::<2>());
        let bytes = input.bytes(1 + manner as usize % 32);
        let edit = |structure: &mut [u8]| overwrite(structure, offset, bytes);
        let anywhere = offset as usize * (base.bytes.len() >> 16);
        if let Target::Inode(inode) | Target::Node(inode, _) | Target::Directory(inode, _) = target
        {
            inodes.push(inode);
        }
        match (manner / 32, target) {
            (7, _) => length = length.min(anywhere),
            (6, _) => overwrite(&mut image.bytes, anywhere as u64, bytes),
            (5, _) => edit(&mut image.bytes[target.bytes(base)]),
            (_, Target::Superblock) => image.edit_superblock(edit),
            (_, Target::Descriptor(group)) => image.edit_descriptor(group, edit),
            (_, Target::Bitmap(group)) => {
                edit(&mut image.bytes[base.inode_bitmap(group)]);
                image.edit_descriptor(group, |_| ());
            }
            (_, Target::Inode(inode)) => image.edit_inode(inode, edit),
            (_, Target::Node(inode, block)) => image.edit_node(inode, Some(block), edit),
            (_, Target::Directory(inode, block)) => image.edit_directory(inode, block, edit),
            (_, Target::Attributes(block)) => image.edit_attributes(block, edit),
            (_, Target::Orphans(inode, block)) => image.edit_orphans(inode, block, edit),
            (_, Target::Logged(_)) => edit(&mut image.bytes[target.bytes(base)]),
        }
    }
    image.bytes.truncate(length);
    inodes.sort_unstable();
    inodes.dedup();
    (image.bytes, inodes)
}
