//! Folding without tables, which is enough to find any ASCII name.

use super::is_ignorable;

/// The folded form of a name, if that is ASCII.
pub(crate) fn fold(name: &[u8]) -> Option<impl Iterator<Item = u8>> {
    let text = str::from_utf8(name).ok()?;
    let parts = || text.split_inclusive(|_| true).map(spell_in_ascii);
    parts()
        .all(|part| part.is_ascii())
        .then(|| parts().flat_map(str::bytes).map(|byte| byte.to_ascii_lowercase()))
}

/// One character in ASCII, if it is among the few others that fold to it.
fn spell_in_ascii(character: &str) -> &str {
    match character {
        "ß" | "ẞ" => "ss",
        "ſ" => "s",
        "\u{37E}" => ";",
        "\u{1FEF}" => "`",
        "\u{212A}" => "k",
        "ﬀ" => "ff",
        "ﬁ" => "fi",
        "ﬂ" => "fl",
        "ﬃ" => "ffi",
        "ﬄ" => "ffl",
        "ﬅ" | "ﬆ" => "st",
        _ if character.starts_with(is_ignorable) => "",
        _ => character,
    }
}
