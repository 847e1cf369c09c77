//! The `tar` example writes a complete archive, which stays well-formed however damaged the image is.

use std::collections::BTreeMap;
use std::io::Read;

use tar::EntryType;

use crate::attribute::FIXTURES;
use crate::model::builder::{Shape, build};
use crate::model::{Span, State, put};
use crate::support::crc32;
use crate::support::examples::{Ran, Scratch};
use crate::support::fixture::{Fixture, with_root_entries};

struct Member {
    header: tar::Header,
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    stored: Vec<u8>,
}

impl Member {
    fn text(&self, key: &str) -> Option<&str> {
        self.records.get(key.as_bytes()).map(|value| str::from_utf8(value).unwrap())
    }

    fn number(&self, key: &str, otherwise: u64) -> u64 {
        self.text(key).map_or(otherwise, |text| text.parse().unwrap())
    }

    fn size(&self) -> u64 {
        self.number("GNU.sparse.realsize", self.stored.len() as u64)
    }

    fn target(&self) -> Vec<u8> {
        let long = self.records.get(&b"linkpath"[..]).cloned();
        long.unwrap_or_else(|| self.header.link_name_bytes().unwrap().into())
    }

    /// Parses the GNU sparse map. Returns the start and length of each data range, and the map's length.
    fn sparse_map(&self) -> (Vec<(u64, u64)>, usize) {
        let (mut lines, mut map_len) = (self.stored.split(|&byte| byte == b'\n'), 0);
        let mut next = || -> u64 {
            let line = lines.next().unwrap();
            map_len += line.len() + 1;
            str::from_utf8(line).unwrap().parse().unwrap()
        };
        (Vec::from_iter((0..next()).map(|_| (next(), next()))), map_len)
    }

    fn contents(&self) -> Vec<u8> {
        if self.text("GNU.sparse.major").is_none() {
            return self.stored.clone();
        }
        let (ranges, map_len) = self.sparse_map();
        let (mut data, mut bytes) = (&self.stored[map_len.next_multiple_of(512)..], Vec::new());
        for (start, length) in ranges {
            bytes.resize((start + length) as usize, 0);
            data.read_exact(&mut bytes[start as usize..]).unwrap();
        }
        assert!(data.is_empty() && bytes.len() as u64 == self.size());
        bytes
    }
}

/// Parses the archive that `ran` printed. Members are keyed by path, without a leading `.` or a trailing
/// `/`.
fn members(ran: &Ran) -> BTreeMap<Vec<u8>, Member> {
    assert!(ran.bytes.len().is_multiple_of(10_240) && ran.bytes.ends_with(&[0; 1024]));
    let (mut archive, mut members) = (tar::Archive::new(&ran.bytes[..]), BTreeMap::new());
    let mut records = BTreeMap::<Vec<u8>, Vec<u8>>::new();
    // Parse pax records by hand, because the `tar` crate would split a value at a newline.
    for mut entry in archive.entries().unwrap().raw(true).map(Result::unwrap) {
        let (header, mut stored) = (entry.header().clone(), Vec::new());
        entry.read_to_end(&mut stored).unwrap();
        let mut rest = if header.entry_type() == EntryType::XHeader { &stored[..] } else { &[] };
        while let Some(space) = rest.iter().position(|&byte| byte == b' ') {
            let length: usize = str::from_utf8(&rest[..space]).unwrap().parse().unwrap();
            let record = rest[space + 1..length].strip_suffix(b"\n").unwrap();
            let mut halves = record.splitn(2, |&byte| byte == b'=').map(<[u8]>::to_vec);
            records.insert(halves.next().unwrap(), halves.next().unwrap());
            rest = &rest[length..];
        }
        if header.entry_type() != EntryType::XHeader {
            let long = records.get(&b"GNU.sparse.name"[..]).or(records.get(&b"path"[..]));
            let path = long.cloned().unwrap_or_else(|| header.path_bytes().into());
            let path = path.strip_prefix(b".").unwrap_or(&path);
            let path = path.strip_suffix(b"/").filter(|path| !path.is_empty()).unwrap_or(path);
            let member = Member { header, records: std::mem::take(&mut records), stored };
            assert!(members.insert(path.to_vec(), member).is_none());
        }
    }
    members
}

fn archive(image: &[u8], path: &str) -> Ran {
    Scratch::holding(image).run("tar", &[path])
}

