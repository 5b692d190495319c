//! Text that people type or read.

use std::borrow::Cow;
use std::time::Duration;

use crate::error::{Result, error};

/// `text` with the characters that could steer a terminal written as escapes.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let is_unsafe = |character: char| {
        character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let escape =
        |character: char| if is_unsafe(character) { character.escape_default().to_string() } else { character.into() };
    text.chars().map(escape).collect()
}

/// A duration such as `90s` or `2h`. A bare number counts in `unit`.
pub(crate) fn parse_duration(text: &str, unit: Duration) -> Result<Duration> {
    const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);
    let parsed = text.parse::<u32>().map(|count| unit * count).or_else(|_| humantime::parse_duration(text));
    (parsed.ok().filter(|duration| *duration <= LONGEST))
        .ok_or_else(|| error!(Usage, "'{text}' is not a duration of up to 100 years; write it like 30, 90s or 2h"))
}

/// A size such as `65536`, `64MiB` or `1GB`.
pub(crate) fn parse_size(text: &str) -> Result<u64> {
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| error!(Usage, "'{text}' is not a size; write it like 65536 or 64MiB"))
}

/// The meaning of a keyword, in any letter case.
pub(crate) fn parse_keyword<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|&(_, meaning)| meaning);
    found.ok_or_else(|| {
        error!(
            Usage,
            "'{text}' is not one of: {}",
            choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ")
        )
    })
}

/// "1 row", "2 rows".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
