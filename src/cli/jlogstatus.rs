//! `jlogstatus`.

use serde_json::json;

use super::print::Out;
use crate::site::Site;

/// Show the state of the journal
#[derive(clap::Parser)]
#[command(name = "jlogstatus")]
pub struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl super::Command for Arguments {
    const HELP: &str = include_str!("help/jlogstatus.txt");

    fn run(self, site: &Site) -> anyhow::Result<()> {
        let (journal, mut out) = (site.journal()?, Out::new());
        let (position, control) = (journal.position()?, journal.control()?);
        if self.json {
            out.json(&json!({
                "status": control.status,
                "last_seq": position.seq,
                "synced_seq": journal.synced().seq,
                "history": position.history,
                "current_logset": control.current,
                "alarm": journal.alarm(),
            }))?;
        } else {
            out.field("Journal status", control.status)?;
            out.field("Last transaction", format_args!("{} , on disk up to {}", position.seq, journal.synced().seq))?;
            out.field("Current log file set", control.current.map_or(0, u8::from))?;
            journal.alarm().map_or(Ok(()), |alarm| out.field("Alarm", alarm))?;
        }
        Ok(out.flush()?)
    }
}