#[test]
fn archive_members_match_linux_in_type_contents_metadata_and_xattrs() {
    for name in
        ["1k", "converted", "stat", "stat-inode128"].into_iter().chain(FIXTURES.into_iter().skip(1))
    {
        let fixture = Fixture::load(name);
        let ran = archive(&fixture.bytes(), "/");
        let (members, mut kept) = (members(&ran), fixture.paths.clone());
        kept.retain(|_, inode| fixture.files[inode].kind != 's');
        assert!(members.keys().eq(kept.keys()), "{name}");
        assert_eq!((ran.status, ran.err.lines().count()), (0, fixture.paths.len() - kept.len()));
        let mut stored_inodes = std::collections::BTreeSet::new();
        for (path, member) in &members {
            let (header, answer) = (&member.header, &fixture.files[&kept[path]]);
            if header.entry_type() == EntryType::Link {
                assert_eq!(kept[&member.target()[1..]], kept[path]);
                continue;
            }
            assert!(stored_inodes.insert(kept[path]));
            assert_eq!(
                char::from(b"-?lcbdp"[usize::from(header.entry_type().as_byte() - b'0')]),
                answer.kind
            );
            match answer.kind {
                'l' => assert_eq!(Some(crc32(&member.target())), answer.crc32),
                '-' if answer.size > 8 << 20 => {
                    assert!(member.size() == answer.size && member.stored.len() < 1 << 20)
                }
                '-' => assert_eq!(Some(crc32(&member.contents())), answer.crc32),
                _ => {}
            }
            if let Some(stat) = &answer.stat {
                let device = [header.device_major(), header.device_minor()];
                let [major, minor] = device.map(|number| number.ok().flatten().unwrap_or(0));
                let [atime, mtime, ctime] =
                    ["atime", "mtime", "ctime"].map(|key| member.text(key).unwrap());
                let (uid, gid) = (
                    member.number("uid", header.uid().unwrap()),
                    member.number("gid", header.gid().unwrap()),
                );
                let (mode, links) = (header.mode().unwrap(), stat.split(' ').nth(3).unwrap());
                let found = format!(
                    "{mode:o} {uid} {gid} {links} {major} {minor} {atime} {mtime} {ctime} "
                );
                assert!(stat.starts_with(&found), "{found} is not {stat}");
            }
            for (name, value) in &answer.attributes {
                let key = if name == b"user.a=b%" { &b"user.a%3Db%25"[..] } else { name };
                assert!(member.records[&[b"SCHILY.xattr.", key].concat()] == *value);
            }
        }
    }
}

#[test]
fn file_or_directory_is_archived_under_its_own_name() {
    let fixture = Fixture::load("1k");
    let names =
        |path| Vec::from_iter(members(&archive(&fixture.bytes(), path).succeeded()).into_keys());
    assert_eq!(names("/a/b/c/"), [&b"c"[..], b"c/nested"]);
    assert_eq!(names("/a/short"), [b"short"]);
    let number = fixture.number("/tiny").to_string();
    assert_eq!(names(&number), [number.as_bytes()]);
}

#[test]
fn damaged_ranges_are_reported_and_archived_as_zeros() {
    let fixture = Fixture::load("1k");
    let (valid, deep) = (fixture.image(), fixture.file("/deep"));
    let whole = members(&archive(&valid.bytes, "/"));
    let mut image = valid.clone();
    image.bytes[deep.nodes[2] as usize * 1024] = 0;
    // Also move one extent past the end of the image, and corrupt a symlink's target.
    image.edit_node(fixture.number("/deep"), Some(deep.nodes[1]), |leaf| put::<4>(leaf, 32, 6000));
    image.bytes.truncate(5900 << 10);
    image.edit_inode(fixture.number("/a/short"), |inode| inode[0x29] = 0);
    assert!(matches!(deep.extents[1].state, State::Written(_)) && deep.extents[1].logical == 2);

    let words = [
        "bytes 2048 to 3071 of \"./deep\"",
        "bytes 172032 to 344063",
        "\"./a/short\" was left out",
    ];
    let found = members(&archive(&image.bytes, "/").failed_saying(&words));
    let mut expected = whole[&b"/deep"[..]].contents();
    expected[2048..3072].fill(0);
    expected[172_032..344_064].fill(0);
    assert!(found[&b"/deep"[..]].contents() == expected);
    assert!(found.keys().eq(whole.keys().filter(|path| *path != b"/a/short")));
}

#[test]
fn tar_reports_a_corrupt_xattr_and_an_encrypted_file_as_errors() {
    let fixture = Fixture::load("attributes");
    let mut image = fixture.image();
    image.edit_inode(fixture.number("/label"), |inode| inode[164] = 200);
    let ran = archive(&image.bytes, "/").failed_saying(&["\"./label\"", "is encrypted"]);
    let acl = "user::rw-,group::r--,group:70000:r-x,mask::rwx,other::---";
    assert_eq!(members(&ran)[&b"/fifo"[..]].text("SCHILY.acl.access"), Some(acl));
    assert_eq!(members(&ran)[&b"/first"[..]].text("SCHILY.xattr.user.shared").unwrap().len(), 300);
}

