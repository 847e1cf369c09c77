//! Loads `/boot/kernel` from the first ext4 partition that has it, through Block I/O and with no
//! heap.
//!
//! Build it with `cargo build --release --target x86_64-unknown-uefi`.

#![no_main]
#![no_std]

use ext4_extents::{Error, Filesystem, SectorError, Sectors};
use uefi::boot::{self, AllocateType, MemoryType, OpenProtocolAttributes, OpenProtocolParams};
use uefi::proto::media::block::BlockIO;
use uefi::{Handle, Status, entry, println};

const PATH: &str = "/boot/kernel";

/// Read buffers: enough for blocks of up to 4 KiB, and trees of up to three levels below the inode. The
/// alignment satisfies a device's `IoAlign`.
#[repr(align(4096))]
struct Buffers([[u8; 4096]; 5]);

#[derive(Debug, thiserror::Error)]
enum LoadError {
    #[error(transparent)]
    Filesystem(#[from] Error<SectorError<uefi::Error>>),
    #[error(transparent)]
    Firmware(#[from] uefi::Error),
}

#[entry]
fn main() -> Status {
    let Ok(devices) = boot::locate_handle_buffer(boot::SearchType::from_proto::<BlockIO>()) else {
        return Status::NO_MEDIA;
    };
    for (number, &device) in devices.iter().enumerate() {
        let mut reads = 0;
        match load(device, &mut reads) {
            Ok(kernel) => {
                // A real boot loader would start the kernel here.
                let checksum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(kernel);
                println!(
                    "loaded {} bytes with CRC32 {checksum:08x} in {reads} reads",
                    kernel.len()
                );
                return Status::SUCCESS;
            }
            Err(LoadError::Filesystem(Error::Source { offset, source, .. })) => {
                println!("device {number}: byte {offset}: {source:?}")
            }
            Err(error) => println!("device {number}: {error}"),
        }
    }
    Status::NOT_FOUND
}

fn load(handle: Handle, reads: &mut u32) -> Result<&'static [u8], LoadError> {
    let params = OpenProtocolParams { handle, agent: boot::image_handle(), controller: None };
    // SAFETY: nothing removes the device while it is read. To open it exclusively would disconnect
    // the firmware's own drivers, and with them the partitions.
    let device =
        unsafe { boot::open_protocol::<BlockIO>(params, OpenProtocolAttributes::GetProtocol) }?;
    let (media, mut buffers) = (device.media(), Buffers([[0; 4096]; 5]));
    let disk = Sectors::new(media.block_size(), &mut buffers.0, |sector, buffer: &mut [u8]| {
        *reads += 1;
        device.read_blocks(media.media_id(), sector, buffer)
    })
    .with_memory_alignment(media.io_align());

    let fs = Filesystem::open(&disk)?;
    if fs.needs_recovery() {
        // A replay needs a heap: see `ext4_extents::journal::open`.
        println!("warning: the journal is not replayed, so {PATH} may be out of date");
    }
    let mut file = fs.file(PATH)?.reader()?;
    let size = usize::try_from(file.size()).or(Err(uefi::Error::from(Status::OUT_OF_RESOURCES)))?;
    let pages = size.div_ceil(boot::PAGE_SIZE).max(1);
    let start = boot::allocate_pages(AllocateType::AnyPages, MemoryType::LOADER_DATA, pages)?;
    // SAFETY: the pages are ours, hold `size` bytes, and are zeroed before the slice is created.
    let memory = unsafe {
        start.write_bytes(0, size);
        core::slice::from_raw_parts_mut(start.as_ptr(), size)
    };
    if let Err(error) = file.read_at(0, memory) {
        // SAFETY: `memory` is not used again.
        unsafe { boot::free_pages(start, pages) }?;
        return Err(error.into());
    }
    Ok(memory)
}
