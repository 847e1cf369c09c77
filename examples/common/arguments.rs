//! The command line.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::str::FromStr;

use ext4_extents::{Error, Filesystem, Inode, Source};

use super::Outcome;
use super::open::{self, Image};

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(String);

/// The options, and the operands that an example has yet to take.
pub struct Arguments {
    offset: Option<u64>,
    operands: VecDeque<OsString>,
}

/// The `IMAGE` operand.
pub struct ImageOperand {
    path: PathBuf,
    offset: Option<u64>,
}

/// The `FILE` operand.
pub enum FileOperand {
    Inode(u32),
    Path(Vec<u8>),
}

impl Arguments {
    /// `None` if the user asks for help.
    pub fn from_command_line() -> Result<Option<Self>, UsageError> {
        let mut arguments = Self { offset: None, operands: VecDeque::new() };
        let mut words = std::env::args_os().skip(1);
        while let Some(word) = words.next() {
            match &*word.to_string_lossy() {
                "--help" | "-h" => return Ok(None),
                "--" => arguments.operands.extend(&mut words),
                "--offset" => {
                    arguments.offset =
                        Some(parse("BYTES", &words.next().ok_or_else(|| missing("BYTES"))?)?)
                }
                option if option.starts_with('-') => match option.strip_prefix("--offset=") {
                    Some(bytes) => arguments.offset = Some(parse("BYTES", bytes.as_ref())?),
                    None => return Err(UsageError(format!("there is no option {word:?}"))),
                },
                _ => arguments.operands.push_back(word),
            }
        }
        Ok(Some(arguments))
    }

    pub fn is_empty(&self) -> bool {
        self.operands.is_empty() && self.offset.is_none()
    }

    pub fn image(&mut self) -> Result<ImageOperand, UsageError> {
        let path = self.operands.pop_front().ok_or_else(|| missing("IMAGE"))?.into();
        Ok(ImageOperand { path, offset: self.offset.take() })
    }

    pub fn file(&mut self) -> Result<FileOperand, UsageError> {
        let word = self.operands.pop_front().ok_or_else(|| missing("FILE"))?;
        if word.as_encoded_bytes().starts_with(b"/") {
            return Ok(FileOperand::Path(word.into_encoded_bytes()));
        }
        parse("FILE", &word).map(FileOperand::Inode).map_err(|_| {
            UsageError(format!(
                "FILE must be an inode number or a path that starts with /, not {word:?}"
            ))
        })
    }

    /// A `BLOCK` operand, if there is one.
    pub fn block<T: FromStr>(&mut self) -> Result<Option<T>, UsageError> {
        self.operands.pop_front().map(|word| parse("BLOCK", &word)).transpose()
    }

    /// One or more `BLOCK` operands.
    pub fn blocks(mut self) -> Result<Vec<u64>, UsageError> {
        let blocks =
            std::iter::from_fn(|| self.block().transpose()).collect::<Result<Vec<_>, _>>()?;
        if blocks.is_empty() { Err(missing("BLOCK")) } else { Ok(blocks) }
    }

    pub fn end(self) -> Result<(), UsageError> {
        self.operands
            .front()
            .map_or(Ok(()), |word| Err(UsageError(format!("{word:?} is one argument too many"))))
    }
}

impl ImageOperand {
    pub fn open(&self) -> Outcome<Image> {
        open::open(&self.path, self.offset)
    }
}

impl FileOperand {
    pub fn find<'a, S: Source>(
        &self,
        fs: &'a Filesystem<S>,
    ) -> Result<Inode<&'a S>, Error<S::Error>> {
        match self {
            Self::Inode(number) => fs.inode(*number),
            Self::Path(path) => fs.file(path),
        }
    }
}

fn missing(name: &str) -> UsageError {
    UsageError(format!("{name} is missing"))
}

fn parse<T: FromStr>(name: &str, word: &OsStr) -> Result<T, UsageError> {
    let bits = 8 * size_of::<T>();
    (word.to_str().and_then(|text| text.parse().ok())).ok_or_else(|| {
        UsageError(format!("{name} must be a whole number below 2^{bits}, not {word:?}"))
    })
}