#[test]
fn hard_link_members_repeat_xattrs_and_flags_use_bsdtar_names() {
    let fixture = Fixture::load("attributes");
    let mut image =
        with_root_entries(&fixture, &[("a", "/first"), ("b", "/first"), ("c", "/label")]);
    image.edit_inode(fixture.number("/first"), |inode| inode[0x20] |= 0x70);
    let found = members(&archive(&image.bytes, "/").succeeded());
    let [first, link] = [b"/a", b"/b"].map(|path| &found[&path[..]]);
    assert_eq!((link.header.entry_type(), link.target()), (EntryType::Link, b"./a".to_vec()));
    assert_eq!(link.text("SCHILY.xattr.user.shared").unwrap().len(), 300);
    assert_eq!(first.text("SCHILY.fflags"), Some("sappnd,schg,nodump"));
    // On Linux, `lsattr` shows the flags `S`, `d` and `A` for this file.
    assert_eq!(found[&b"/c"[..]].text("SCHILY.fflags"), Some("nodump,noatime,sync"));
}

#[test]
fn duplicated_directory_block_is_reported_and_no_name_is_archived_twice() {
    let fixture = Fixture::load("1k");
    let (mut image, crowd) = (fixture.image(), fixture.file("/crowd"));
    let [third, fourth] =
        [3, 4].map(|logical| match crate::model::lookup(&crowd.extents, logical).state {
            State::Written(block) => image.block(block),
            state => panic!("{state:?}"),
        });
    image.bytes.copy_within(third, fourth.start);
    let ran = archive(&image.bytes, "/").failed_saying(&["\"crowd/", "duplicate entry"]);
    // `members` asserts that the paths are distinct.
    assert!(members(&ran).iter().all(|(path, member)| {
        member.header.entry_type() != EntryType::Link || member.target()[1..] != *path
    }));
}

/// Returns the `1k` image, edited so that `/tiny` has one data block at each logical block in `teeth`,
/// and ends after the last.
fn with_teeth(teeth: impl Iterator<Item = u64>) -> Vec<u8> {
    let fixture = Fixture::load("1k");
    let (mut image, number) = (fixture.image(), fixture.number("/tiny"));
    let extents = Vec::from_iter(teeth.map(|logical| Span::written(logical, 4999, 1)));
    let built = build(&extents, Shape { first_node_block: 5000, ..Shape::plain(1024) });
    image.bytes[4999 << 10..][..1024].fill(b't');
    for (&block, bytes) in &built.blocks {
        image.edit_node(number, Some(block), |node| node.copy_from_slice(bytes));
    }
    image.edit_node(number, None, |root| root.copy_from_slice(&built.root));
    let size = extents.last().unwrap().end() * 1024;
    image.edit_inode(number, |inode| {
        put::<4>(inode, 4, size);
        put::<4>(inode, 0x6C, size >> 32);
    });
    image.bytes
}

#[test]
fn sparse_format_is_used_only_where_it_saves_much_space() {
    let short_holes = Vec::from_iter((0..300).map(|tooth| tooth * 20));
    for (teeth, option, is_sparse) in [
        (&[0, 2][..], None, false),
        (&[0, 2000], None, false),
        (&short_holes, None, false),
        (&[0, 2, 5000], None, true),
        (&[0, 2, 5000], Some("--no-sparse"), false),
    ] {
        let arguments = Vec::from_iter(option.into_iter().chain(["/tiny"]));
        let ran = Scratch::holding(&with_teeth(teeth.iter().copied())).run("tar", &arguments);
        let member = &members(&ran.succeeded())[&b"tiny"[..]];
        let mut expected = vec![0; (teeth[teeth.len() - 1] as usize + 1) * 1024];
        teeth.iter().for_each(|&tooth| expected[tooth as usize * 1024..][..1024].fill(b't'));
        assert_eq!(member.text("GNU.sparse.major").is_some(), is_sparse, "{teeth:?}");
        assert!(member.contents() == expected);
    }
}

#[test]
fn shortest_holes_are_filled_until_the_sparse_map_fits_the_limit_of_go_tar() {
    // Each data range takes about 18 bytes of the sparse map. Every tenth hole is short, and the others
    // are 10 MiB.
    let teeth =
        Vec::from_iter((0..60_000).map(|tooth| (tooth - tooth / 10) * 10_240 + tooth / 10 * 40));
    let ran = archive(&with_teeth(teeth.iter().copied()), "/tiny").succeeded();
    let (ranges, map_len) = members(&ran)[&b"tiny"[..]].sparse_map();
    assert!(((1 << 20) - 30..=1 << 20).contains(&map_len), "{map_len}");
    assert!(ranges.iter().all(|&(_, length)| length == 1024 || length == 41 * 1024));
    let last_blocks =
        ranges.iter().flat_map(|&(start, length)| [start / 1024, (start + length) / 1024 - 1]);
    assert!(std::collections::BTreeSet::from_iter(last_blocks).into_iter().eq(teeth));
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs script from util-linux"]
fn tar_refuses_to_write_to_a_terminal() {
    use std::process::Command;

    let image = Scratch::holding(&Fixture::load("1k").bytes());
    let example = crate::support::examples::example("tar");
    let command = format!("{:?} {:?} /tiny", example.get_program(), image.0);
    let shown = Command::new("script").args(["-qec", &command, "/dev/null"]).output().unwrap();
    assert!(
        shown.status.code() == Some(1)
            && String::from_utf8_lossy(&shown.stdout).contains("terminal")
    );
}
