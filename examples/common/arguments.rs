//! Parses the command line.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::str::FromStr;

use ext4_extents::{Error, Filesystem, Inode, Source};

use super::open::Options;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

impl From<lexopt::Error> for UsageError {
    fn from(error: lexopt::Error) -> Self {
        Self(match error {
            lexopt::Error::UnexpectedOption(option) => format!("there is no option {option:?}"),
            other => other.to_string(),
        })
    }
}

/// An option specific to one example, identified by its name without the dashes.
#[derive(Clone, Copy, PartialEq)]
pub enum Extra<'a> {
    Flag(&'a str),
    Value(&'a str),
}

/// The parsed options, and the operands that the example has not consumed yet.
#[derive(Default, PartialEq)]
pub struct Arguments {
    pub(super) options: Options,
    extras: BTreeMap<String, OsString>,
    operands: VecDeque<OsString>,
}

/// The `IMAGE` operand.
pub struct ImageOperand {
    pub path: PathBuf,
    pub options: Options,
}

/// The `FILE` operand.
pub enum FileOperand {
    Inode(u32),
    Path(Vec<u8>),
}

impl Arguments {
    /// Parses the command line. Returns `None` if the user asks for help.
    pub fn from_command_line(extras: &[Extra<'_>]) -> Result<Option<Self>, UsageError> {
        use lexopt::Arg::{Long, Short, Value};

        let Self { mut options, extras: mut given, mut operands } = Self::default();
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Long("help") | Short('h') => return Ok(None),
                Long("offset") => options.offset = Some(parse("BYTES", &parser.value()?)?),
                Long("no-replay") => options.skips_replay = true,
                Long("stop-at-damage") => options.stops_at_damage = true,
                Long("skip-bad-copies") => options.skips_bad_copies = true,
                Long("journal") => options.journal = Some(parser.value()?.into()),
                Long("mapfile") => options.mapfile = Some(parser.value()?.into()),
                Long("backup") => options.uses_backup = true,
                Long("ignore-checksums") => options.ignores_checksums = true,
                Long(name) if extras.contains(&Extra::Flag(name)) => {
                    given.insert(name.to_owned(), OsString::new());
                }
                Long(name) if extras.contains(&Extra::Value(name)) => {
                    given.insert(name.to_owned(), parser.value()?);
                }
                Value(operand) => operands.push_back(operand),
                unknown => return Err(unknown.unexpected().into()),
            }
        }
        Ok(Some(Self { options, extras: given, operands }))
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether an [`Extra::Flag`] was given.
    pub fn has(&self, name: &str) -> bool {
        self.extras.contains_key(name)
    }

    /// The value of an [`Extra::Value`], as a path.
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.extras.get(name).map(PathBuf::from)
    }

    /// The value of an [`Extra::Value`], as a number.
    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, UsageError> {
        self.extras.get(name).map(|word| parse(&format!("--{name}"), word)).transpose()
    }

    pub fn image(&mut self) -> Result<ImageOperand, UsageError> {
        let path = self.operands.pop_front().ok_or_else(|| missing("IMAGE"))?.into();
        Ok(ImageOperand { path, options: self.options.clone() })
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

    /// The `DIR` operand.
    pub fn directory(&mut self) -> Result<PathBuf, UsageError> {
        Ok(self.operands.pop_front().ok_or_else(|| missing("DIR"))?.into())
    }

    /// A `BLOCK` operand, if there is one.
    pub fn block<T: FromStr>(&mut self) -> Result<Option<T>, UsageError> {
        self.operands.pop_front().map(|word| parse("BLOCK", &word)).transpose()
    }

    /// One or more `BLOCK` operands. With a mapfile there may be none.
    pub fn blocks(mut self) -> Result<Vec<u64>, UsageError> {
        let blocks =
            std::iter::from_fn(|| self.block().transpose()).collect::<Result<Vec<_>, _>>()?;
        let is_missing = blocks.is_empty() && self.options.mapfile.is_none();
        if is_missing { Err(missing("BLOCK")) } else { Ok(blocks) }
    }

    pub fn end(self) -> Result<(), UsageError> {
        self.operands
            .front()
            .map_or(Ok(()), |word| Err(UsageError(format!("{word:?} is one argument too many"))))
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
