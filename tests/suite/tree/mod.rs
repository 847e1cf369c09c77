//! Extent trees and indirect maps: the walkers, corrupt nodes, salvage and unusual shapes.

mod corrupt_indirect_maps;
mod corrupt_nodes;
mod reports;
mod salvage;
mod unusual_shapes;
mod walkers;

/// Returns the offset within a node of byte `field` of entry number `entry`.
fn at(entry: usize, field: usize) -> usize {
    12 + 12 * entry + field
}
