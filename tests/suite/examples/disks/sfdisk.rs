//! Disks that `sfdisk` and `mke2fs` made.

use crate::source::devices::shell;
use crate::support::examples::{Ran, Scratch};

/// Runs `script`, which makes the image `disk`, and reads `/who` from it. `mk IMAGE SECTOR TEXT`
/// makes a filesystem whose `/who` holds the text.
fn who(script: &str) -> Ran {
    let scratch = Scratch::unused();
    let prelude = r#"mkdir -p "$0/d"; cd "$0"; truncate -s 64M disk
        mk() { printf $3 >d/who; mke2fs -qF -t ext4 -d d -E offset=$(($2 * 512)),nodiscard $1 4M; }"#;
    shell(&format!("{prelude}\n{script}"), &[&scratch.0]);
    Scratch(scratch.0.join("disk")).run("cat", &["/who"])
}

#[test]
#[ignore = "needs sfdisk and mke2fs"]
fn current_filesystem_is_read_on_disks_partitioned_by_sfdisk() {
    for script in [
        r"printf 'label: gpt\n65536,8192\n' | sfdisk disk; mk disk 65536 OLD
          truncate -s 8M small; echo 2048,8192 | sfdisk small; mk small 2048 NEW
          dd if=small of=disk conv=notrunc",
        r"printf '2048,120000,5\n4096,8192,82\n65536,8192,82\n32768,8192\n' | sfdisk disk
          mk disk 32768 NEW",
        "echo 2048,8192,0 | sfdisk disk; mk disk 2048 NEW",
        r"printf 'label: gpt\ntable-length: 4\n2048,8192\n' | sfdisk disk; mk disk 2048 NEW",
        "echo 32768,8192 | sfdisk disk; mk disk 32768 OLD; mk disk 0 NEW",
        r"printf 'label: gpt\n32768,8192\n' | sfdisk disk; mk disk 32768 OLD; mk disk 0 NEW",
    ] {
        assert_eq!(who(script).succeeded().out, "NEW", "{script}");
    }
}

#[test]
#[ignore = "needs sfdisk and mke2fs"]
fn disk_formatted_whole_and_then_partitioned_reports_both_offsets() {
    who("mk disk 0 OLD; echo 32768,8192 | sfdisk --wipe never disk; mk disk 32768 NEW")
        .failed_saying(&["partition table", "--offset 0", "--offset 16777216"]);
}
