//! `jlogmonitor`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::Reported;
use super::print::Out;
use crate::base::text::{local, parse_duration};
use crate::base::{ErrorKind, Result, STOP_CHECK};
use crate::change::Time;
use crate::journal::Journal;
use crate::journal::admin_log::{run_hook, split_command};
use crate::service::overview::{Overview, Transfer};
use crate::service::trouble::{Limits, Trouble};
use crate::service::within;
use crate::site::Site;

const REPEAT: Duration = Duration::from_secs(600);
const USUAL_LAG: Duration = Duration::from_secs(300);
const TIMEOUT: Duration = Duration::from_secs(60);

fn minutes(text: &str) -> Result<Duration> {
    parse_duration(text, Duration::from_secs(60))
}

/// Watch the journal, and tell of trouble
#[derive(clap::Parser)]
#[command(name = "jlogmonitor")]
pub struct Arguments {
    /// Run this for each message. A % in it stands for the message
    #[arg(short, long, value_name = "COMMAND")]
    command: Option<String>,
    /// Tell when a file system of the journal is more than so full, and at each further percent
    #[arg(short = 'C', long, value_name = "PERCENT", value_parser = clap::value_parser!(u64).range(..=100))]
    capacity: Option<u64>,
    /// Tell when no jlogdup has had a transaction for so long, or none is running
    #[arg(short = 'D', long, value_name = "MINUTES", value_parser = minutes)]
    jlogdup_idle: Option<Duration>,
    /// Tell when a jlogdup reports errors, or a follower has failed or was killed
    #[arg(short = 'E', long)]
    errors: bool,
    /// Tell when the journal has been inactive or suspended for so long
    #[arg(short = 'I', long, value_name = "MINUTES", value_parser = minutes)]
    inactive: Option<Duration>,
    /// Tell when nothing has been journaled for so long
    #[arg(short = 'S', long, value_name = "MINUTES", value_parser = minutes)]
    journal_idle: Option<Duration>,
    /// Tell when a standby, a follower or capture is so far behind
    #[arg(short = 'L', long, value_name = "MINUTES", value_parser = minutes)]
    lag: Option<Duration>,
    /// Capture need not be running, since cron runs 'jlogsql sync'
    #[arg(long)]
    no_capture: bool,
    /// Check once. The exit code is 16 if there is trouble
    #[arg(long)]
    once: bool,
    /// The time between checks
    #[arg(long, value_name = "SECONDS", default_value = "5", conflicts_with = "once", value_parser = |text: &str| parse_duration(text, Duration::from_secs(1)))]
    interval: Duration,
}

impl Arguments {
    fn limits(&self, warning_percent: Option<u64>) -> Limits {
        let Self { capacity, jlogdup_idle, errors, inactive, journal_idle, lag, .. } = *self;
        let needs_capture = !self.no_capture;
        if capacity.is_none() && !errors && [jlogdup_idle, inactive, journal_idle, lag] == [None; 4] {
            let (inactive, lag) = (Some(Duration::ZERO), Some(USUAL_LAG));
            return Limits {
                capacity_percent: warning_percent,
                transfer_errors: true,
                inactive,
                lag,
                needs_capture,
                ..Limits::default()
            };
        }
        Limits {
            capacity_percent: capacity,
            transfers_idle: jlogdup_idle,
            transfer_errors: errors,
            inactive,
            journal_idle,
            lag,
            needs_capture,
        }
    }

    /// `seen_at` is when a jlogdup was last known to be running.
    fn check(&self, site: &Site, seen_at: &mut Option<Instant>) -> Result<Vec<Trouble>> {
        let transfers = Transfer::all(site, None, |_| None)?;
        if transfers.iter().any(|transfer| transfer.running) {
            *seen_at = Some(Instant::now());
        }
        let mut found = self.limits(None).check_transfers(&transfers, seen_at.map_or(Duration::MAX, |at| at.elapsed()));
        // A standby need have no journal of its own.
        if Journal::exists(site.journal_folder()) || transfers.is_empty() {
            let site = site.clone();
            match within(TIMEOUT, move || Overview::of(&site)).transpose()? {
                Some(overview) => {
                    found.extend(self.limits(Some(overview.settings.warning.percent)).check_journal(&overview))
                }
                None => found.push("The journal does not answer; a writer may be frozen".to_owned().into()),
            }
        }
        Ok(found)
    }
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/jlogmonitor.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let command = self.command.as_deref().map(|line| split_command(&super::hook::anchored(line)?));
        let (command, mut out) = (command.transpose()?.unwrap_or_default(), Out::new());
        let (stop, mut seen_at) = (super::stop_on_signals()?, (!self.once).then(Instant::now));
        let mut told_at = HashMap::<String, Instant>::new();
        while !stop.requested() {
            let troubles = self.check(site, &mut seen_at).unwrap_or_else(|error| vec![error.to_string().into()]);
            told_at.retain(|key, _| troubles.iter().any(|trouble| trouble.key == *key));
            for Trouble { key, message, repeats_after } in &troubles {
                if told_at.get(key).is_none_or(|at| at.elapsed() >= repeats_after.unwrap_or(REPEAT)) {
                    told_at.insert(key.clone(), Instant::now());
                    let printed = out.line(format_args!("{} {message}", local(Time::now()))).and_then(|()| out.flush());
                    run_hook(&command, &[("%", message)], &site.environment())
                        .unwrap_or_else(|error| log::warn!("{error}"));
                    printed?;
                }
            }
            if self.once {
                return if troubles.is_empty() { Ok(()) } else { Err(Reported(ErrorKind::Trouble.exit_code()).into()) };
            }
            stop.sleep(self.interval.max(STOP_CHECK));
        }
        if self.once { Err(crate::base::error::error!(Interrupted, "stopped before the check").into()) } else { Ok(()) }
    }
}
