//! Lists the deleted files that can still be mapped, and writes out their bytes.

mod common;

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;
use std::process::ExitCode;

use common::{DeviceError, Extra, Outcome, Output, Progress, UsageError, complain, with_causes};
use ext4_extents::deleted::{Candidate, Claimant, Found, Search};
use ext4_extents::{Error, Geometry, RunKind, Source};

const USAGE: &str = "\
usage: deleted [OPTIONS] [--carve] [--block-size BYTES] [--out DIR] IMAGE

Lists the deleted files that the journal or their inodes still map. Each candidate has a heading,
with ? for what is not known, then remarks, which start with # too, and then its runs. The first
remark is the verdict:

  intact       the block map is complete, and nothing shows that its blocks were reused
  overwritten  the block map is complete, but the listed blocks may now hold other data
  partial      the block map is not proven complete, and parts are lost or may hold other data
  unjudged     no loss or reuse is known, but there is too little evidence to rule them out

  --carve             also scan the whole image for extent blocks
  --block-size BYTES  only carve, with this block size, for an image that has no superblock left
  --out DIR           write the bytes of candidate N to DIR/N; lost ranges are left as holes";

fn main() -> ExitCode {
    let extras = [Extra::Flag("carve"), Extra::Value("block-size"), Extra::Value("out")];
    common::run_with(USAGE, &extras, |mut arguments, out| {
        let (image, carves) = (arguments.image()?, arguments.has("carve"));
        let (block_size, out_dir) = (arguments.number("block-size")?, arguments.path("out"));
        arguments.end()?;

        if let Some(block_size) = block_size {
            let geometry = Geometry::new(block_size, 1 << 48)
                .map_err(|error| UsageError(error.to_string()))?;
            let device = image.device()?;
            let block_count =
                File::open(&image.path)?.seek(SeekFrom::End(0))? / u64::from(block_size);
            let found = run(Search::without_superblock(&device, geometry), block_count)?;
            return report(out, &found, &device, geometry, out_dir.as_deref());
        }

        let (fs, is_damaged) = image.open_despite_journal().inspect_err(|error| {
            if common::is_superblock_lost(&**error) {
                complain("note: if no superblock is left at all, carve with --block-size BYTES.");
            }
        })?;
        let (search, block_count) = (Search::new(&fs), fs.geometry().block_count());
        let search = if carves { search.carving() } else { search };
        let found = match image.external_journal()? {
            Some(journal) => run(search.with_external_journal(&journal), block_count)?,
            None => run(search, block_count)?,
        };
        let status = report(out, &found, fs.source(), fs.geometry(), out_dir.as_deref())?;
        Ok(if is_damaged { ExitCode::FAILURE } else { status })
    })
}

fn run<S: Source<Error = DeviceError>>(
    search: Search<'_, S, impl Source<Error = DeviceError>>,
    block_count: u64,
) -> Outcome<Found<DeviceError>> {
    let mut progress = Progress::new("carving block", block_count);
    Ok(search.skipping_unreadable().with_progress(move |block| progress.set(block)).run()?)
}

fn report(
    out: &mut Output,
    found: &Found<DeviceError>,
    source: &impl Source<Error = DeviceError>,
    geometry: Geometry,
    out_dir: Option<&Path>,
) -> Outcome {
    let mut has_failed = !found.errors().is_empty();
    for error in found.errors() {
        complain(format_args!("warning: the search is incomplete: {}.", with_causes(error)));
    }
    if let Some(out_dir) = out_dir {
        fs::create_dir_all(out_dir)
            .map_err(|error| format!("cannot create {out_dir:?}: {error}"))?;
        for (number, candidate) in (1..).zip(found.candidates()) {
            let path = out_dir.join(number.to_string());
            let mut fail = |message: String| {
                complain(format_args!("error: {message}."));
                has_failed = true;
            };
            if let Err(error) = save(candidate, source, geometry, &path, &mut fail) {
                fail(format!("cannot save {path:?}: {}", with_causes(&*error)));
            }
        }
    }
    for (number, candidate) in (1..).zip(found.candidates()) {
        print(out, number, candidate)?;
    }
    writeln!(out, "# found: {}", found.candidates().len())?;
    Ok(common::failure_if(has_failed))
}

