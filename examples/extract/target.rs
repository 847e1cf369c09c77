//! The directories that this run has created, and the one of them that is open.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;

use crate::common::{NameId, Names};
use crate::folder::{Folder, Identity};

pub struct Target {
    pub names: Names,
    folder: Folder,
    /// The directories from the target down to the open one.
    entered: Vec<NameId>,
    created: BTreeMap<NameId, Identity>,
}

impl Target {
    pub fn open(path: &Path) -> io::Result<Self> {
        let (names, entered, created) = Default::default();
        Ok(Self { names, folder: Folder::open(path)?, entered, created })
    }

    /// Opens the directory that holds a name, and returns it with the name.
    pub fn locate(&mut self, id: NameId) -> io::Result<(&Folder, &[u8])> {
        self.move_to(self.names.parent(id))?;
        Ok((&self.folder, self.names.name(id)))
    }

    /// Returns the new directory, if this system can set attributes through it.
    pub fn create_directory(&mut self, id: NameId) -> io::Result<Option<File>> {
        self.move_to(self.names.parent(id))?;
        self.created.insert(id, self.folder.create_and_descend(self.names.name(id))?);
        self.entered.push(id);
        Ok(self.folder.handle())
    }

    /// Opens a directory to set its mode, which may forbid entering it again.
    pub fn open_to_finish(&mut self, id: NameId) -> io::Result<File> {
        self.move_to(Some(id))?;
        self.ascend()
    }

    /// Goes up to the nearest common directory, and down from there. `None` is the target itself.
    fn move_to(&mut self, directory: Option<NameId>) -> io::Result<()> {
        let upward = std::iter::successors(directory, |&id| self.names.parent(id));
        let is_entered = |id: NameId| self.entered.get(self.names.depth(id)) == Some(&id);
        let to_enter = Vec::from_iter(upward.take_while(|&id| !is_entered(id)));
        let common_depth = directory.map_or(0, |id| self.names.depth(id) + 1) - to_enter.len();
        while self.entered.len() > common_depth {
            self.ascend()?;
        }
        for id in to_enter.into_iter().rev() {
            self.folder.descend(self.names.name(id), self.created[&id])?;
            self.entered.push(id);
        }
        Ok(())
    }

    fn ascend(&mut self) -> io::Result<File> {
        self.folder.ascend().inspect(|_| _ = self.entered.pop())
    }
}
