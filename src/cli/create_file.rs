//! `create-file`.

use std::path::PathBuf;

use crate::base::text::{parse_keyword, parse_switch};
use crate::base::{Result, error, fail};
use crate::change::{FileKind, FileSpec, Hashing};
use crate::records::{Durability, RecordFile};
use crate::replicate::stub::Stub;
use crate::site::Site;

/// Create a record file
#[derive(clap::Parser)]
#[command(name = "create-file")]
pub struct Arguments {
    /// Where the file is to be
    path: PathBuf,
    /// Its type and parameters, and its modulo as a bare list of numbers
    #[arg(value_name = "WORD=VALUE")]
    parameters: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Word {
    Type,
    Modulo,
    InternalModuli,
    MinimumSplit,
    SecondarySize,
    HashMethod,
    Secure,
    Log,
    Backup,
}

const WORDS: &[(&str, Word)] = &[
    ("TYPE", Word::Type),
    ("MODULO", Word::Modulo),
    ("INTMODS", Word::InternalModuli),
    ("MINSPLIT", Word::MinimumSplit),
    ("SECSIZE", Word::SecondarySize),
    ("HASHMETHOD", Word::HashMethod),
    ("SECURE", Word::Secure),
    ("LOG", Word::Log),
    ("BACKUP", Word::Backup),
];

/// Reads `JR` or `DIR`, and says whether it is the second.
pub(super) fn is_directory_type(text: &str) -> Result<bool> {
    parse_keyword(text, &[("JR", false), ("DIR", true)])
}

/// Reads the parameters of a record file.
pub(super) fn parse_spec(parameters: &[String]) -> Result<FileSpec> {
    let (mut spec, mut hashing, mut is_directory, mut seen) =
        (FileSpec::default(), Hashing::default(), false, Vec::new());
    for parameter in parameters {
        let (name, value) = match parameter.split_once('=') {
            Some(pair) => pair,
            None if parameter.starts_with(|first: char| first.is_ascii_digit()) => ("MODULO", parameter.as_str()),
            None => fail!(Usage, "'{parameter}' is not of the form WORD=VALUE; put a path with spaces in quotes"),
        };
        let word = parse_keyword(name, WORDS)?;
        if seen.iter().any(|(other, _)| *other == word) {
            let error = error!(Usage, "{} is given twice", name.to_uppercase());
            return Err(if parameter.contains('=') {
                error
            } else {
                error.hint("a file sizes itself, so leave the numbers out")
            });
        }
        seen.push((word, name));
        let number = |text: &str| text.parse().map_err(|_| error!(Usage, "'{text}' is not a whole number"));
        let mut set = || {
            match word {
                Word::Type => is_directory = is_directory_type(value)?,
                Word::Modulo => hashing.moduli = value.split(',').map(number).collect::<Result<_>>()?,
                Word::InternalModuli => {
                    hashing.internal_moduli = value.split(',').map(number).collect::<Result<_>>()?
                }
                Word::MinimumSplit => hashing.minimum_split = number(value)?,
                Word::SecondarySize => hashing.secondary_bytes = number(value)?,
                Word::HashMethod => hashing.method = number(value)?,
                Word::Secure => spec.is_secure = parse_switch(value)?,
                Word::Log => spec.is_logged = parse_switch(value)?,
                Word::Backup => spec.is_backed_up = parse_switch(value)?,
            }
            Ok(())
        };
        set().map_err(|error: crate::Error| error.within(name.to_uppercase()))?;
    }
    let is_for_any = |word: &Word| [Word::Type, Word::Secure, Word::Log, Word::Backup].contains(word);
    if let Some((_, name)) = seen.iter().find(|(word, _)| is_directory && !is_for_any(word)) {
        fail!(Usage, "{} does not apply to TYPE=DIR", name.to_uppercase());
    }
    spec.kind = if is_directory { FileKind::Directory } else { FileKind::Hashed(hashing) };
    spec.check().map(|()| spec)
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/create-file.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let name = self.path.to_str().and_then(|path| path.split_once('=')).map(|(name, _)| name);
        if name.is_some_and(|name| parse_keyword(name, WORDS).is_ok()) {
            return Err(
                error!(Usage, "the file's path comes first; write: create-file PATH {}", self.path.display()).into()
            );
        }
        let is_stub_type = |parameter: &String| parameter.eq_ignore_ascii_case("TYPE=TJLOG");
        if self.parameters.iter().any(is_stub_type) {
            Stub::create(
                &self.path,
                self.parameters.into_iter().filter(|parameter| !is_stub_type(parameter)).collect(),
                site,
            )?;
            log::info!("File {} created , type = TJLOG", self.path.display());
            return Ok(());
        }
        let (spec, file) = (parse_spec(&self.parameters)?, RecordFile::at(&self.path)?);
        site.journal()?;
        let mut session = site.session_until(&super::stop_on_signals()?)?;
        let mut transaction = session.begin()?;
        transaction.create_file(&file, &spec)?;
        transaction.commit(Durability::Synced)?;
        session.close()?;
        log::info!(
            "File {} created , type = {}",
            self.path.display(),
            if spec.kind == FileKind::Directory { "DIR" } else { "JR" }
        );
        Ok(())
    }
}
