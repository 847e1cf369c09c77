//! Case folding without Unicode tables, which is enough to look up any ASCII name.

use super::is_ignorable;

/// The case-folded form of a name, or `None` unless that form is pure ASCII.
pub(crate) fn fold(name: &[u8]) -> Option<impl Iterator<Item = u8>> {
    let text = str::from_utf8(name).ok()?;
    let parts = || text.split_inclusive(|_| true).map(spell_in_ascii);
    parts()
        .all(|part| part.is_ascii())
        .then(|| parts().flat_map(str::bytes).map(|byte| byte.to_ascii_lowercase()))
}

/// Maps the few non-ASCII characters that case-fold to ASCII to their folded form, and Unicode's
/// default-ignorable characters (such as the soft hyphen) to nothing. Returns any other character
/// unchanged.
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
