//! Which names and characters Linux folds.

/// Whether Linux folds the name at all. It must be UTF-8, but a continuation byte that continues
/// nothing passes too, unless it is the first. Any other name is taken as plain bytes.
pub(crate) fn is_text(name: &[u8]) -> bool {
    name.utf8_chunks().enumerate().all(|(index, chunk)| match chunk.invalid() {
        [] => true,
        [0x80..0xC0] => index > 0 || !chunk.valid().is_empty(),
        _ => false,
    })
}

/// Whether the name has a character that folding drops.
pub(crate) fn has_ignorable(name: &[u8]) -> bool {
    name.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).any(is_ignorable)
}

/// Unicode's `Default_Ignorable_Code_Point`, as of 12.1.
pub(super) fn is_ignorable(character: char) -> bool {
    matches!(
        u32::from(character),
        0xAD | 0x34F | 0x61C | 0x3164 | 0xFEFF | 0xFFA0
            | 0x115F..=0x1160
            | 0x17B4..=0x17B5
            | 0x180B..=0x180E
            | 0x200B..=0x200F
            | 0x202A..=0x202E
            | 0x2060..=0x206F
            | 0xFE00..=0xFE0F
            | 0xFFF0..=0xFFF8
            | 0x1_BCA0..=0x1_BCA3
            | 0x1_D173..=0x1_D17A
            | 0xE_0000..=0xE_0FFF
    )
}