fn print(out: &mut Output, number: usize, candidate: &Candidate) -> io::Result<()> {
    writeln!(
        out,
        "# candidate {number} inode {} generation {} size {} from {}",
        or_unknown(candidate.inode()),
        or_unknown(candidate.generation()),
        or_unknown(candidate.size()),
        candidate.evidence()
    )?;
    writeln!(out, "#   verdict: {}", candidate.verdict())?;
    if let Some(name) = candidate.name() {
        writeln!(out, "#   it was named \"{}\"", name.escape_ascii())?;
    }
    if let Some(path) = candidate.path().filter(|path| Some(&path[..]) != candidate.name()) {
        writeln!(out, "#   its path was \"{}\"", path.escape_ascii())?;
    }
    writeln!(out, "#   its map is {}proven whole", if candidate.is_whole() { "" } else { "not " })?;
    if candidate.is_still_allocated() {
        writeln!(out, "#   its inode is destroyed, but its blocks are still marked in use")?;
    }
    for lost in candidate.lost_ranges() {
        let last = if lost.end == 1 << 32 { "the end".into() } else { (lost.end - 1).to_string() };
        writeln!(out, "#   logical blocks {} to {last} are lost", lost.start)?;
    }
    for conflict in candidate.conflicts() {
        let claim = match conflict.claimant() {
            Claimant::Live { inode, .. } => format!("now belong to inode {inode}"),
            Claimant::Table => "now hold one of the filesystem's tables".into(),
            Claimant::Candidate { index, .. } => {
                format!("are also claimed by candidate {}", index + 1)
            }
            Claimant::Journal => "were reused later, as the journal shows".into(),
            Claimant::Unchecked => "could not be checked for reuse".into(),
            _ => "are marked in use, or have too many claims to list".into(),
        };
        let [physical, logical] = [conflict.blocks(), conflict.logical_range()]
            .map(|at| format!("{} to {}", at.start, at.end - 1));
        writeln!(out, "#   physical blocks {physical} {claim} (logical {logical})")?;
    }
    candidate.runs().try_for_each(|run| common::print_run(out, run))
}

fn or_unknown(value: Option<impl Display>) -> String {
    value.map_or("?".into(), |value| value.to_string())
}

/// Saves a candidate's data to `path`. Only written runs are copied, so holes, unwritten extents and
/// unreadable blocks become holes in the output.
fn save(
    candidate: &Candidate,
    source: &impl Source<Error = DeviceError>,
    geometry: Geometry,
    path: &Path,
    mut report_loss: impl FnMut(String),
) -> Outcome<()> {
    const PIECE: u64 = 1 << 20;
    let (mut file, block_size) = (File::create_new(path)?, u64::from(geometry.block_size()));
    let written = candidate.runs().filter(|run| matches!(run.kind(), RunKind::Written { .. }));
    let written = written.map(|run| u64::from(run.logical()) * block_size..run.end() * block_size);
    let (inline, mut buffer) = (candidate.is_inline().then_some(0..block_size), Vec::new());
    let pieces = |bytes: Range<u64>, length: u64| {
        bytes
            .clone()
            .step_by(length as usize)
            .map(move |start| start..bytes.end.min(start + length))
    };
    let mut copy = |bytes: &Range<u64>| -> Outcome<Option<Error<DeviceError>>> {
        buffer.resize((bytes.end - bytes.start) as usize, 0);
        let length = match candidate.read_at(source, bytes.start, &mut buffer) {
            Err(failure @ Error::Source { .. }) => return Ok(Some(failure)),
            length => length?,
        };
        file.seek(SeekFrom::Start(bytes.start))?;
        Ok(file.write_all(&buffer[..length]).map(|()| None)?)
    };
    for piece in written.chain(inline).flat_map(|bytes| pieces(bytes, PIECE)) {
        if copy(&piece)?.is_some() {
            for block in pieces(piece, block_size) {
                if let Some(cause) = copy(&block)? {
                    let bytes = block.start..block.end.min(candidate.byte_count());
                    report_loss(common::describe_loss(
                        path.as_os_str().as_encoded_bytes(),
                        bytes,
                        &cause,
                    ));
                }
            }
        }
    }
    Ok(file.set_len(candidate.byte_count())?)
}
