fn main() {
    println!("cargo::rerun-if-changed=src/libext2fs.c");
    cc::Build::new().file("src/libext2fs.c").warnings_into_errors(true).compile("peer");
    println!("cargo::rustc-link-lib=ext2fs");
    println!("cargo::rustc-link-lib=com_err");
}
