//! `extract` with names that Windows forbids or treats specially.

use std::fs;

use crate::model::get;
use crate::model::image::{I_BLOCK, Image};
use crate::support::examples::Scratch;

#[test]
fn special_windows_names_neither_escape_the_destination_nor_replace_a_file() {
    let valid = Image::new(include_bytes!("../../../examples/demo.img").to_vec());
    let root = get::<4>(&valid.bytes[valid.inode(2)], I_BLOCK + 20);
    let odd_names = [
        "CON", "nul.txt", "Com1 .x", "a:b", "sparse:x", "c:", r"..\x", r"\x", "a*", "a\tb",
        "SPARSE", "sparse.", "sparse ", ".. ",
    ];
    // Give each name once to a file and once to a directory.
    let names = odd_names.into_iter().chain(["CONSOLE", "é"]);
    for (name, old) in names.flat_map(|name| [(name, "preallocated"), (name, "lost+found")]) {
        let mut image = valid.clone();
        image.edit_directory(2, root, |block| {
            let at = block.windows(old.len()).position(|name| name == old.as_bytes()).unwrap();
            block[at - 2] = name.len() as u8;
            block[at..][..name.len()].copy_from_slice(name.as_bytes());
        });
        let outer = Scratch::unused();
        let destination = outer.0.join("out");
        let ran =
            Scratch::holding(&image.bytes).run("extract", &["/", destination.to_str().unwrap()]);

        assert_eq!(fs::read_dir(&outer.0).unwrap().count(), 1, "{name}");
        // Of two names that differ only in case, Windows keeps the first, which may be either.
        let [has_name, has_sparse] = [name, "sparse"].map(|name| {
            let is_copied =
                fs::read_dir(&destination).unwrap().any(|entry| entry.unwrap().file_name() == name);
            let is_refused =
                ran.err.contains(&format!("cannot copy \"{}\"", name.as_bytes().escape_ascii()));
            assert_ne!(is_copied, is_refused, "{name}: {}", ran.err);
            assert!(is_copied || ran.status == 1, "{name}");
            is_copied
        });
        if has_sparse {
            assert!(
                fs::read(destination.join("sparse")).unwrap().ends_with(b"Bye world"),
                "{name}"
            );
        } else {
            assert!(has_name && name == "SPARSE", "{name}");
        }
        assert!(!cfg!(windows) || (has_name && has_sparse) != odd_names.contains(&name), "{name}");
    }
}
