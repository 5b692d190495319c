//! Input and output specs: lists of `word=value`. A word that nothing takes is an error.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::error::{Result, error, fail};

const WORDS: &[&str] = &["set", "start", "end", "terminate", "timeout", "location", "rename", "root"];

#[derive(Clone, Debug, Default)]
pub(crate) struct Spec {
    /// Each word in lower case, with its value.
    unused: Vec<(&'static str, OsString)>,
    /// The spec as typed, for messages.
    text: String,
}

impl Spec {
    pub(crate) fn parse(arguments: &[OsString]) -> Result<Self> {
        let mut spec = Self::default();
        arguments.iter().try_for_each(|argument| spec.push(argument)).map(|()| spec)
    }

    /// Splits `INPUT ... OUTPUT ...`.
    pub(crate) fn parse_pair(arguments: &[OsString]) -> Result<(Self, Self)> {
        let (mut specs, mut side) = ([None::<Self>, None], None);
        for argument in arguments {
            match (["input", "output"].iter().position(|word| argument.eq_ignore_ascii_case(word)), side) {
                (Some(named), _) if specs[named].is_some() => fail!(Usage, "{} is given twice", argument.display()),
                (Some(named), _) => (side, specs[named]) = (Some(named), Some(Self::default())),
                (None, Some(side)) => specs[side].get_or_insert_default().push(argument)?,
                (None, None) => {
                    fail!(Usage, "'{}' comes before INPUT; write: INPUT set=... OUTPUT set=...", argument.display())
                }
            }
        }
        let [Some(input), Some(output)] = specs else {
            fail!(Usage, "both specs are needed; write: INPUT set=... OUTPUT set=...")
        };
        Ok((input, output))
    }

    fn push(&mut self, argument: &OsStr) -> Result<()> {
        let Some((word, value)) = split_once(argument, b'=') else {
            fail!(Usage, "'{}' is not of the form word=value; put a value with spaces in quotes", argument.display());
        };
        let typed = word.to_string_lossy().to_ascii_lowercase();
        let Some(word) = WORDS.iter().find(|known| **known == typed) else {
            let nearest = WORDS.iter().min_by_key(|known| strsim::damerau_levenshtein(known, &typed)).unwrap_or(&"set");
            fail!(Usage, "'{typed}=' is not a spec word; the nearest is '{nearest}='");
        };
        if value.is_empty() {
            fail!(Usage, "{word}= has no value");
        }
        self.text += &format!("{}{word}={}", if self.text.is_empty() { "" } else { " " }, value.display());
        self.unused.push((word, value.to_owned()));
        Ok(())
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn take_all(&mut self, word: &str) -> Vec<OsString> {
        self.unused.extract_if(.., |(found, _)| *found == word).map(|(_, value)| value).collect()
    }

    pub(crate) fn take_path(&mut self, word: &str) -> Result<Option<PathBuf>> {
        let mut values = self.take_all(word);
        if values.len() > 1 {
            fail!(Usage, "{word}= is given twice");
        }
        Ok(values.pop().map(PathBuf::from))
    }

    pub(crate) fn take<T>(&mut self, word: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        let text = |value: PathBuf| {
            value.into_os_string().into_string().map_err(|_| error!(Usage, "the value is not valid UTF-8"))
        };
        let value = self.take_path(word)?.map(|value| parse(&text(value)?));
        value.transpose().map_err(|error| error.within(format_args!("{word}=")))
    }

    /// Fails if a word is left. `what` says what it was given for.
    pub(crate) fn finish(self, what: &str) -> Result<()> {
        self.unused.first().map_or(Ok(()), |(word, _)| Err(error!(Usage, "{word}= does not apply to {what}")))
    }
}

pub(crate) fn split_once(text: &OsStr, separator: u8) -> Option<(&OsStr, &OsStr)> {
    let (bytes, at) = (text.as_bytes(), text.as_bytes().iter().position(|&byte| byte == separator)?);
    Some((OsStr::from_bytes(&bytes[..at]), OsStr::from_bytes(&bytes[at + 1..])))
}
