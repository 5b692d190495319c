//! `jlogstatus`.

mod prometheus;
mod text;

use std::time::Duration;

use super::print::Out;
use crate::base::Result;
use crate::base::text::parse_duration;
use crate::journal::Journal;
use crate::service::overview::{Overview, Transfer};
use crate::site::Site;

/// Show the state of the journal
#[derive(clap::Parser)]
#[command(name = "jlogstatus")]
pub struct Arguments {
    #[command(flatten)]
    parts: Parts,
    /// Show it again at this interval, until stopped
    #[arg(short, long, value_name = "SECONDS", value_parser = |text: &str| parse_duration(text, Duration::from_secs(1)))]
    repeat: Option<Duration>,
    /// Print everything as one JSON object
    #[arg(long, conflicts_with = "prometheus")]
    json: bool,
    /// Print metrics in the text format of Prometheus
    #[arg(long)]
    prometheus: bool,
}

#[derive(Clone, Copy, clap::Args)]
struct Parts {
    /// Show everything
    #[arg(short, long)]
    all: bool,
    /// Show the current logset
    #[arg(short, long)]
    current: bool,
    /// Show each jlogdup, standby and captured database, with its lag
    #[arg(short = 'd', long)]
    jlogdup: bool,
    /// Show the settings
    #[arg(short, long)]
    general: bool,
    /// Show every logset, and the archive
    #[arg(short, long)]
    logsets: bool,
    /// Add files, specs and times
    #[arg(short, long)]
    verbose: bool,
}

impl Arguments {
    fn show(&self, site: &Site, out: &mut Out) -> Result<()> {
        if !Journal::exists(site.journal_folder()) && !self.prometheus {
            // A standby need have no journal of its own.
            let transfers = Transfer::all(site, None, |_| None)?;
            match (transfers.is_empty(), self.json) {
                (true, _) => {}
                (_, true) => {
                    return out.json(&serde_json::json!({ "status": "none", "last_seq": 0, "transfers": transfers }));
                }
                _ => {
                    return out
                        .field("Journal status", "none")
                        .and_then(|()| text::transfers(out, &transfers, self.parts.verbose));
                }
            }
        }
        let overview = Overview::of(site)?;
        match self {
            Self { json: true, .. } => out.json(&overview),
            Self { prometheus: true, .. } => prometheus::show(out, &overview),
            _ => text::show(out, site, &overview, self.parts),
        }
    }
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("../help/jlogstatus.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let mut out = Out::new();
        let Some(interval) = self.repeat else { return Ok(self.show(site, &mut out).and_then(|()| out.flush())?) };
        let stop = super::stop_on_signals()?;
        while !stop.requested() {
            out.clear_screen().and_then(|()| self.show(site, &mut out)).and_then(|()| out.flush())?;
            stop.sleep(interval.max(crate::base::os::STOP_CHECK));
        }
        Ok(())
    }
}
