//! The paths that a directory walk has visited, stored as a tree of names.

/// Identifies a name in [`Names`]. IDs increase in the order in which names are added.
pub type NameId = usize;

/// A tree of paths that stores each component once, which takes less memory than whole paths.
#[derive(Default)]
pub struct Names {
    nodes: Vec<Node>,
    bytes: Vec<u8>,
    /// The path to the name that was added last, outermost directory first.
    last_path: Vec<NameId>,
}

struct Node {
    /// The parent directory's name. A node at depth 0 is its own parent.
    parent: NameId,
    depth: usize,
    /// The end of this name in `Names::bytes`. The name starts at the previous node's `end`.
    end: usize,
}

impl Names {
    /// Adds `name` as a child of the name most recently added at `depth - 1`.
    pub fn add(&mut self, depth: usize, name: &[u8]) -> NameId {
        let id = self.nodes.len();
        self.last_path.truncate(depth);
        self.bytes.extend(name);
        let parent = self.last_path.last().copied().unwrap_or(id);
        self.nodes.push(Node { parent, depth, end: self.bytes.len() });
        self.last_path.push(id);
        id
    }

    pub fn name(&self, id: NameId) -> &[u8] {
        &self.bytes
            [id.checked_sub(1).map_or(0, |before| self.nodes[before].end)..self.nodes[id].end]
    }

    pub fn parent(&self, id: NameId) -> Option<NameId> {
        Some(self.nodes[id].parent).filter(|&parent| parent != id)
    }

    pub fn depth(&self, id: NameId) -> usize {
        self.nodes[id].depth
    }

    pub fn path(&self, id: NameId) -> Vec<u8> {
        let upward = std::iter::successors(Some(id), |&id| self.parent(id));
        let mut names = Vec::from_iter(upward.map(|id| self.name(id)));
        names.reverse();
        names.join(&b'/')
    }
}
