//! Times a verified lookup against libext2fs, with ext4-extents built as for firmware: no `std`,
//! so no CRC instruction and no vector code.
//!
//! Run it with `cargo run --release --no-default-features --bin no-std`.

use std::path::Path;

use ext4_extents::{Filesystem, RunKind};
use ext4_extents_peers::libext2fs::{LOOKUP_ROUTES, Libext2fs};
use ext4_extents_peers::race::{Race, Work, fold};
use ext4_extents_peers::{Outcome, images};

fn main() -> Outcome {
    if cfg!(any(feature = "std", feature = "crc-fast")) {
        return Err("run this with --no-default-features".into());
    }
    let image = images::large_files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("target/images"))?;
    // SAFETY: nothing writes to an image once it is made.
    let bytes = unsafe { memmap2::Mmap::map(&std::fs::File::open(&image)?)? };
    let (fs, peer) = (Filesystem::open(&bytes[..])?, &Libext2fs::open(&image));
    let file = fs.file("/fragmented")?;
    let (tree, inode) = (file.tree()?, file.number());

    // A large odd step scatters the lookups over the file.
    let scatter = |index: u32| index.wrapping_mul(0x9E37_79B9) % (2 * images::EXTENTS);
    let blocks = &(0..50_000).map(scatter).collect::<Vec<_>>();
    let physical = |&block| match tree.lookup(block).unwrap().kind() {
        RunKind::Written { physical } | RunKind::Unwritten { physical } => physical,
        RunKind::Hole => 0,
    };
    let routes = LOOKUP_ROUTES.map(|route| {
        (route.0, Box::new(move |n| peer.follow(route, inode, &blocks[..n])) as Work<'_>)
    });
    Race {
        name: "lookup-no-std",
        units: blocks.len(),
        per_unit: (1, "lookup"),
        ours: Box::new(|n| blocks[..n].iter().map(physical).fold(0, fold)),
        routes: routes.into(),
    }
    .run();
    Ok(())
}
