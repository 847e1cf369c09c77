//! What the two benchmark programs share: the images, the calls into libext2fs, and the timing.

pub mod images;
pub mod libext2fs;
pub mod race;

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
