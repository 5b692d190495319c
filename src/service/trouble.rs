//! What in a site's state is worth an alarm.

use std::time::Duration;

use super::daemon::DIED;
use super::overview::{Lag, Overview, Transfer};
use crate::base::text::counted;
use crate::journal::control::Status;

/// Beyond what is always trouble, the checks that are wanted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub(crate) capacity_percent: Option<u64>,
    pub(crate) transfers_idle: Option<Duration>,
    pub(crate) transfer_errors: bool,
    pub(crate) inactive: Option<Duration>,
    pub(crate) journal_idle: Option<Duration>,
    pub(crate) lag: Option<Duration>,
    pub(crate) needs_capture: bool,
}

pub(crate) struct Trouble {
    /// The same for as long as the trouble is.
    pub(crate) key: String,
    pub(crate) message: String,
    /// `None` if it has no interval of its own.
    pub(crate) repeats_after: Option<Duration>,
}

impl From<String> for Trouble {
    fn from(message: String) -> Self {
        Self { key: message.clone(), message, repeats_after: None }
    }
}

fn lasting(message: &str, limit: Option<Duration>, age: Duration) -> Option<Trouble> {
    limit.filter(|limit| age >= *limit).map(|limit| Trouble {
        repeats_after: Some(limit).filter(|limit| !limit.is_zero()),
        ..message.to_owned().into()
    })
}

impl Limits {
    /// `absent_for` is how long no jlogdup has been running.
    pub(crate) fn check_transfers(&self, transfers: &[Transfer], absent_for: Duration) -> Vec<Trouble> {
        let idle = transfers.iter().filter(|transfer| transfer.running).map(|transfer| transfer.active.age()).min();
        let mut found = Vec::from_iter(lasting(
            "No reported activity from the jlogdup programs",
            self.transfers_idle,
            idle.unwrap_or(absent_for),
        ));
        for Transfer { pid, running, errors, error, output, .. } in transfers.iter().filter(|_| self.transfer_errors) {
            let count =
                (*errors > 0).then(|| format!("jlogdup is reporting {} , in process {pid}", counted(*errors, "error")));
            let state = if *running { "is in trouble" } else { "has ended" };
            let cause = error.as_ref().map(|error| format!("jlogdup to '{output}' , process {pid} , {state}: {error}"));
            found.extend(count.into_iter().chain(cause).map(Trouble::from));
        }
        found
    }

    fn behind(&self, who: String, lag: Lag) -> Option<Trouble> {
        self.lag.filter(|limit| lag.transactions > 0 && lag.seconds >= limit.as_secs_f64())?;
        let message = format!("{who} is {} and {:.0} s behind", counted(lag.transactions, "transaction"), lag.seconds);
        Some(Trouble { key: who, message, repeats_after: None })
    }

    pub(crate) fn check_journal(&self, site: &Overview) -> Vec<Trouble> {
        let mut always = Vec::from_iter(site.alarm.as_ref().map(|alarm| format!("Journal alarm: {alarm}")));
        always.extend(
            site.archive
                .iter()
                .filter_map(|archive| archive.error.as_ref())
                .map(|error| format!("The archive is failing: {error}")),
        );
        always.extend(
            site.logsets
                .iter()
                .flat_map(|logset| &logset.missing_files)
                .map(|path| format!("Unable to open logger file {path}")),
        );
        if let Some(daemon) = &site.sync_daemon {
            always.extend(if daemon.working {
                daemon.error.as_ref().map(|error| format!("jlogsync is failing: {error}"))
            } else {
                Some(DIED.to_owned())
            });
        }
        let mut found = Vec::new();
        for database in &site.capture.databases {
            let who = format!("Capture of {}", database.path);
            match (database.state, database.lag_seconds) {
                ("stopped", _) if self.needs_capture => always.push(format!("{who} has stopped; run 'jlogsql run -b'")),
                ("frozen", _) => always.push(format!("{who} does not answer")),
                ("failing", _) => {
                    always.push(format!("{who} is failing: {}", database.error.as_deref().unwrap_or_default()))
                }
                // An idle capture looks only a few times a second.
                (_, Some(seconds)) if self.lag.is_some_and(|limit| seconds >= limit.as_secs_f64() + 1.0) => {
                    found.push(Trouble {
                        message: format!("{who} is {seconds:.0} s behind"),
                        key: who,
                        repeats_after: None,
                    });
                }
                _ => {}
            }
        }
        found.splice(..0, always.into_iter().map(Trouble::from));
        let full = self.capacity_percent.filter(|limit| site.capacity_percent > *limit as f64);
        found.extend(full.map(|limit| {
            format!("Journal File System capacity exceeds {limit}% , actual {}%", site.capacity_percent.ceil()).into()
        }));
        let inactive = self.inactive.filter(|_| site.status != Status::Active);
        found.extend(lasting("The status of the logger is not active", inactive, site.status_since.age()));
        let idle = site.last_time.unwrap_or(site.settings.created.time).age();
        found.extend(lasting("No reported activity being applied to the journal log sets", self.journal_idle, idle));
        found.extend(
            site.standbys.iter().filter_map(|standby| self.behind(format!("Standby {}", standby.name), standby.lag)),
        );
        let followers = site.transfers.iter().filter(|transfer| transfer.following);
        found.extend(
            followers.filter_map(|transfer| self.behind(format!("jlogdup to '{}'", transfer.output), transfer.lag?)),
        );
        found
    }
}
