//! Records the disk writes of one workload, simulates crashes by cutting them short, and compares the
//! crate with Linux on each resulting image.

use std::path::Path;
use std::time::Duration;

use ext4_extents::journal::{Replay, Replayed};
use ext4_extents::owners::{Check, Problem};
use ext4_extents::{FileKind, Filesystem};
use fastrand::Rng;

use crate::facts::Facts;
use crate::layout::{DEVICE_LEN, JOURNAL, Layout};
use crate::machine::Machine;
use crate::promises::Promises;
use crate::{Result, tool, write_log};

const STATES_PER_WORKLOAD: usize = 16;

/// The outcomes and properties of a crash state that the final summary counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Count {
    State,
    HasTransactions,
    HasFastCommits,
    IsGrowing,
    HasExternalJournal,
    HasPromises,
    NeedsRevokes,
    BothRefuse,
    LinuxRefusesFastCommits,
    LinuxSpoilsFastCommits,
    AgreesAllTheSame,
    LacksInlineBlock,
    Agrees,
    BothLose,
    Disagrees,
}

impl Count {
    pub fn meaning(self) -> &'static str {
        match self {
            Self::State => "crash states",
            Self::HasTransactions => "  have transactions to replay",
            Self::HasFastCommits => "  have fast commits to apply",
            Self::IsGrowing => "  have blocks beyond the end in their log",
            Self::HasExternalJournal => "  have an external journal",
            Self::HasPromises => "  have files that were fsynced and not touched since",
            Self::NeedsRevokes => "  would catch a replay that ignores revokes",
            Self::BothRefuse => "are refused by Linux and by the crate",
            Self::LinuxRefusesFastCommits => {
                "are judged by the workload: Linux fails on its fast commits"
            }
            Self::LinuxSpoilsFastCommits => {
                "are judged by the workload: e2fsck rejects Linux's replay of them"
            }
            Self::AgreesAllTheSame => "  agree all the same",
            Self::LacksInlineBlock => {
                "  of both rows, lack the first block of a file that was inline"
            }
            Self::Agrees => "agree",
            Self::BothLose => "  and both lose a file that was fsynced",
            Self::Disagrees => "disagree",
        }
    }
}

/// The result of having Linux mount and read a crash state.
struct Judgement {
    /// The files as Linux sees them, or an error if it cannot mount the image or read all of it.
    facts: Result<Facts>,
    /// The errors that `e2fsck -fn` reports after Linux has unmounted the image.
    complaint: Option<String>,
}

/// Runs the workload for `seed`, and compares the crate with Linux on its crash states. A state that
/// disagrees, fails the check or loses a file is saved in `parent`, with Linux's view of it.
pub fn compare(parent: &Path, seed: u64) -> Result<Vec<Count>> {
    let (layout, work_dir) = (Layout::new(seed), parent.join(seed.to_string()));
    println!("seed {seed}: mke2fs {}, mount -o {}", layout.format, layout.mount);
    std::fs::create_dir(&work_dir)?;
    let before = layout.make(&work_dir.join("work.img"))?;
    std::fs::write(work_dir.join("state.img"), &before)?;
    let mut machine = Machine::boot(&work_dir)?;
    let worked = machine.ask(&format!("work {seed}"), Duration::from_secs(100));
    let log = std::fs::read(work_dir.join("writes.log"))?;
    match worked {
        Ok(answer) => drop(answer?),
        // Some workloads crash Linux. The writes up to that point still give valid crash states.
        Err(error) => {
            println!("seed {seed}: the workload is cut short, because {error}");
            machine.reboot()?;
        }
    }
    let epochs = write_log::parse(&log);

    let (mut counts, random) = (Vec::new(), &mut Rng::with_seed(seed));
    for number in 0..STATES_PER_WORKLOAD {
        let cut = random.usize(..epochs.len());
        let state = write_log::crash_state(&before, &epochs, cut, random);
        let linux = judge(&mut machine, &work_dir, &state, seed)?;
        let (mut verdict, mut remarks) = compare_state(&state, &layout, &linux, &mut counts);
        let promises = Promises::after(&epochs[..=cut]);
        counts.extend((!promises.is_empty()).then_some(Count::HasPromises));
        counts.extend(layout.has_external_journal.then_some(Count::HasExternalJournal));
        // A failed open breaks no fsync guarantee: it reports an error, and no file is read wrongly.
        let broken = open(&state, &layout).map_or(Vec::new(), |fs| promises.broken_in(&fs));
        match verdict {
            _ if broken.is_empty() => {}
            Count::Agrees => counts.push(Count::BothLose),
            // When an inline file outgrows its inode, Linux may journal its first block, which a fast commit
            // then maps without writing it.
            _ if layout.format.contains("inline_data")
                && broken.iter().all(|(_, is_first)| *is_first) =>
            {
                counts.push(Count::LacksInlineBlock);
            }
            _ => verdict = Count::Disagrees,
        }
        remarks.splice(..0, broken.into_iter().map(|(remark, _)| remark));
        for remark in remarks.iter().take(6) {
            println!("seed {seed}, state {number} ({}): {remark:.400}", verdict.meaning());
        }
        let is_suspect =
            |remark: &String| remark.starts_with("check:") || remark.starts_with("fsynced");
        if verdict == Count::Disagrees || remarks.iter().any(is_suspect) {
            let kept = parent.join(format!("{seed}-{number}.img"));
            let lines = linux.facts.map_or(Vec::new(), |facts| facts.to_lines());
            std::fs::write(kept.with_extension("txt"), lines.join("\n"))?;
            std::fs::write(&kept, state)?;
            println!("seed {seed}, state {number} is kept as {}", kept.display());
        }
        counts.extend([Count::State, verdict]);
    }
    drop(machine);
    std::fs::remove_dir_all(work_dir)?;
    Ok(counts)
}

