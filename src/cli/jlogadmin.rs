//! `jlogadmin`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::error::{Result, error, fail};
use crate::journal::control::Status;
use crate::journal::{Journal, LogsetNumber};
use crate::site::Site;
use crate::text::{parse_keyword, parse_size};
use crate::transfer::spec::split_once;

/// Set up and control the journal
#[derive(clap::Parser)]
#[command(name = "jlogadmin", arg_required_else_help = true)]
pub struct Arguments {
    /// Make the home, the key, three logsets and the archive folder, and start the journal. Safe to repeat
    #[arg(long)]
    init: bool,
    /// The size that each logset gets when it is next switched to. The default is 64MiB
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| parse_size(text).and_then(Journal::check_logset_size))]
    logset_size: Option<u64>,
    /// With -f: create the file if it does not exist
    #[arg(short, long, requires = "file")]
    create: bool,
    /// Name file NUMBER (1-16) of logset SET (1-4). Without FILE, take the last file away. May be repeated
    #[arg(short, long, value_name = "SET,NUMBER,FILE", value_parser = OsStringValueParser::new().try_map(parse_stripe))]
    file: Vec<Stripe>,
    /// Switch to a logset: its number, next or eldest. What it held is archived first
    #[arg(short = 'l', long, value_name = "LOGSET", value_parser = parse_logset)]
    switch: Option<Switch>,
    /// Set the status: on (active), off (inactive) or suspend
    #[arg(short = 'a', long, value_parser = |text: &str| parse_keyword(text, STATUSES))]
    status: Option<Status>,
}

const STATUSES: &[(&str, Status)] = &[
    ("on", Status::Active),
    ("active", Status::Active),
    ("off", Status::Inactive),
    ("inactive", Status::Inactive),
    ("susp", Status::Suspended),
    ("suspend", Status::Suspended),
];

#[derive(Clone)]
struct Stripe {
    logset: LogsetNumber,
    number: usize,
    path: Option<PathBuf>,
}

fn parse_stripe(text: OsString) -> Result<Stripe> {
    let malformed = || error!(Usage, "write it like 1,1,/logs/set1.1");
    let (logset, rest) = split_once(&text, b',').ok_or_else(malformed)?;
    let (number, path) = split_once(rest, b',').ok_or_else(malformed)?;
    let number = number.to_string_lossy().parse().map_err(|_| malformed())?;
    Ok(Stripe { logset: logset.to_string_lossy().parse()?, number, path: (!path.is_empty()).then(|| path.into()) })
}

#[derive(Clone, Copy)]
enum Switch {
    To(LogsetNumber),
    Next,
    Eldest,
}

fn parse_logset(text: &str) -> Result<Switch> {
    parse_keyword(text, &[("next", Switch::Next), ("eldest", Switch::Eldest)]).or_else(|_| text.parse().map(Switch::To))
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/jlogadmin.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let journal = if self.init || !self.file.is_empty() { site.create()? } else { site.journal()? };
        if let Some(size_bytes) = self.logset_size {
            journal.set_logset_size(size_bytes)?;
        }
        for Stripe { logset, number, path } in &self.file {
            check_exists(path.as_ref().filter(|_| !self.create))?;
            journal.set_stripe(*logset, *number, path.as_deref(), false)?;
        }
        if self.init && journal.start_with_defaults()? {
            log::info!("the journal in {} is active", journal.folder().display());
        }
        if let Some(switch) = self.switch {
            let control = journal.control()?;
            journal.switch_to(
                match (switch, control.segments().first()) {
                    (Switch::To(number), _) | (Switch::Eldest, Some(&(number, _))) => number,
                    _ => control.next_logset()?,
                },
                &Default::default(),
            )?;
        }
        Ok(self.status.map_or(Ok(()), |status| journal.set_status(status, &Default::default()))?)
    }
}

fn check_exists(path: Option<&PathBuf>) -> Result<()> {
    match path {
        Some(path) if !path.exists() => fail!(Usage, "{} does not exist; add -c to create it", path.display()),
        _ => Ok(()),
    }
}
