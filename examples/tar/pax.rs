//! The headers of one member of a pax archive.
//!
//! Numbers are formatted by hand: with `format!`, they take half of the time spent on a small file.

use std::io::{self, Write};
use std::sync::LazyLock;

use ext4_extents::{FileFlag, Metadata, Timestamp};
use tar::{EntryType, Header};

use crate::common::acl;

pub const BLOCK: u64 = 512;
/// The tar record size. An archive must be a whole number of records, or `tar --delete` corrupts it.
const RECORD: u64 = 20 * BLOCK;
/// The latest time that fits in a ustar header's `mtime` field.
const MAX_TIME: i64 = 0o77777777777;

/// The inode flags that are archived, with the names that bsdtar uses for them.
const FLAGS: [(FileFlag, &str); 6] = [
    (FileFlag::AppendOnly, "sappnd"),
    (FileFlag::Immutable, "schg"),
    (FileFlag::NoDump, "nodump"),
    (FileFlag::NoAccessTime, "noatime"),
    (FileFlag::SynchronousDirectory, "dirsync"),
    (FileFlag::Synchronous, "sync"),
];

static BLANK: LazyLock<Header> = LazyLock::new(Header::new_ustar);

/// A ustar header, and the pax records for everything that does not fit in it.
pub struct Member {
    header: Header,
    records: Vec<u8>,
    has_binary_name: bool,
}

impl Member {
    pub fn new(metadata: Metadata) -> Self {
        let mut member = Self {
            header: BLANK.clone(),
            records: Vec::with_capacity(256),
            has_binary_name: false,
        };
        let header = member.header.as_old_mut();
        header.mode = octal(metadata.permissions().into());
        header.size = octal(0);
        header.mtime = octal(metadata.modified().seconds().clamp(0, MAX_TIME) as u64);
        member.header.as_old_mut().uid = member.fit("uid", metadata.uid().into());
        member.header.as_old_mut().gid = member.fit("gid", metadata.gid().into());
        let header = &mut member.header;
        if let (Some((major, minor)), Some(header)) = (metadata.device(), header.as_ustar_mut()) {
            header.set_device_major(major);
            header.set_device_minor(minor);
        }
        member.add_time("mtime", metadata.modified());
        member.add_time("atime", metadata.accessed());
        member.add_time("ctime", metadata.changed());
        let flags = FLAGS.iter().filter(|(flag, _)| metadata.has(*flag)).map(|(_, name)| *name);
        let flags = Vec::from_iter(flags);
        if !flags.is_empty() {
            member.add(b"SCHILY.fflags", flags.join(",").as_bytes());
        }
        member
    }

    pub fn set_name(&mut self, kind: EntryType, path: &[u8]) {
        self.header.set_entry_type(kind);
        self.header.as_old_mut().name = self.fit_name("path", path);
    }

    pub fn set_link(&mut self, kind: EntryType, path: &[u8], target: &[u8]) {
        self.set_name(kind, path);
        self.header.as_old_mut().linkname = self.fit_name("linkpath", target);
    }

    /// Makes this member a regular file that takes `stored_len` bytes in the archive. With a
    /// `sparse_size`, the file's real size, it is stored in GNU's sparse format 1.0: a list of its
    /// data ranges, and then the data.
    pub fn set_file(&mut self, path: &[u8], stored_len: u64, sparse_size: Option<u64>) {
        let Some(sparse_size) = sparse_size else {
            self.header.as_old_mut().size = self.fit("size", stored_len);
            return self.set_name(EntryType::Regular, path);
        };
        // From 8 GiB on, `set_size` uses base 256. A pax `size` record is avoided, since Python
        // misreads one on a sparse file.
        self.header.set_size(stored_len);
        self.add(b"GNU.sparse.major", b"1");
        self.add(b"GNU.sparse.minor", b"0");
        self.add_name("GNU.sparse.name", path);
        self.add(b"GNU.sparse.realsize", Decimal::new(sparse_size).get());
        // Use a placeholder name, so that a reader without sparse support does not mistake the stored
        // bytes for the file.
        self.header.set_entry_type(EntryType::Regular);
        self.header.as_old_mut().name = cut(&[b"GNUSparseFile.0/", path].concat());
    }

    /// Adds an extended attribute. Call this after all other setters, because the `tar` crate reads no
    /// record after a value that contains a newline.
    pub fn add_attribute(&mut self, name: &[u8], value: &[u8]) {
        let mut key = b"SCHILY.xattr.".to_vec();
        for &byte in name {
            match byte {
                b'%' => key.extend(b"%25"),
                b'=' => key.extend(b"%3D"),
                _ => key.push(byte),
            }
        }
        self.add(&key, value);
        // bsdtar restores an ACL only from its text form.
        match name {
            acl::ACCESS => self.add(b"SCHILY.acl.access", acl::to_text(value).as_bytes()),
            acl::DEFAULT => self.add(b"SCHILY.acl.default", acl::to_text(value).as_bytes()),
            _ => {}
        }
    }

    /// Whether the pax records are small enough for bsdtar and for Go's reader, which Docker uses.
    pub fn is_portable(&self) -> bool {
        self.records.len() <= 1 << 20
    }

