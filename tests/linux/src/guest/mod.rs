//! The guest's `init`, which serves the host's requests.

mod describe;
mod fold;
mod workload;

use std::ffi::CString;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::time::Duration;

use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use crate::Result;
use crate::layout::Layout;
use crate::machine::END;

pub const MOUNT_POINT: &str = "/mnt";

pub fn serve() -> Result {
    mount("dev", "/dev", "devtmpfs", MountFlags::empty(), None)?;
    let mut modules = std::fs::read_dir("/modules")?.collect::<std::io::Result<Vec<_>>>()?;
    modules.sort_by_key(std::fs::DirEntry::file_name);
    for module in modules {
        // Ignore errors: a module for a CPU feature that is not emulated fails to load, and a generic
        // one is used instead.
        _ = rustix::system::finit_module(File::open(module.path())?, c"", 0);
    }
    let mut port = loop {
        match File::options().read(true).write(true).open("/dev/vport0p1") {
            Ok(port) => break port,
            Err(_) => std::thread::sleep(Duration::from_millis(20)),
        }
    };
    writeln!(port, "{END}")?;
    for request in BufReader::new(port.try_clone()?).lines() {
        let answer = match answer(&request?) {
            Ok(lines) => lines.into_iter().map(|line| line + "\n").collect::<String>() + END,
            Err(error) => format!("{END}{error}"),
        };
        port.write_all((answer + "\n").as_bytes())?;
    }
    Ok(())
}

fn answer(request: &str) -> Result<Vec<String>> {
    match request.split_once(' ').unwrap_or((request, "")) {
        ("work", seed) => {
            let seed = seed.parse()?;
            let layout = Layout::new(seed);
            let options = layout.mount.clone() + &layout.journal_option("/dev/vda");
            mounted("/dev/vda1", &options, || workload::run(seed))?;
            Ok(Vec::new())
        }
        ("describe", seed) => {
            let options =
                "noinit_itable".to_owned() + &Layout::new(seed.parse()?).journal_option("/dev/vdb");
            describe::turn_back_the_clock()?;
            let mut facts = mounted("/dev/vdb1", &options, describe::everything)?;
            // Mount again for `statfs`, because the mount that replays a resize still counts only the
            // old groups.
            mounted("/dev/vdb1", &options, || describe::usage(&mut facts))?;
            Ok(facts.to_lines())
        }
        ("fold", _) => mounted("/dev/vdb", "noinit_itable", fold::create_all),
        _ => Err("the request is unknown".into()),
    }
}

fn mounted<T>(device: &str, options: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    mount(device, MOUNT_POINT, "ext4", MountFlags::NOATIME, &*CString::new(options)?)
        .map_err(|error| format!("mount: {error}"))?;
    let outcome = work();
    unmount(MOUNT_POINT, UnmountFlags::empty())?;
    outcome
}
