//! The admin log, the program that is told of each entry, and the warning of a disk that is filling up.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Journal;
use super::control::{Control, LogsetNumber};
use crate::base::text::{local, printable};
use crate::base::{IoContext, Result, error, file};
use crate::change::{Extended, Time};

const FILE: &str = "jediLoggerAdminLog";
/// A log of this size is renamed to make way for a new one.
const SIZE_MAX_BYTES: u64 = 8 << 20;
/// Set for a hook, so that what it does is logged but starts no further hook.
const IN_HOOK: &str = "ROLLFORWARD_IN_HOOK";
/// A hook that takes longer goes on by itself.
const HOOK_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) enum Level {
    Information,
    Warning,
    Fatal,
}

/// Splits a command line into words as a shell would, without running one.
pub(crate) fn split_command(line: &str) -> Result<Vec<String>> {
    shlex::split(line)
        .filter(|words| !words.is_empty())
        .ok_or_else(|| error!(Usage, "'{line}' is not a command; check its quotes"))
}

/// Runs a command whose words have placeholders, each of which becomes a text within its own argument.
pub(crate) fn run_hook(words: &[String], texts: &[(&str, &str)], variables: &[(&str, &std::path::Path)]) -> Result<()> {
    let fill = |mut rest: &str| {
        let mut word = String::new();
        while let Some((at, (mark, text))) =
            texts.iter().filter_map(|pair| Some((rest.find(pair.0)?, pair))).min_by_key(|(at, _)| *at)
        {
            word = word + &rest[..at] + text;
            rest = &rest[at + mark.len()..];
        }
        word + rest
    };
    let Some((program, arguments)) = words.split_first() else { return Ok(()) };
    let mut command = Command::new(program);
    command.args(arguments.iter().map(|word| fill(word))).envs(variables.iter().copied()).env(IN_HOOK, "1");
    let mut child = command.stdin(Stdio::null()).stdout(std::io::stderr()).spawn().cannot("run", program.as_ref())?;
    let deadline = Instant::now() + HOOK_TIMEOUT;
    while Instant::now() < deadline {
        match child.try_wait().cannot("wait for", program.as_ref())? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(error!(Failed, "{program} ended with {status}")),
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    }
    std::thread::spawn(move || child.wait());
    Ok(())
}

impl Journal {
    pub(crate) fn admin_log_path(&self) -> PathBuf {
        self.config_path(FILE)
    }

    /// Adds an entry, and tells the notify program. Neither failing stops the work that is being reported.
    pub(crate) fn note(&self, level: Level, message: &str) {
        let (here, message, path) = (Extended::here(), printable(message), self.admin_log_path());
        let level = ["INFORMATION", "WARNING", "FATAL ERROR"][level as usize];
        let heading = format!("{level}: From user {} at {}", printable(&here.login), local(Time::now()));
        let terminal = if here.terminal.is_empty() { "none" } else { &here.terminal };
        let process = format!("Process ID {} , tty {terminal}", std::process::id());
        if path.metadata().is_ok_and(|found| found.len() > SIZE_MAX_BYTES) {
            drop(std::fs::rename(&path, file::with_suffix(&path, ".old")));
        }
        let entry = format!("{heading} ; {process} ; {message}\n");
        let written = file::NamedFile::open_log(&path)
            .and_then(|mut log| log.file.write_all(entry.as_bytes()).cannot("write", &path));
        written.unwrap_or_else(|error| log::warn!("{error}"));
        let Some(line) =
            self.control().ok().and_then(|control| control.notify).filter(|_| std::env::var_os(IN_HOOK).is_none())
        else {
            return;
        };
        let texts = [("%1", heading.as_str()), ("%2", &process), ("%3", &message)];
        let outcome = split_command(&line).and_then(|mut words| {
            if !texts.iter().any(|(mark, _)| line.contains(mark)) {
                words.extend(texts.map(|(mark, _)| mark.to_owned()));
            }
            run_hook(&words, &texts, &[("JBCLOGCONFDIR", self.folder())])
        });
        outcome.unwrap_or_else(|error| log::warn!("the notify program failed: {error}"));
    }

    /// How full the fullest file system is that holds a logset or the archive, in percent.
    pub(crate) fn capacity_percent(&self, control: &Control) -> f64 {
        let stripes = LogsetNumber::all().flat_map(|number| self.stripe_paths(control, number));
        stripes.chain(self.archive_location(control)).filter_map(|path| file::percent_full(&path)).fold(0.0, f64::max)
    }

    /// Warns at the threshold, and again whenever the step or the interval has passed.
    pub(crate) fn check_capacity(&self) -> Result<()> {
        let control = self.control()?;
        let (percent, now) = (self.capacity_percent(&control) as u64, Time::now().0 as u64 / 1_000_000);
        let (last, warning) = (self.state().warned().load(SeqCst), control.warning);
        let is_due =
            percent >= (last & 0xff) + warning.step_percent || now.abs_diff(last >> 8) >= warning.interval_seconds;
        if percent >= warning.percent
            && is_due
            && self.state().warned().compare_exchange(last, now << 8 | percent, SeqCst, SeqCst).is_ok()
        {
            self.note(Level::Warning, &format!("Journal Log Files now at {percent}% capacity"));
        }
        Ok(())
    }
}