    pub fn write(mut self, out: &mut impl Write) -> io::Result<()> {
        if self.has_binary_name {
            let later = std::mem::take(&mut self.records);
            self.add(b"hdrcharset", b"BINARY");
            self.records.extend(later);
        }
        let mut extended = self.header.clone();
        extended.set_entry_type(EntryType::XHeader);
        let fields = extended.as_old_mut();
        (fields.name, fields.linkname) = (cut(b"PaxHeader"), cut(b""));
        (fields.mode, fields.size) = (octal(0o644), octal(self.records.len() as u64));
        [&mut extended, &mut self.header].into_iter().for_each(set_checksum);
        out.write_all(extended.as_bytes())?;
        out.write_all(&self.records)?;
        pad(out, self.records.len() as u64)?;
        out.write_all(self.header.as_bytes())
    }

    /// Encodes `number` as a ustar header field. If it does not fit in octal, adds a pax record named
    /// `key`, and also encodes the field in GNU's base 256 for busybox, which ignores such records.
    fn fit<const N: usize>(&mut self, key: &str, number: u64) -> [u8; N] {
        if number < 1 << (3 * (N - 1)) {
            return octal(number);
        }
        self.add(key.as_bytes(), Decimal::new(number).get());
        let mut field = [0; N];
        field[N - 8..].copy_from_slice(&number.to_be_bytes());
        field[0] |= 0x80;
        field
    }

    fn fit_name(&mut self, key: &str, name: &[u8]) -> [u8; 100] {
        if name.len() > 100 {
            self.add_name(key, name);
        }
        cut(name)
    }

    fn add_name(&mut self, key: &str, name: &[u8]) {
        self.has_binary_name |= str::from_utf8(name).is_err();
        self.add(key.as_bytes(), name);
    }

    /// Adds a pax time record, in decimal seconds. A [`Timestamp`]'s nanoseconds always count
    /// forwards, but pax's sign applies to the fraction too: -2 s plus 0.25 s is written as -1.75.
    fn add_time(&mut self, key: &str, time: Timestamp) {
        let (sign, seconds, fraction) = match (time.seconds(), time.nanoseconds()) {
            (seconds @ 0.., fraction) => ("", seconds, fraction),
            (seconds, 0) => ("-", -seconds, 0),
            (seconds, fraction) => ("-", -seconds - 1, 1_000_000_000 - fraction),
        };
        let (seconds, fraction) =
            (Decimal::new(seconds.unsigned_abs()), digits::<10, 9>(fraction.into()));
        self.add_parts(key.as_bytes(), &[sign.as_bytes(), seconds.get(), b".", &fraction]);
    }

    fn add(&mut self, key: &[u8], value: &[u8]) {
        self.add_parts(key, &[value]);
    }

    /// Adds a pax record whose value is the concatenation of `value`. A record starts with its length,
    /// which includes the digits of the length itself.
    fn add_parts(&mut self, key: &[u8], value: &[&[u8]]) {
        let rest = (key.len() + value.iter().map(|part| part.len()).sum::<usize>() + 3) as u64;
        let width = |length: u64| u64::from(length.ilog10()) + 1;
        let length = Decimal::new(rest + width(rest + width(rest)));
        for part in [length.get(), b" ", key, b"="].iter().chain(value) {
            self.records.extend_from_slice(part);
        }
        self.records.push(b'\n');
    }
}

/// A number in decimal: a zero-padded buffer, and the index of the first significant digit.
struct Decimal([u8; 20], usize);

impl Decimal {
    fn new(number: u64) -> Self {
        Self(digits::<10, 20>(number), 19 - number.max(1).ilog10() as usize)
    }

    fn get(&self) -> &[u8] {
        &self.0[self.1..]
    }
}

fn digits<const BASE: u64, const N: usize>(mut number: u64) -> [u8; N] {
    let mut digits = [b'0'; N];
    for digit in digits.iter_mut().rev() {
        if number == 0 {
            break;
        }
        (*digit, number) = (b'0' + (number % BASE) as u8, number / BASE);
    }
    digits
}

/// Encodes a numeric ustar field: octal digits, followed by a zero byte.
fn octal<const N: usize>(number: u64) -> [u8; N] {
    let mut field = digits::<8, N>(number * 8);
    field[N - 1] = 0;
    field
}

/// Sets the header's checksum, which is computed with the checksum field filled with spaces.
fn set_checksum(header: &mut Header) {
    header.as_old_mut().cksum = [b' '; 8];
    let sum = header.as_bytes().iter().map(|&byte| u32::from(byte)).sum::<u32>();
    header.as_old_mut().cksum = octal(sum.into());
}

/// The number of zero bytes that end an archive of `length` bytes: two blocks, and padding to a whole
/// record.
pub fn end_len(length: u64) -> u64 {
    (length + 2 * BLOCK).next_multiple_of(RECORD) - length
}

/// Writes the zeros that pad `length` bytes to a whole tar block.
pub fn pad(out: &mut impl Write, length: u64) -> io::Result<()> {
    out.write_all(&[0; BLOCK as usize][..(length.next_multiple_of(BLOCK) - length) as usize])
}

fn cut(name: &[u8]) -> [u8; 100] {
    let (mut field, length) = ([0; 100], name.len().min(100));
    field[..length].copy_from_slice(&name[..length]);
    field
}
