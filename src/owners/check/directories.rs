//! Checks directories: their entries, their htree indexes, and the hierarchy that they form.

use super::finding::{Finding, Problem, Queue};
use super::inodes::InodeCheck;
use crate::dir::{check_index, is_dots};
use crate::fs::{Filesystem, ONE_NAME};
use crate::inode::Life;
use crate::owners::hierarchy::{ClassifiedEntry, EntryClass, ScannedDirectory};
use crate::repeat_guard::RepeatGuard;
use crate::source::Source;

/// Checks the next directory. Once none is left, reports unreachable inodes and wrong `..` entries,
/// and returns false.
///
/// Errors in reading a directory's entries are not reported if its extent tree is damaged
/// (`damaged_directories`), because they would repeat the findings about that tree.
pub(super) fn check_next<S: Source>(
    fs: &Filesystem<S>,
    inodes: &mut InodeCheck<'_, S>,
    guard: &mut RepeatGuard,
    queue: &mut Queue<S::Error>,
) -> bool {
    let InodeCheck { hierarchy, damaged_directories: damaged_trees, orphans, .. } = inodes;
    let mut is_listed_whole = true;
    let listed = hierarchy.list_next(guard, |directory, entry| {
        let number = directory.number();
        let problem = match entry {
            // Do not check `.` and `..` in a directory that was deleted while open: its parent may
            // have been deleted since.
            Ok(entry) if directory.parsed.life == Life::Deleted && is_dots(entry.name) => None,
            Ok(entry) => check_entry(fs, number, &entry),
            Err(error) => {
                is_listed_whole = false;
                (!damaged_trees.contains(&number)).then_some(Problem::Error(error))
            }
        };
        if let Some(problem) = problem {
            queue.push_back(Finding::new(Some(number), problem));
        }
    });
    let Some(directory) = listed else {
        let directories =
            hierarchy.directories.iter().map(|at| (at.inode.number(), check_place(at)));
        let files = hierarchy.unreferenced_files().map(|number| (number, Some(Problem::Unreached)));
        for (number, problem) in directories.chain(files).filter(|(at, _)| !orphans.contains(at)) {
            queue.extend(problem.map(|problem| Finding::new(Some(number), problem)));
        }
        return false;
    };
    if is_listed_whole
        && !damaged_trees.contains(&directory.number())
        && let Err(error) = check_index(&directory, &fs.superblock)
    {
        queue.push_back(Finding::new(Some(directory.number()), Problem::Error(error)));
    }
    true
}

#[inline]
fn check_entry<S: Source>(
    fs: &Filesystem<S>,
    directory: u32,
    &ClassifiedEntry { name, target, verdict }: &ClassifiedEntry<'_>,
) -> Option<Problem<S::Error>> {
    let expected = match verdict {
        EntryClass::Valid if name == b"." && target != directory => "the directory itself",
        EntryClass::Valid | EntryClass::Subdirectory => return None,
        EntryClass::SecondName => ONE_NAME,
        EntryClass::NotNameable => match fs.inode(target) {
            Ok(inode) => fs
                .check_nameable(&inode.parsed)
                .err()
                .unwrap_or("an inode that is not in a bad block"),
            Err(error) if error.is_from_source() => return Some(Problem::Error(error)),
            Err(_) => return Some(Problem::DanglingEntry { name: name.into(), target }),
        },
    };
    Some(Problem::WrongEntry { name: name.into(), target, expected })
}

/// Checks that the directory has an entry in some parent, and that its `..` points to that parent.
/// `..` is not checked if the directory has more than one name.
fn check_place<S, E>(directory: &ScannedDirectory<'_, S>) -> Option<Problem<E>> {
    let Some(parent) = directory.parent else { return Some(Problem::Unreached) };
    let target =
        directory.stated_parent.filter(|&at| at != parent && !directory.has_second_name)?;
    Some(Problem::WrongEntry { name: b"..".into(), target, expected: "the directory's parent" })
}
