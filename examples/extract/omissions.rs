//! What a copy lacks, and an archive would have.

#[derive(Default)]
pub struct Omissions {
    pub owners: u64,
    pub set_id_bits: u64,
    pub special_files: u64,
    pub attributes: u64,
}

impl Omissions {
    /// One sentence, unless nothing was left out.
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
