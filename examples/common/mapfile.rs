//! Parses a GNU ddrescue mapfile, which records the parts of a disk that have been copied.

use std::ops::Range;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line} of the mapfile is malformed: {problem}")]
pub struct Malformed {
    pub line: usize,
    problem: &'static str,
}

/// Returns the byte ranges that the mapfile does not mark as finished, in order. The last range ends at
/// `u64::MAX`.
pub fn unfinished(text: &[u8]) -> Result<Vec<Range<u64>>, Malformed> {
    let text = String::from_utf8_lossy(text);
    let mut lines = (1..).zip(text.lines()).filter_map(|(number, line)| {
        let words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
        Some((number, Vec::from_iter(words))).filter(|(_, words)| !words.is_empty())
    });
    let (line, status) = lines.next().unwrap_or((text.lines().count() + 1, Vec::new()));
    if !is_status_line(&status) {
        return Err(Malformed { line, problem: "expected the current position, status and pass" });
    }
    let (mut ranges, mut finished_end, mut last_end) = (Vec::new(), 0, 0);
    for (line, words) in lines {
        let malformed = |problem| Malformed { line, problem };
        let [start, size, status] = words[..] else {
            return Err(malformed("expected a position, a size and a status"));
        };
        let bytes = parse_number(start).zip(parse_number(size));
        let bytes = bytes.and_then(|(start, size)| Some(start..start.checked_add(size)?));
        let bytes = bytes
            .ok_or(malformed("its position and size must be numbers, with a sum below 2^64"))?;
        if bytes.start < std::mem::replace(&mut last_end, bytes.end) {
            return Err(malformed("it starts before the end of the block before it"));
        }
        match status {
            "+" => ranges.push(std::mem::replace(&mut finished_end, bytes.end)..bytes.start),
            "?" | "*" | "/" | "-" => {}
            _ => return Err(malformed("its status must be one of ? * / - +")),
        }
    }
    ranges.push(finished_end..u64::MAX);
    ranges.retain(|bytes| !bytes.is_empty());
    Ok(ranges)
}

/// Whether `words` form the mapfile's status line: a position, a status and a pass number. Older
/// versions of ddrescue omit the pass number.
fn is_status_line(words: &[&str]) -> bool {
    let [position, status, pass @ ..] = words else { return false };
    parse_number(position).is_some()
        && ["?", "*", "/", "-", "F", "G", "+"].contains(status)
        && pass.len() <= 1
        && pass.iter().all(|pass| pass.parse::<u32>().is_ok())
}

/// Parses a number as C does: hexadecimal after `0x`, octal after `0`, and otherwise decimal.
fn parse_number(word: &str) -> Option<u64> {
    let (digits, radix) = match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (word, if word.starts_with('0') { 8 } else { 10 }),
    };
    u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}