fn judge(machine: &mut Machine, work_dir: &Path, state: &[u8], seed: u64) -> Result<Judgement> {
    let image = work_dir.join("state.img");
    std::fs::write(&image, state)?;
    let answer = machine.ask(&format!("describe {seed}"), Duration::from_secs(60));
    if !matches!(answer, Ok(Ok(_))) {
        // Reboot, because a failed mount can leave the kernel in any state.
        machine.reboot()?;
    }
    let facts = answer.flatten().map(|lines| Facts::from_lines(&lines));
    let mut e2fsck = "e2fsck -fn".to_owned();
    if Layout::new(seed).has_external_journal {
        let journal = work_dir.join("journal.img");
        std::fs::write(&journal, &std::fs::read(&image)?[JOURNAL])?;
        e2fsck += &format!(" -j {}", journal.display());
    }
    Ok(Judgement { facts, complaint: tool(&e2fsck, &image, "")?.err() })
}

fn open<'a>(state: &'a [u8], layout: &Layout) -> Result<Filesystem<Replayed<&'a [u8]>>> {
    let mut replay = Replay::new(Filesystem::open(&state[..DEVICE_LEN])?);
    if layout.has_external_journal {
        replay = replay.with_external_journal(&state[JOURNAL]);
    }
    Ok(replay.run()?)
}

/// Compares the crate with Linux on one crash state. Returns the verdict and the reasons for it, and
/// adds the state's other properties to `counts`.
fn compare_state(
    state: &[u8],
    layout: &Layout,
    linux: &Judgement,
    counts: &mut Vec<Count>,
) -> (Count, Vec<String>) {
    // Always run the crate: even if Linux gave no result, it must terminate without a panic.
    let ours = Answer::of(state, layout);
    let (theirs, ours) = match (&linux.facts, ours) {
        (Err(theirs), Err(ours)) => return (Count::BothRefuse, vec![format!("{theirs}; {ours}")]),
        (Ok(_), Err(ours)) => return (Count::Disagrees, vec![ours.to_string()]),
        (Err(theirs), Ok(ours)) => {
            counts.extend(&ours.contents);
            // A bad checksum in the journal cannot be blamed on Linux's fast-commit replay.
            let is_excused = layout.has_fast_commit && !theirs.to_string().contains("checksum");
            let verdict =
                if is_excused { Count::LinuxRefusesFastCommits } else { Count::Disagrees };
            return (verdict, [theirs.to_string()].into_iter().chain(ours.errors).collect());
        }
        (Ok(theirs), Ok(ours)) => (theirs, ours),
    };
    counts.extend(&ours.contents);
    let mut remarks = ours.facts.differences(theirs);
    match &linux.complaint {
        Some(complaint) if ours.contents.contains(&Count::HasFastCommits) => {
            remarks.extend(ours.errors);
            counts.extend(remarks.is_empty().then_some(Count::AgreesAllTheSame));
            let complaint = complaint.lines().find(|line| !line.starts_with("Pass "));
            remarks.truncate(3);
            remarks.insert(0, complaint.unwrap_or_default().into());
            return (Count::LinuxSpoilsFastCommits, remarks);
        }
        Some(_) => {}
        None => remarks.extend(ours.errors),
    }
    if !remarks.is_empty() {
        return (Count::Disagrees, remarks);
    }
    // Check that ignoring revokes would have been caught. An error could be caused by the edit itself,
    // so only a wrong result counts.
    let mutant = Answer::of(&without_revokes(state), layout);
    let is_caught = mutant.is_ok_and(|mutant| !mutant.facts.differences(theirs).is_empty());
    counts.extend(is_caught.then_some(Count::NeedsRevokes));
    (Count::Agrees, Vec::new())
}

