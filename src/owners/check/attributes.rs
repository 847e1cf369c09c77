//! Checks an inode's extended attributes (xattrs).

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec;

use super::finding::{Finding, Problem, Queue};
use crate::attribute::{Area, Attribute, EaInode};
use crate::error::{Damage, Error, Fault, Structure};
use crate::fs::Filesystem;
use crate::inode::{AttributeList, Inode, ParsedInode};
use crate::repeat_guard::RepeatGuard;
use crate::run::RunKind;
use crate::source::Source;

/// The state of the xattr check. Inodes can share an xattr block, and xattr entries can share an EA
/// inode. Each shared item is verified once, and its first fault is kept to be reported for its
/// other owners.
pub(super) struct AttributeCheck<'a, S> {
    fs: &'a Filesystem<S>,
    /// The number of filesystem blocks present in the source, which may be truncated.
    pub blocks_present: u64,
    /// The xattr blocks checked so far, each with its first damage, if any. The damage is boxed to
    /// keep the map small, because nearly all blocks have none.
    blocks: BTreeMap<u64, Option<Box<Damage>>>,
    values: BTreeMap<u32, Option<Box<Fault>>>,
    /// Bounds the repeated reads when EA inodes share data blocks.
    repeats: RepeatGuard,
}

impl<'a, S: Source> AttributeCheck<'a, S> {
    pub fn new(fs: &'a Filesystem<S>) -> Self {
        Self {
            fs,
            blocks_present: fs.geometry().block_count(),
            blocks: BTreeMap::new(),
            values: BTreeMap::new(),
            repeats: RepeatGuard::for_many_files(fs.geometry()),
        }
    }

    /// Checks the xattrs in the inode body and in its xattr block. `bytes` is the on-disk inode.
    #[inline]
    pub fn check(&mut self, inode: &ParsedInode, bytes: &[u8], queue: &mut Queue<S::Error>) {
        let mut report =
            |error| queue.push_back(Finding::new(Some(inode.number), Problem::Error(error)));
        if AttributeList::start_in_inode(bytes).is_some() {
            match Area::in_inode(bytes, inode) {
                Ok(area) => self.check_area(area, bytes, inode, &mut report),
                Err(damage) => report(damage.into()),
            }
        }
        if inode.attribute_block != 0 {
            self.check_block(inode, &mut report);
        }
    }

    fn check_block(&mut self, inode: &ParsedInode, report: &mut impl FnMut(Error<S::Error>)) {
        if let Some(known) = self.blocks.get(&inode.attribute_block) {
            return known
                .iter()
                .for_each(|damage| report(damage.clone().in_inode(inode.number).into()));
        }
        let mut first = None;
        let mut note = |error: Error<S::Error>| {
            first = first.take().or(error.damage().cloned());
            report(error);
        };
        match Area::read_block(&self.fs.source, &self.fs.superblock, inode) {
            Ok((area, bytes)) => self.check_area(area, bytes.as_ref(), inode, &mut note),
            Err(error) => note(error),
        }
        self.blocks.insert(inode.attribute_block, first.map(Box::new));
    }

    fn check_area(
        &mut self,
        mut area: Area,
        bytes: &[u8],
        inode: &ParsedInode,
        report: &mut impl FnMut(Error<S::Error>),
    ) {
        while let Some(attribute) = area.next(bytes, inode, &self.fs.superblock) {
            match attribute {
                Ok(attribute) if attribute.has_rules_for_value() => {
                    self.check_value(&attribute)
                        .unwrap_or_else(|error| report(blame(&attribute, error)));
                }
                Ok(_) => {}
                Err(damage) => report(damage.into()),
            }
        }
    }

    fn check_value(&mut self, attribute: &Attribute) -> Result<(), Error<S::Error>> {
        let fs = self.fs;
        let read = || fs.read_attribute(attribute, &mut vec![0; attribute.size()]).map(drop);
        let Some(EaInode { inode, .. }) = attribute.ea_inode(&fs.source, &fs.superblock)? else {
            return read();
        };
        if let Some(known) = self.values.get(&inode.number()) {
            return known.as_deref().map_or(Ok(()), |&fault| Err(attribute.damage(fault).into()));
        }
        let verdict = (self.count_blocks(&inode).map_err(|fault| attribute.damage(fault).into()))
            .and_then(|()| read())
            .map_err(|error| blame(attribute, error));
        let damage = verdict.as_ref().err().and_then(Error::damage);
        self.values.insert(inode.number(), damage.map(|damage| damage.fault().into()));
        verdict
    }

    fn count_blocks(&mut self, value: &Inode<&S>) -> Result<(), Fault> {
        let Ok(tree) = value.tree() else { return Ok(()) };
        tree.runs_in(..self.fs.geometry().blocks_for(value.size())).flatten().try_for_each(|run| {
            let RunKind::Written { physical } = run.kind() else { return Ok(()) };
            let mut blocks = physical..self.blocks_present.min(physical + run.length());
            blocks.try_for_each(|block| self.repeats.count(block))
        })
    }
}

/// Converts damage in an EA inode into a fault of the xattr entry that refers to it. The damage
/// itself is reported separately, as a finding of the EA inode.
fn blame<E>(attribute: &Attribute, error: Error<E>) -> Error<E> {
    match error.damage().map(Damage::structure) {
        None | Some(Structure::InodeAttributes | Structure::AttributeBlock) => error,
        Some(_) => {
            attribute.damage(Fault::Missing { what: "a valid EA inode for the value" }).into()
        }
    }
}
