//! The sync daemon. It does on time what writers otherwise do in passing: syncs, checkpoints, archiving and pruning.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::base::os::processor_time;
use crate::base::status_file::{OwnStatusFile, StatusFile};
use crate::base::{Result, STOP_CHECK, Stop, fail};
use crate::change::Time;
use crate::journal::{Journal, Level};
use crate::records::session::Upkeep;
use crate::records::store::RecordStore;
use crate::site::Site;

pub(crate) const DIED: &str = "Sync demon appears to have died prematurely";
const CHORES_INTERVAL: Duration = Duration::from_secs(2);
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pulse {
    /// It counts as dead after being silent for this long.
    pub(crate) timeout_seconds: u64,
    pub(crate) checked_at: Time,
    /// When it last saw more of the journal reach the disk.
    pub(crate) synced_at: Option<Time>,
    /// In user and in system mode.
    pub(crate) processor_seconds: [f64; 2],
    pub(crate) error: Option<String>,
}

fn card_path(site: &Site) -> PathBuf {
    site.config_path("jlogsync.card")
}

/// `None` unless it is running, or has died without being stopped.
pub(crate) fn find(site: &Site) -> Result<Option<StatusFile<Pulse>>> {
    StatusFile::read(&card_path(site))
}

impl StatusFile<Pulse> {
    pub(crate) fn is_working(&self) -> bool {
        self.is_alive && self.silence().as_secs() < self.activity.timeout_seconds
    }
}

/// Logs an error once for as long as it lasts.
fn mention(last: &mut Option<String>, outcome: Result<()>) {
    let text = outcome.err().map(|error| error.to_string());
    text.iter().filter(|_| text != *last).for_each(|text| log::error!("{text}"));
    *last = text;
}

/// A slow archive must not hold up a sync, so these have a thread of their own.
fn do_chores(journal: &Journal, stop: &Stop) {
    let (mut pruned_at, mut told) = (None::<Instant>, None);
    while !stop.requested() {
        let mut outcome = journal.archive_completed(stop).and(journal.check_capacity());
        if pruned_at.is_none_or(|at| at.elapsed() >= PRUNE_INTERVAL) {
            (outcome, pruned_at) = (outcome.and(journal.prune().map(drop)), Some(Instant::now()));
        }
        mention(&mut told, outcome);
        stop.sleep(CHORES_INTERVAL);
    }
}

pub(crate) fn run(site: &Site, timeout: Duration, stop: &Stop) -> Result<()> {
    let (journal, earlier) = (site.journal()?, find(site)?);
    let pulse = Pulse {
        timeout_seconds: timeout.as_secs(),
        checked_at: Time::now(),
        synced_at: None,
        processor_seconds: [0.0; 2],
        error: None,
    };
    let mut upkeep = Upkeep::new(RecordStore::open(site.journal_folder())?);
    let Some(mut status_file) = OwnStatusFile::new(&card_path(site), pulse)? else {
        fail!(
            Failed,
            "jlogsync is already running, as process {}",
            earlier.map_or(0, |status_file| status_file.process)
        );
    };
    if earlier.is_some() {
        journal.note(Level::Fatal, DIED);
    }
    log::info!("Started on pid {}", std::process::id());
    std::thread::scope(|scope| {
        scope.spawn(|| do_chores(&journal, stop));
        let (mut synced, mut told) = (journal.synced().seq, None);
        while !stop.requested() {
            mention(&mut told, upkeep.step());
            let has_synced = std::mem::replace(&mut synced, journal.synced().seq) != synced;
            let (user, system) = processor_time();
            status_file.update(|pulse| {
                (pulse.checked_at, pulse.error) = (Time::now(), told.clone());
                pulse.synced_at = has_synced.then(Time::now).or(pulse.synced_at);
                pulse.processor_seconds = [user, system].map(|time| time.as_secs_f64());
            });
            stop.sleep(STOP_CHECK * 2);
        }
    });
    let outcome = journal.sync();
    status_file.withdraw();
    outcome
}
