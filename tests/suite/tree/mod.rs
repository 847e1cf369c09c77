//! Extent trees: the walkers, corrupt nodes and unusual shapes.

mod corrupt_nodes;
mod unusual_shapes;
mod walkers;
