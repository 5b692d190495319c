//! The thread that captures one database. After an error it reports, waits and attaches again.

use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::enrolment::Enrolment;
use super::follow::Follower;
use super::mirror;
use crate::change::{Seq, Time};
use crate::error::{Error, IoContext, Result, error};
use crate::journal::Journal;
use crate::os::Stop;
use crate::os::watch::unpark_on_write;
use crate::sqlite::live::Live;
use crate::stored::StoredPath;

/// SQLite writes a commit's frames before it publishes them, so a wake-up is followed by looks at growing intervals.
const LOOK_SOON: Duration = Duration::from_micros(250);
const LOOK_AT_LATEST: Duration = Duration::from_millis(250);
/// While commits keep coming, they are taken in batches this far apart, and no wake-up is asked for.
const BUSY_LOOK: Duration = Duration::from_millis(1);
const RETRY_SOON: Duration = Duration::from_millis(250);
const RETRY_AT_LATEST: Duration = Duration::from_secs(30);

/// How the capture of one database is doing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) path: StoredPath,
    /// The database's last transaction in the journal.
    pub(crate) last_seq: Option<Seq>,
    /// Every commit before this time is in the journal. `None` until capture has attached.
    pub(crate) current_at: Option<Time>,
    pub(crate) wal_bytes: u64,
    pub(crate) error: Option<Error>,
}

impl Report {
    /// What is known of a database that is not being captured.
    pub(crate) fn at_rest(journal: &Journal, enrolment: &Enrolment) -> Self {
        let progress = mirror::saved_progress(&enrolment.mirror_folder(journal)).ok().flatten();
        let last_seq = progress.and_then(|progress| progress.last).map(|link| link.seq);
        Self { path: enrolment.path.clone(), last_seq, current_at: None, wal_bytes: 0, error: None }
    }
}

/// A handle on the thread. Dropping it journals the last commits, and waits for the thread to end.
pub(super) struct Worker {
    pub(super) enrolment: Enrolment,
    report: Arc<Mutex<Report>>,
    /// Each message asks for a report once every earlier commit has been journaled, and perhaps the mirror saved.
    requests: Option<Sender<(Sender<Report>, bool)>>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub(super) fn start(journal: &Journal, enrolment: &Enrolment, stop: &Stop) -> Result<Self> {
        let (report, (requests, inbox)) = (Arc::new(Mutex::new(Report::at_rest(journal, enrolment))), channel());
        let mut task = Task {
            journal: journal.clone(),
            enrolment: enrolment.clone(),
            stop: stop.clone(),
            report: report.clone(),
            follower: None,
        };
        let thread = thread::Builder::new().name("capture".into()).spawn(move || task.run(&inbox));
        let thread = Some(thread.cannot("start a thread for", &enrolment.path)?);
        Ok(Self { enrolment: enrolment.clone(), report, requests: Some(requests), thread })
    }

    pub(super) fn report(&self) -> Report {
        let mut report = self.report.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if self.thread.as_ref().is_some_and(JoinHandle::is_finished) {
            report.error =
                Some(error!(Failed, "{}: its capture thread has died; restart capture", report.path.display()));
        }
        report
    }

    /// Asks for every commit so far to be journaled. The closure waits for the answer.
    pub(super) fn drain(&self, saves: bool) -> impl FnOnce() -> Report + use<> {
        let (reply, answer) = channel();
        self.requests.iter().for_each(|requests| drop(requests.send((reply.clone(), saves))));
        self.thread.iter().for_each(|thread| thread.thread().unpark());
        let report = self.report();
        let stopped = error!(Failed, "{}: its capture has stopped", report.path.display());
        move || answer.recv().unwrap_or(Report { error: Some(stopped), ..report })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.requests = None;
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            drop(thread.join());
        }
    }
}

struct Task {
    journal: Journal,
    enrolment: Enrolment,
    stop: Stop,
    report: Arc<Mutex<Report>>,
    follower: Option<Follower>,
}

impl Task {
    fn run(&mut self, inbox: &Receiver<(Sender<Report>, bool)>) {
        let (mut look, mut retry) = (LOOK_SOON, RETRY_SOON);
        loop {
            let request = inbox.try_recv();
            if matches!(request, Err(TryRecvError::Disconnected)) {
                break;
            }
            let was_attached = self.follower.is_some();
            let mut outcome = self.step(request.is_ok());
            if outcome.is_none() && was_attached {
                outcome = self.step(request.is_ok());
            }
            if let Ok((reply, saves)) = request {
                let unsaved = self.follower.as_mut().filter(|_| saves).and_then(|follower| follower.save().err());
                let report = self.report.lock().unwrap_or_else(PoisonError::into_inner).clone();
                drop(reply.send(Report { error: unsaved.or(report.error), ..report }));
                continue;
            }
            let (Some(has_commits), Some(follower)) = (outcome, &self.follower) else {
                thread::park_timeout(retry);
                retry = RETRY_AT_LATEST.min(retry * 2);
                continue;
            };
            retry = RETRY_SOON;
            look = if has_commits { BUSY_LOOK } else { LOOK_AT_LATEST.min(look * 2) };
            if look > BUSY_LOOK {
                unpark_on_write(follower.live.log_path());
            }
            let parked = Instant::now();
            thread::park_timeout(look);
            if parked.elapsed() < look {
                look = LOOK_SOON / 2;
            }
        }
        if self.follower.is_some() {
            self.step(true);
        }
        self.detach();
    }

    /// Whether there were commits, or `None` after an error.
    fn step(&mut self, is_requested: bool) -> Option<bool> {
        let started = Time::now();
        let outcome = self.try_step(is_requested).map_err(|error| error.within(self.enrolment.path.display()));
        let mut report = self.report.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(follower) = &self.follower {
            (report.last_seq, report.wal_bytes) = (follower.last_seq(), follower.live.log.index.size_bytes());
        }
        match outcome {
            Ok(has_commits) => {
                if report.error.take().is_some() {
                    log::info!("{}: capture goes on", self.enrolment.path.display());
                }
                report.current_at = Some(started);
                Some(has_commits)
            }
            Err(error) => {
                if report.error.as_ref().map(Error::to_string) != Some(error.to_string()) {
                    log::debug!("{error}");
                }
                report.error = Some(error);
                drop(report);
                self.detach();
                None
            }
        }
    }

    fn try_step(&mut self, is_requested: bool) -> Result<bool> {
        let follower = match &mut self.follower {
            Some(follower) => follower,
            none => {
                self.journal.check_active()?;
                self.enrolment.check_not_restored(&self.journal, is_requested)?;
                none.insert(Follower::attach(
                    &self.journal,
                    &self.enrolment,
                    Live::open(&self.enrolment.path)?,
                    true,
                    &self.stop,
                )?)
            }
        };
        if is_requested {
            follower.live.check_in_place()?;
            follower.last_landmark_check = None;
        }
        follower.step()
    }

    fn detach(&mut self) {
        if let Some(Err(error)) = self.follower.take().map(Follower::close) {
            log::debug!(
                "{}: the mirror was not saved, so the next start takes longer: {error}",
                self.enrolment.path.display()
            );
        }
    }
}
