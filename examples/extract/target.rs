//! The output tree: the directories that this run has created, and the one that is currently open.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;

use crate::common::{NameId, Names};
use crate::platform::{Identity, OpenDir};

pub struct Target {
    pub names: Names,
    current: OpenDir,
    /// The directories on the path from the output directory down to the open directory.
    entered: Vec<NameId>,
    created: BTreeMap<NameId, Identity>,
}

impl Target {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (names, entered, created) = Default::default();
        Ok(Self { names, current: OpenDir::open(path)?, entered, created })
    }

    /// Opens the parent directory of `id`, and returns it with the file name.
    pub fn locate(&mut self, id: NameId) -> io::Result<(&OpenDir, &[u8])> {
        self.move_to(self.names.parent(id))?;
        Ok((&self.current, self.names.name(id)))
    }

    /// Creates and enters a directory. Returns a handle for setting xattrs, if the platform has one.
    pub fn create_directory(&mut self, id: NameId) -> io::Result<Option<File>> {
        self.move_to(self.names.parent(id))?;
        self.created.insert(id, self.current.create_and_descend(self.names.name(id))?);
        self.entered.push(id);
        Ok(self.current.handle())
    }

    /// Opens a directory so that its mode can be set, and moves to its parent, since the new mode may
    /// forbid access to the directory.
    pub fn open_to_finish(&mut self, id: NameId) -> io::Result<File> {
        self.move_to(Some(id))?;
        self.ascend()
    }

    /// Makes `directory` the open directory, by way of the nearest common ancestor. `None` stands for
    /// the output directory itself.
    fn move_to(&mut self, directory: Option<NameId>) -> io::Result<()> {
        let upward = std::iter::successors(directory, |&id| self.names.parent(id));
        let is_entered = |id: NameId| self.entered.get(self.names.depth(id)) == Some(&id);
        let to_enter = Vec::from_iter(upward.take_while(|&id| !is_entered(id)));
        let common_depth = directory.map_or(0, |id| self.names.depth(id) + 1) - to_enter.len();
        while self.entered.len() > common_depth {
            self.ascend()?;
        }
        for id in to_enter.into_iter().rev() {
            self.current.descend(self.names.name(id), self.created[&id])?;
            self.entered.push(id);
        }
        Ok(())
    }

    fn ascend(&mut self) -> io::Result<File> {
        self.current.ascend().inspect(|_| _ = self.entered.pop())
    }
}
