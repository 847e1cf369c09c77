//! The CRCs that ext4 uses, implemented independently from their polynomials.

const fn shift_out_byte(mut register: u32, polynomial: u32) -> u32 {
    let mut bit = 0;
    while bit < 8 {
        register = if register & 1 == 1 { register >> 1 ^ polynomial } else { register >> 1 };
        bit += 1;
    }
    register
}

static CASTAGNOLI: [u32; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < 256 {
        table[byte] = shift_out_byte(byte as u32, 0x82F6_3B78);
        byte += 1;
    }
    table
};

/// The CRC32c register after `bytes`, with no inversion at either end.
pub fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    bytes.iter().fold(state, |register, &byte| {
        register >> 8 ^ CASTAGNOLI[usize::from(register as u8 ^ byte)]
    })
}

pub fn crc16(bytes: &[u8]) -> u16 {
    bytes.iter().fold(0xFFFF, |register, &byte| shift_out_byte(register ^ u32::from(byte), 0xA001))
        as u16
}

pub fn inode_seed(fs_seed: u32, number: u32, generation: u32) -> u32 {
    crc32c(crc32c(fs_seed, &number.to_le_bytes()), &generation.to_le_bytes())
}

/// Stores an extent node's checksum after its `eh_max` entries, if there is room for it.
pub fn seal_node(node: &mut [u8], seed: u32) {
    let tail = 12 + 12 * super::get::<2>(node, 4) as usize;
    if tail + 4 <= node.len() {
        let checksum = crc32c(seed, &node[..tail]);
        super::put::<4>(node, tail, checksum.into());
    }
}