/// The crate's view of a crash state.
struct Answer {
    /// The properties of the state's journal that the summary counts.
    contents: Vec<Count>,
    facts: Facts,
    /// The errors that the crate's filesystem check reports.
    errors: Vec<String>,
}

impl Answer {
    fn of(state: &[u8], layout: &Layout) -> Result<Self> {
        let fs = open(state, layout)?;
        let (report, end) = (fs.source().report(), fs.geometry().block_count());
        let contents = [
            (report.transactions() > 0).then_some(Count::HasTransactions),
            (report.fast_commits() > 0).then_some(Count::HasFastCommits),
            fs.source().superseded(end..).next().map(|_| Count::IsGrowing),
        ];
        let (findings, mut facts) = (Vec::from_iter(Check::new(&fs)), Facts::of(&fs)?);
        // Free counts are not comparable if mounting frees orphans, or blocks that fast commits
        // released.
        let has_orphans = findings.iter().any(|finding| *finding.problem() == Problem::Orphan);
        if has_orphans || report.fast_commits() > 0 {
            facts.excuse("free", |_| true);
        }
        if report.fast_commits() > 0 {
            // Linux and the crate build different extent nodes, and Linux lets a new file keep the
            // xattrs of the previous file with its inode number.
            facts.excuse("sectors", |_| true);
            facts.excuse("attributes", str::is_empty);
        }
        let errors = findings.iter().filter(|finding| !finding.is_note());
        // Linux picks different blocks for a directory that fast commits grow, so check only that
        // `st_blocks` covers the directory's size.
        let undercounted = fs.inodes().flatten().filter(|inode| {
            let sectors = inode.metadata().map_or(0, |metadata| metadata.sector_count());
            inode.kind() == FileKind::Directory
                && inode.storage().has_tree()
                && sectors * 512 < inode.size()
        });
        let undercounted =
            undercounted.map(|inode| format!("check: st_blocks is too low in {inode:?}"));
        Ok(Self {
            contents: contents.into_iter().flatten().collect(),
            facts,
            errors: errors.map(|error| format!("check: {error}")).chain(undercounted).collect(),
        })
    }
}

/// Returns `state` with every revoke block emptied. Replaying it simulates a replay that ignores
/// revokes, which shows that the comparison can fail.
fn without_revokes(state: &[u8]) -> Vec<u8> {
    const REVOKE_HEADER: [u8; 8] = [0xC0, 0x3B, 0x39, 0x98, 0, 0, 0, 5];
    let (block_len, uuid) = (1024 << state[1024 + 0x18], &state[1024 + 0x68..][..16]);
    let mut state = state.to_vec();
    for block in state.chunks_mut(block_len).filter(|block| block.starts_with(&REVOKE_HEADER)) {
        block[12..16].copy_from_slice(&16_u32.to_be_bytes());
        block[block_len - 4..].fill(0);
        let checksum = !crc32c::crc32c_append(crc32c::crc32c(uuid), block);
        block[block_len - 4..].copy_from_slice(&checksum.to_be_bytes());
    }
    state
}
