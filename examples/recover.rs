//! A recovery tool's use: gets what is left of a damaged file, and says what is not.

use std::error::Error;

use ext4_extents::{Filesystem, Inode};

fn main() -> Result<(), Box<dyn Error>> {
    let image = damaged_image()?;
    let fs = Filesystem::open(&image[..])?;
    let file = fs.file("/deep")?;

    println!("what is provably right:");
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
