//! Counts the metadata and special files that `extract` drops, but that `tar` would keep.

use ext4_extents::Metadata;

#[derive(Default)]
pub struct Omissions {
    owners: u64,
    set_id_bits: u64,
    pub special_files: u64,
    pub attributes: u64,
}

impl Omissions {
    /// Records what the copy of one inode loses: its owner, if that is not this process's user and
    /// group, and its setuid or setgid bit, if it has one.
    pub fn count(&mut self, metadata: Metadata) {
        self.owners += u64::from(!crate::platform::is_ours(metadata));
        self.set_id_bits += u64::from(metadata.permissions() & 0o6000 != 0);
    }

    /// Summarises the omissions in one sentence. Returns `None` if there are none.
    pub fn summary(&self) -> Option<String> {
        let counts = [
            ("owners", self.owners),
            ("set-id bits", self.set_id_bits),
            ("devices and FIFOs", self.special_files),
            ("extended attributes", self.attributes),
        ];
        let lost = counts.iter().filter(|(_, count)| *count > 0);
        let lost = Vec::from_iter(lost.map(|(what, count)| format!("{what} ({count})")));
        (!lost.is_empty()).then(|| {
            format!("note: the copy lacks {}. The `tar` example keeps them.", lost.join(", "))
        })
    }
}
