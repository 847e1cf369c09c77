//! Data recovery: reads what is left of a damaged file, and reports what is lost.

use std::error::Error;

use ext4_extents::{Filesystem, Inode};

fn main() -> Result<(), Box<dyn Error>> {
    let image = damaged_image()?;
    let fs = Filesystem::open(&image[..])?;
    let file = fs.file("/deep")?;

    println!("using only nodes that pass verification:");
    salvage(&file)?;
    println!("trusting nodes whose only fault is their checksum:");
    Ok(salvage(&file.ignoring_checksums())?)
}

fn salvage(file: &Inode<&&[u8]>) -> Result<(), ext4_extents::Error> {
    let (mut reader, mut buffer, mut recovered) = (file.salvage_reader()?, [0; 4096], 0);
    while let Some((bytes, piece)) = reader.next_piece(&mut buffer) {
        match piece {
            Ok(()) => recovered += bytes.end - bytes.start,
            Err(cause) => println!("  {cause}"),
        }
    }
    println!("  {recovered} bytes of data recovered");
    Ok(())
}

/// The demo image, with one leaf of `/deep` zeroed and the checksum of another corrupted.
fn damaged_image() -> Result<Vec<u8>, Box<dyn Error>> {
    let original = include_bytes!("demo.img");
    let fs = Filesystem::open(original)?;
    let nodes = fs.file("/deep")?.tree()?.nodes().collect::<Result<Vec<_>, _>>()?;
    let offsets: Vec<_> =
        nodes.iter().filter_map(|node| Some(node.block()? as usize * 1024)).collect();
    let mut image = original.to_vec();
    image[offsets[2]..][..1024].fill(0);
    image[offsets[4] + 1020] ^= 1;
    Ok(image)
}
