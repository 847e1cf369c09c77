//! Fuzzes the examples' parser of ddrescue mapfiles. Any text must give ordered ranges, or an error with
//! a valid line number.

#![no_main]

#[path = "../../examples/common/mapfile.rs"]
mod mapfile;

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    match mapfile::unfinished(text) {
        Ok(ranges) => {
            assert!(ranges.iter().all(|range| !range.is_empty()));
            assert!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start));
        }
        Err(malformed) => {
            let line_count = text.split(|&byte| byte == b'\n').count();
            assert!((1..=line_count + 1).contains(&malformed.line));
        }
    }
});
