//! Controls the QEMU guest from the host. Each request is one line, and its answer is any number of
//! lines.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use crate::Result;

/// The start of the last line of the guest's answer. On failure, the error message follows on that line.
pub const END: &str = "end:";

pub struct Machine {
    qemu: Child,
    requests: ChildStdin,
    lines: Receiver<String>,
    work_dir: PathBuf,
}

impl Machine {
    /// Boots the guest with two disks from `work_dir`: `work.img`, whose writes are also
    /// recorded in `writes.log`, and `state.img`. The kernel and the initrd are in the parent directory.
    pub fn boot(work_dir: &Path) -> Result<Self> {
        let options = "-nodefaults -accel tcg -m 512 -nic none -display none -no-reboot \
            -kernel ../vmlinuz -initrd ../initrd -serial file:console \
            -device virtio-serial -chardev stdio,id=port,signal=off \
            -device virtserialport,chardev=port,nr=1 \
            -blockdev file,node-name=work,filename=work.img,cache.no-flush=on \
            -blockdev file,node-name=log,filename=writes.log,cache.no-flush=on \
            -blockdev blklogwrites,node-name=logged,file=work,log=log \
            -device virtio-blk,drive=logged,discard=off,write-zeroes=off \
            -blockdev file,node-name=state,filename=state.img,cache.no-flush=on \
            -device virtio-blk,drive=state";
        std::fs::write(work_dir.join("writes.log"), [])?;
        let mut qemu = Command::new("qemu-system-x86_64")
            .args(options.split_whitespace())
            .args(["-append", "console=ttyS0 quiet panic=-1 oops=panic mitigations=off"])
            .current_dir(work_dir)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let (requests, answers) = qemu.stdin.take().zip(qemu.stdout.take()).ok_or("no pipes")?;
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            BufReader::new(answers)
                .lines()
                .map_while(|line| line.ok())
                .try_for_each(|line| sender.send(line))
        });
        let machine = Self { qemu, requests, lines, work_dir: work_dir.into() };
        machine.answer(Duration::from_secs(300))??;
        Ok(machine)
    }

    pub fn reboot(&mut self) -> Result {
        self.stop();
        *self = Self::boot(&self.work_dir)?;
        Ok(())
    }

    fn stop(&mut self) {
        _ = self.qemu.kill();
        _ = self.qemu.wait();
    }

    /// Sends `request` to the guest. The outer error means that the guest crashed or hung, and the inner
    /// result is its answer.
    pub fn ask(&mut self, request: &str, timeout: Duration) -> Result<Result<Vec<String>>> {
        writeln!(self.requests, "{request}")?;
        self.answer(timeout)
    }

    fn answer(&self, timeout: Duration) -> Result<Result<Vec<String>>> {
        let mut lines = Vec::new();
        while let Ok(line) = self.lines.recv_timeout(timeout) {
            match line.strip_prefix(END) {
                Some("") => return Ok(Ok(lines)),
                Some(error) => {
                    let cause = self.last_message(&["EXT4-fs error", "JBD2"])?;
                    return Ok(Err(format!("{error}: {cause}").into()));
                }
                None => lines.push(line),
            }
        }
        let cause = self.last_message(&["BUG", "panic", "blocked"])?;
        Err(format!("the guest has crashed or hangs: {cause}").into())
    }

    /// Returns the kernel's last console message that contains one of `words`, without its timestamp.
    fn last_message(&self, words: &[&str]) -> Result<String> {
        let console =
            String::from_utf8_lossy(&std::fs::read(self.work_dir.join("console"))?).into_owned();
        let line = console.lines().rfind(|line| words.iter().any(|word| line.contains(word)));
        Ok(line.and_then(|line| line.split_once("] ")).map_or("no message", |line| line.1).into())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.stop();
    }
}
