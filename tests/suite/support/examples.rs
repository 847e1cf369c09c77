//! Runs the examples as a user would.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::model::Span;

/// Returns a command that runs the example `name`. When cross-testing, `SUITE_EXAMPLES` is the directory
/// of the prebuilt examples, and `SUITE_RUNNER` is the emulator command that runs them.
pub fn example(name: &str) -> Command {
    static EXAMPLES_DIR: OnceLock<PathBuf> = OnceLock::new();
    let examples_dir = EXAMPLES_DIR
        .get_or_init(|| std::env::var_os("SUITE_EXAMPLES").map_or_else(build_examples, Into::into));
    let runner = std::env::var("SUITE_RUNNER").unwrap_or_default();
    let mut words = runner.split_whitespace();
    let Some(program) = words.next() else { return Command::new(examples_dir.join(name)) };
    let mut command = Command::new(program);
    command.args(words).arg(examples_dir.join(name));
    command
}

/// Builds the examples, which `cargo test --test suite` does not do, and returns their directory.
fn build_examples() -> PathBuf {
    let built = Command::new(env!("CARGO"))
        .args(["build", "--examples", "--message-format=json"])
        .args((!cfg!(debug_assertions)).then_some("--release"))
        .args(cfg!(feature = "crc-fast").then_some("--features=crc-fast"))
        .args(cfg!(feature = "unicode").then_some("--features=unicode"))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let report = String::from_utf8(built.stdout).unwrap();
    let path = report.split(r#""executable":""#).nth(1).unwrap().split('"').next().unwrap();
    Path::new(&path.replace(r"\\", r"\")).parent().unwrap().to_owned()
}

#[derive(Debug)]
pub struct Ran {
    pub status: i32,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

pub fn run<T: AsRef<OsStr>>(name: &str, arguments: impl IntoIterator<Item = T>) -> Ran {
    let output = example(name).args(arguments).output().unwrap();
    let (out, err) =
        (String::from_utf8_lossy(&output.stdout).into(), String::from_utf8(output.stderr).unwrap());
    Ran { status: output.status.code().unwrap(), bytes: output.stdout, out, err }
}

impl Ran {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        // Ignore `extract`'s note about metadata that it could not copy, which depends on the user and
        // the host filesystem.
        let is_only_note =
            self.err.starts_with("note: the copy lacks") && self.err.lines().count() == 1;
        let err = if is_only_note { "" } else { &self.err };
        assert_eq!((self.status, err), (0, ""), "{}", self.out);
        self
    }

    /// Asserts that the example exited with 1, and printed each of `words` on standard error.
    #[track_caller]
    pub fn failed_saying(self, words: &[&str]) -> Self {
        assert_eq!(self.status, 1, "{}", self.err);
        words
            .iter()
            .for_each(|word| assert!(self.err.contains(word), "{word:?} is not in {:?}", self.err));
        self
    }

    /// Parses the runs that the `map` example printed.
    pub fn runs(&self) -> Vec<Span> {
        let rows = self.out.lines().filter(|line| !line.starts_with('#'));
        rows.map(|row| {
            super::parse_run(
                &<[&str; 4]>::try_from(row.split_whitespace().collect::<Vec<_>>()).unwrap(),
            )
        })
        .collect()
    }
}

/// A temporary file or directory, which is removed on drop.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn unused() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        std::fs::create_dir_all(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        // Remove anything left at this path by a killed test run with the same process ID.
        drop(Self(path.clone()));
        Self(path)
    }

    pub fn holding(bytes: &[u8]) -> Self {
        let scratch = Self::unused();
        std::fs::write(&scratch.0, bytes).unwrap();
        scratch
    }

    /// Runs the example `name` with this file as its `IMAGE` argument, followed by `rest`.
    pub fn run(&self, name: &str, rest: &[&str]) -> Ran {
        run(name, [self.0.as_os_str()].into_iter().chain(rest.iter().map(OsStr::new)))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0).or_else(|_| std::fs::remove_dir_all(&self.0));
    }
}
