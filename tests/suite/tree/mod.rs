//! Extent trees and indirect maps: the walkers, corrupt nodes, salvage and unusual shapes.

mod corrupt_indirect_maps;
mod corrupt_nodes;
mod layout;
mod reports;
mod salvage;
mod unusual_shapes;
mod walkers;
