//! Compares the crate with a running Linux kernel. Start this program with the script `run`.
//!
//! The same program is the guest's `init`, where it runs workloads and reports what Linux sees in an
//! image.

mod casefold;
mod crash;
mod facts;
mod guest;
mod layout;
mod machine;
mod promises;
mod write_log;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::Mutex;

use crash::Count;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> Result<ExitCode> {
    if std::process::id() == 1 {
        guest::serve()?;
    }
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let agrees = match &arguments[..] {
        [work_dir, what] if what == "casefold" => casefold::compare(work_dir.as_ref())?,
        [work_dir, first, count] => {
            let (first, count): (u64, u64) = (first.parse()?, count.parse()?);
            compare_workloads(work_dir.as_ref(), first..first + count)?
        }
        _ => {
            eprintln!("usage: run FIRST_SEED COUNT, or run casefold");
            return Ok(ExitCode::from(2));
        }
    };
    Ok(if agrees { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Runs the workloads for `seeds`, with one guest per core, and prints the summary counts.
fn compare_workloads(work_dir: &Path, seeds: Range<u64>) -> Result<bool> {
    let seeds = Mutex::new(seeds);
    let work = || -> Result<Vec<Count>> {
        let seeds = std::iter::from_fn(|| seeds.lock().unwrap().next());
        let counts = seeds.map(|seed| {
            crash::compare(work_dir, seed).map_err(|error| format!("seed {seed}: {error}").into())
        });
        Ok(counts.collect::<Result<Vec<_>>>()?.concat())
    };
    let cores = std::thread::available_parallelism()?.get();
    let counted = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Result<Vec<_>>>()
    })?;

    let mut counts = BTreeMap::from([(Count::Disagrees, 0)]);
    counted.concat().into_iter().for_each(|count| *counts.entry(count).or_default() += 1);
    counts.iter().for_each(|(count, states)| println!("{states:6} {}", count.meaning()));
    Ok(counts[&Count::Disagrees] == 0 && counts.contains_key(&Count::State))
}

/// Runs an e2fsprogs command on an image. If the command fails, the inner error is its output.
fn tool(command: &str, image: &Path, rest: &str) -> Result<std::result::Result<(), String>> {
    let mut words = command.split_whitespace();
    let program = words.next().ok_or("the command is empty")?;
    let output =
        Command::new(program).args(words).arg(image).args(rest.split_whitespace()).output()?;
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok(if output.status.success() { Ok(()) } else { Err(printed) })
}
