//! Commands for `nbctrl` and `nbdir`: from the arguments, from a script, or at a prompt.

use std::io::{IsTerminal, Write};
use std::path::Path;

use crate::base::error::{Error, Result, error};
use crate::base::text::{Lines, without_password};
use crate::cli::print::Out;

const LINE_MAX_BYTES: usize = 16 << 10;

pub(super) struct Console {
    /// The commands that were given as arguments, the next one last.
    given: Vec<String>,
    /// Standard input is read for commands.
    reads_input: bool,
    input: Option<Lines>,
    is_terminal: bool,
    has_had_lines: bool,
}

/// A command's first word, and the rest.
pub(super) fn first_word(line: &str) -> (&str, &str) {
    line.trim().split_once(char::is_whitespace).map_or((line.trim(), ""), |(word, rest)| (word, rest.trim_start()))
}

/// The first of `choices` that starts with `word`, in any letter case.
pub(super) fn abbreviation(word: &str, choices: &[&'static str]) -> Result<&'static str> {
    let found = choices.iter().find(|choice| !word.is_empty() && crate::sqlite::has_prefix(choice, word));
    found.copied().ok_or_else(|| error!(Usage, "'{}' is not one of: {}", without_password(word), choices.join(", ")))
}

pub(super) fn print_help(text: &str) -> Result<()> {
    let mut out = Out::new();
    text.lines().try_for_each(|line| out.line(line)).and_then(|()| out.flush())
}

impl Console {
    /// Each argument is a command, unless the first is one word: then they are the words of one command.
    pub(super) fn new(mut given: Vec<String>) -> Self {
        if given.first().is_some_and(|first| first_word(first).1.is_empty()) {
            given = vec![given.join(" ")];
        }
        given.reverse();
        Self {
            reads_input: given.is_empty(),
            given,
            input: None,
            is_terminal: std::io::stdin().is_terminal(),
            has_had_lines: false,
        }
    }

    /// Whether a command that `is_meant` was given, or may come from standard input.
    pub(super) fn may_run(&self, is_meant: impl Fn(&str) -> bool) -> bool {
        self.reads_input || self.given.iter().any(|line| is_meant(line))
    }

    fn read(&mut self, prompt: &str, read: fn(&mut Lines) -> Result<Option<Vec<u8>>>) -> Result<Option<String>> {
        if self.is_terminal {
            drop(std::io::stderr().write_all(prompt.as_bytes()));
        }
        let input = match &mut self.input {
            Some(input) => input,
            none => none.insert(Lines::open(Path::new("-"), LINE_MAX_BYTES)?),
        };
        let text = read(input)?.map(String::from_utf8).transpose();
        text.map(|text| {
            text.map(|text| text.trim_matches(|end: char| end.is_whitespace() || end == '\u{1a}').to_owned())
        })
        .map_err(|_| input.locate(error!(Usage, "it is not UTF-8")))
    }

    /// Asks a question of a dialogue. A blank answer takes the default.
    pub(super) fn ask(&mut self, question: &str, default: &str) -> Result<String> {
        let shown = if default.is_empty() { String::new() } else { format!("[{default}] ") };
        match self.read(&format!("{question:.<40} {shown}"), Lines::next_answer)? {
            Some(answer) if answer.is_empty() => Ok(default.to_owned()),
            Some(answer) => Ok(answer),
            None => Err(error!(Usage, "the input ends before the answer to '{question}'")),
        }
    }

    /// Reads commands from standard input once those that were given are done.
    pub(super) fn go_on_with_input(&mut self) {
        self.reads_input |= self.given.is_empty();
    }

    fn locate(&self, error: Error) -> Error {
        self.input.iter().fold(error, |error, input| input.locate(error))
    }

    /// Runs commands until one says that it is the last. An error ends a script, but not a dialogue on a terminal.
    pub(super) fn run(&mut self, prompt: &str, mut execute: impl FnMut(&mut Self, &str) -> Result<bool>) -> Result<()> {
        loop {
            let is_typed = self.given.is_empty() && self.is_terminal;
            let line = match self.given.pop() {
                None if self.reads_input => self.read(prompt, Lines::next_answer)?,
                given => given,
            };
            let Some(line) = line else {
                // A job that gave no commands has surely lost them on the way.
                let none = || error!(Usage, "there were no commands; give them as arguments, or on standard input");
                return if self.has_had_lines || self.is_terminal { Ok(()) } else { Err(none()) };
            };
            self.has_had_lines |= !line.is_empty();
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            match execute(self, &line) {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(error) if is_typed => log::error!("{error}"),
                // The line is named once, however deep the dialogue is.
                Err(error) => return Err(self.locate(error)).inspect_err(|_| self.input = None),
            }
        }
    }
}
