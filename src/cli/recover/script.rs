//! Commands from `-c`, from a script on standard input, or from a prompt.

use std::ffi::{OsStr, OsString};
use std::io::{IsTerminal, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use crate::base::error::{Error, Result, error, fail};
use crate::base::os::{Stop, StoppableInput};
use crate::base::text::Lines;

const LINE_MAX_BYTES: usize = 64 << 10;

enum Source {
    Given(std::vec::IntoIter<OsString>),
    /// Nothing is read before the first prompt has been shown.
    Input(Option<Lines>),
}

pub(super) struct Script {
    source: Source,
    stop: Stop,
    has_commands: bool,
}

impl Script {
    /// With no commands, standard input has them.
    pub(super) fn new(commands: Vec<OsString>, stop: &Stop) -> Self {
        let source = if commands.is_empty() { Source::Input(None) } else { Source::Given(commands.into_iter()) };
        Self { source, stop: stop.clone(), has_commands: false }
    }

    pub(super) fn input(stop: &Stop) -> Self {
        Self::new(Vec::new(), stop)
    }

    pub(super) fn is_interactive(&self) -> bool {
        matches!(self.source, Source::Input(_)) && std::io::stdin().is_terminal()
    }

    /// The next line that is not blank. Only a terminal gets the prompt.
    pub(super) fn answer(&mut self, prompt: &str) -> Result<Option<OsString>> {
        if self.is_interactive() {
            // There is nowhere left to report that standard error has gone.
            let _ = std::io::stderr().write_all(prompt.as_bytes());
        }
        let stop = &self.stop;
        let line = match &mut self.source {
            Source::Given(commands) => commands.next().map(OsString::into_vec),
            Source::Input(lines) => {
                let mut read = || match lines {
                    Some(lines) => lines.next_line(),
                    None => lines
                        .insert(Lines::new(StoppableInput(stop.clone()), "standard input", LINE_MAX_BYTES)?)
                        .next_line(),
                };
                read().map_err(|cause| {
                    if stop.requested() { error!(Interrupted, "stopped while reading commands") } else { cause }
                })?
            }
        };
        Ok(line.map(|line| OsString::from_vec(line.trim_ascii().to_vec())))
    }

    /// The next command's name in capitals, and the rest of its line. Remarks and pasted prompts are passed over.
    pub(super) fn command(&mut self, prompt: &str) -> Result<Option<(String, OsString)>> {
        while let Some(line) = self.answer(prompt)? {
            let line = line.as_bytes();
            let line = line[line.iter().take_while(|&&byte| byte == b'>').count()..].trim_ascii();
            let (name, rest) = line.split_at(line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len()));
            if !name.is_empty() && !name.starts_with(b"#") {
                if self.stop.requested() {
                    fail!(Interrupted, "a signal stopped the commands before {}", OsStr::from_bytes(name).display());
                }
                self.has_commands = true;
                return Ok(Some((
                    String::from_utf8_lossy(name).to_ascii_uppercase(),
                    OsStr::from_bytes(rest.trim_ascii()).into(),
                )));
            }
        }
        Ok(None)
    }

    /// After the last command: a job that gave none has surely lost them on the way.
    pub(super) fn check_not_empty(&self) -> Result<()> {
        if !self.has_commands && !self.is_interactive() {
            fail!(Usage, "there were no commands; give them with -c, or on standard input");
        }
        Ok(())
    }

    /// Says which line of a script an error is about.
    pub(super) fn locate(&self, error: Error) -> Error {
        match &self.source {
            Source::Input(Some(lines)) if !self.is_interactive() => lines.locate(error),
            _ => error,
        }
    }
}

/// Splits a command's parameters. Quotes round one, or round what follows its `=`, keep it in one piece.
pub(super) fn split(text: &OsStr, is_separator: fn(&u8) -> bool) -> Result<Vec<OsString>> {
    let (mut rest, mut items) = (text.as_bytes().trim_ascii(), Vec::new());
    while !rest.is_empty() {
        let plain = rest.iter().position(is_separator).unwrap_or(rest.len());
        let opens = |at: &usize| b"\"'".contains(&rest[*at]) && (*at == 0 || rest[at - 1] == b'=');
        let (item, end) = match (0..plain).find(opens) {
            None => (rest[..plain].trim_ascii().to_vec(), plain),
            Some(open) => {
                let close = rest[open + 1..].iter().position(|&byte| byte == rest[open]).map(|at| open + 1 + at);
                let close = close.ok_or_else(|| error!(Usage, "a quote is not closed in: {}", text.display()))?;
                let end = rest[close..].iter().position(is_separator).map_or(rest.len(), |at| close + at);
                if !rest[close + 1..end].trim_ascii().is_empty() {
                    fail!(Usage, "something follows a closing quote in: {}", text.display());
                }
                ([&rest[..open], &rest[open + 1..close]].concat(), end)
            }
        };
        items.push(OsString::from_vec(item));
        rest = rest.get(end + 1..).unwrap_or_default().trim_ascii_start();
    }
    Ok(items)
}
