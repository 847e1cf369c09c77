//! A recovery tool's use: gets what is left of a damaged file, and says what is not.
//!
//! The image is a slice, as an mmap would give it, so nothing is copied.

use std::error::Error;

use ext4_extents::{Filesystem, RunKind, Tree};

fn main() -> Result<(), Box<dyn Error>> {
    let image = damaged_image()?;
    let fs = Filesystem::open(&image[..])?;
    let tree = fs.file("/deep")?.cloned().tree()?;

    println!("what is provably right:");
    salvage(&tree, &image);
    println!("trusting nodes whose only fault is their checksum:");
    salvage(&tree.ignoring_checksums(), &image);
    Ok(())
}

fn salvage(tree: &Tree<&[u8]>, image: &[u8]) {
    let block_size = u64::from(tree.root().geometry().block_size());
    let mut recovered = 0;
    for run in tree.runs().salvage() {
        match run.map(|run| (run.kind(), run.length())) {
            Ok((RunKind::Written { physical }, length)) => {
                // A sound tree can still point past the end of an image that was cut short.
                let from_start = image.get((physical * block_size) as usize..).unwrap_or_default();
                recovered += from_start.len().min((length * block_size) as usize);
            }
            Ok((RunKind::Unwritten { .. } | RunKind::Hole, _)) => {}
            Err(lost) => println!("  {}", lost.cause()),
        }
    }
    println!("  {recovered} bytes of data recovered");
}

/// The demo image, with one leaf of `/deep` wiped and the checksum of another spoilt.
fn damaged_image() -> Result<Vec<u8>, Box<dyn Error>> {
    let sound = include_bytes!("demo.img");
    let fs = Filesystem::open(sound)?;
    let nodes = fs.file("/deep")?.tree()?.nodes().collect::<Result<Vec<_>, _>>()?;
    let offsets: Vec<_> =
        nodes.iter().filter_map(|node| Some(node.block()? as usize * 1024)).collect();
    let mut image = sound.to_vec();
    image[offsets[2]..][..1024].fill(0);
    image[offsets[4] + 1020] ^= 1;
    Ok(image)
}
