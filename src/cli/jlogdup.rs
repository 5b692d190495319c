//! `jlogdup`.

use std::ffi::OsString;
use std::time::Instant;

use indicatif::ProgressBar;

use super::Reported;
use super::print::{notice, progress};
use crate::change::{Time, Transaction};
use crate::error::Result;
use crate::os::processor_time;
use crate::site::Site;
use crate::text::local;
use crate::transfer::entry::for_each_entry;
use crate::transfer::input::Input;
use crate::transfer::job::Job;
use crate::transfer::output::Output;
use crate::transfer::rename::Renames;
use crate::transfer::spec::Spec;
use crate::transfer::{Sink, Totals};
use std::sync::atomic::Ordering::Relaxed;

/// Copy transactions from an input to an output: ship, archive, verify or apply them
#[derive(clap::Parser)]
#[command(
    name = "jlogdup",
    arg_required_else_help = true,
    override_usage = "jlogdup [OPTIONS] INPUT WORD=VALUE... OUTPUT WORD=VALUE..."
)]
pub struct Arguments {
    /// The word INPUT and its spec, then the word OUTPUT and its spec
    #[arg(value_name = "SPECS", required = true)]
    specs: Vec<OsString>,
    /// Show a line for each change
    #[arg(short, long)]
    verbose: bool,
    /// As -v, with the user, process, time and values
    #[arg(short = 'V', long)]
    very_verbose: bool,
}

/// Shows what passes through.
struct Shown<'a> {
    arguments: &'a Arguments,
    renames: &'a Renames,
    bar: ProgressBar,
    sink: Box<dyn Sink>,
}

impl Sink for Shown<'_> {
    fn inner(&mut self) -> Option<&mut dyn Sink> {
        Some(&mut *self.sink)
    }

    fn write(&mut self, transaction: &Transaction<'_>) -> Result<bool> {
        let is_written = self.sink.write(transaction)?;
        if !self.bar.is_hidden() {
            self.bar.inc(1);
        }
        if self.arguments.verbose || self.arguments.very_verbose {
            for_each_entry(transaction, |entry| {
                let mut line = format!(
                    "{} {} {} {}",
                    entry.id(),
                    entry.kind(),
                    self.renames.apply(entry.path).display(),
                    entry.subject()
                );
                if self.arguments.very_verbose {
                    line += &format!(
                        "  {} {} {}  {}",
                        entry.origin.user,
                        entry.origin.process,
                        local(transaction.time),
                        entry.detail()
                    );
                }
                notice(line);
                Ok(())
            })?;
        }
        Ok(is_written)
    }
}

fn report(level: &str, lines: &[String]) {
    notice(format_args!("{} : {level}:", local(Time::now())));
    lines.iter().for_each(|line| notice(format_args!("    {line}")));
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/jlogdup.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let (input, output) = Spec::parse_pair(&self.specs)?;
        let opening = format!("Begin jlogdup process: From set '{}' to set '{}'", input.text(), output.text());
        let (input, output, stop) =
            (Input::parse(input, None, site)?, Output::parse(output, site)?, super::stop_on_signals()?);
        report("STATUS", &[opening]);
        let (started, mut totals) = (Instant::now(), Totals::default());
        let outcome = Job { site, input: &input, output: &output, stop: &stop, observer: &(), totals: &totals }.run();
        let code = outcome.as_ref().map_or_else(|error| error.kind().exit_code(), |()| 0);
        outcome.unwrap_or_else(|error| report("ERROR", &[error.to_string()]));
        let ((user, system), elapsed) = (processor_time(), started.elapsed().as_secs_f64());
        let (user, system) = (user.as_secs_f64(), system.as_secs_f64());
        let lines = [
            format!(
                "Termination Statistics: usr {user:.2} , sys {system:.2} , elapsed {}m{:.2}",
                (elapsed / 60.0).floor(),
                elapsed % 60.0
            ),
            format!("INPUT : {} records , {} record bytes", totals.read.load(Relaxed), totals.read_bytes.load(Relaxed)),
            format!(
                "OUTPUT: {} records , {} bytes , {} errors",
                totals.written.load(Relaxed),
                totals.written_bytes.load(Relaxed),
                u8::from(code != 0)
            ),
            format!("Program terminated. Exit code is {code}"),
        ];
        report("STATUS", &lines);
        if code == 0 { Ok(()) } else { Err(Reported(code).into()) }
    }
}
