//! Who owns each physical block.
