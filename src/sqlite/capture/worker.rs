//! The thread that captures one database. After an error it reports, waits and attaches again.

use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::attach::Purpose;
use super::enrolment::Enrolment;
use super::follow::{Follower, Step};
use super::mirror::{self, Progress};
use super::source::WriteMode;
use super::source::hold::Pace;
use crate::base::retry::Backoff;
use crate::base::stored::StoredPath;
use crate::base::{Error, IoContext, Result, Stop, error, locked};
use crate::change::{Seq, Time};
use crate::journal::Journal;

/// SQLite writes a commit's frames before it publishes them, so a wake-up is followed by looks at growing intervals.
const LOOK_SOON: Duration = Duration::from_micros(250);
const LOOK_AT_LATEST: Duration = Duration::from_millis(250);
/// While commits keep coming, they are taken in batches this far apart, and no wake-up is asked for.
const BUSY_LOOK: Duration = Duration::from_millis(1);
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));

/// How the capture of one database is doing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Report {
    pub(crate) path: StoredPath,
    /// The database's last transaction in the journal.
    pub(crate) last_seq: Option<Seq>,
    /// Every commit before this time is in the journal. `None` until capture has attached.
    pub(crate) current_at: Option<Time>,
    pub(crate) wal_bytes: u64,
    pub(crate) mode: WriteMode,
    /// How many transactions stand for commits that were not seen one by one.
    pub(crate) catch_ups: u64,
    /// Holding the database open would spare many of them.
    pub(crate) misses_often: bool,
    pub(crate) error: Option<Error>,
}

impl Report {
    /// What is known of a database that is not being captured.
    pub(crate) fn at_rest(journal: &Journal, enrolment: &Enrolment) -> Self {
        let mut report = Self { path: enrolment.path.clone(), ..Self::default() };
        if let Ok(Some(progress)) = mirror::saved_progress(&enrolment.mirror_folder(journal)) {
            report.note(&progress);
        }
        report
    }

    fn note(&mut self, progress: &Progress) {
        (self.last_seq, self.mode, self.catch_ups) =
            (progress.last.map(|link| link.seq), progress.mode, progress.catch_ups);
    }
}

/// A handle on the thread. Dropping it journals the last commits, and waits for the thread to end.
pub(super) struct Worker {
    pub(super) enrolment: Enrolment,
    report: Arc<Mutex<Report>>,
    /// Each message asks for a report once every earlier commit has been journaled, and perhaps the mirror saved.
    requests: Option<Sender<Waiter>>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub(super) fn start(journal: &Journal, enrolment: &Enrolment, purpose: Purpose, stop: &Stop) -> Result<Self> {
        let (report, (requests, inbox)) = (Arc::new(Mutex::new(Report::at_rest(journal, enrolment))), channel());
        let mut task = Task {
            journal: journal.clone(),
            enrolment: enrolment.clone(),
            stop: stop.clone(),
            report: report.clone(),
            follower: None,
            failed_at: None,
            wants_snapshot: false,
            purpose,
        };
        let thread = thread::Builder::new().name("capture".into()).spawn(move || task.run(&inbox));
        let thread = Some(thread.cannot("start a thread for", &enrolment.path)?);
        Ok(Self { enrolment: enrolment.clone(), report, requests: Some(requests), thread })
    }

    pub(super) fn report(&self) -> Report {
        let mut report = locked(&self.report).clone();
        if self.thread.as_ref().is_some_and(JoinHandle::is_finished) {
            report.error =
                Some(error!(Failed, "{}: its capture thread has died; restart capture", report.path.display()));
        }
        report
    }

    /// Asks for every commit so far to be journaled. The closure waits for the answer.
    pub(super) fn drain(&self, saves: bool) -> impl FnOnce() -> Report + use<> {
        let (reply, answer) = channel();
        let waiter = Waiter { asked_at: Instant::now(), reply, saves };
        drop(self.requests.as_ref().map(|requests| requests.send(waiter)));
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

/// A request that has yet to be answered.
struct Waiter {
    asked_at: Instant,
    reply: Sender<Report>,
    saves: bool,
}

struct Task {
    journal: Journal,
    enrolment: Enrolment,
    purpose: Purpose,
    stop: Stop,
    report: Arc<Mutex<Report>>,
    follower: Option<Follower>,
    /// An error stands until capture is current as of a later time.
    failed_at: Option<Instant>,
    /// The mirror was found damaged.
    wants_snapshot: bool,
}

impl Task {
    fn run(&mut self, inbox: &Receiver<Waiter>) {
        let (mut look, mut backoff, mut waiters) = (LOOK_SOON, BACKOFF, Vec::new());
        let mut closed_at = None;
        loop {
            loop {
                match inbox.try_recv() {
                    Ok(waiter) => waiters.push(waiter),
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => break closed_at = closed_at.or(Some(Instant::now())),
                }
            }
            if closed_at.is_some() && self.follower.is_none() {
                break;
            }
            let (was_attached, is_waiting) = (self.follower.is_some(), !waiters.is_empty() || closed_at.is_some());
            let (started, mut outcome) = (Instant::now(), self.step(is_waiting));
            if outcome.is_none() && was_attached {
                outcome = self.step(is_waiting);
            }
            let is_answered = |asked_at: Instant| {
                outcome.as_ref().is_none_or(|step| step.trouble.is_some() || step.current_at >= Some(asked_at))
            };
            // Only a daemon can finish a snapshot later.
            let snapshot = outcome.as_ref().and_then(|step| step.snapshot);
            let awaits_snapshot = snapshot.is_some_and(|is_urgent| is_urgent || self.purpose != Purpose::Daemon);
            waiters
                .extract_if(.., |waiter| is_answered(waiter.asked_at) && !awaits_snapshot)
                .for_each(|waiter| self.answer(&waiter));
            if closed_at.is_some_and(is_answered) {
                break;
            }
            let (Some(step), Some(follower)) = (outcome, &self.follower) else {
                match inbox.recv_timeout(backoff.pause()) {
                    Ok(waiter) => waiters.push(waiter),
                    Err(_) => backoff.lengthen(),
                }
                continue;
            };
            backoff = BACKOFF;
            look = match step.pace {
                Pace::Now => continue,
                Pace::Soon => LOOK_SOON,
                Pace::Later if !waiters.is_empty() || closed_at.is_some() => LOOK_SOON,
                Pace::Later if step.has_commits => BUSY_LOOK,
                Pace::Later => LOOK_AT_LATEST.min(look * 2),
            };
            if follower.recorder.progress.mode == WriteMode::Exclusive && !step.has_commits && !is_waiting {
                // With no index, each look reads all that an unfinished transaction has written to the log.
                thread::sleep(started.elapsed().min(LOOK_AT_LATEST).saturating_sub(BUSY_LOOK));
            }
            if !step.has_commits && (look > BUSY_LOOK || follower.recorder.progress.mode == WriteMode::Rollback) {
                follower.source.lock().wake_on_write();
            }
            let parked = Instant::now();
            thread::park_timeout(look);
            if parked.elapsed() < look {
                look = LOOK_SOON / 2;
            }
        }
        self.detach();
    }

    fn answer(&mut self, waiter: &Waiter) {
        let unsaved = self.follower.as_mut().filter(|_| waiter.saves).and_then(|follower| follower.save().err());
        let report = locked(&self.report).clone();
        drop(waiter.reply.send(Report { error: unsaved.or(report.error), ..report }));
    }

    /// `None` after an error.
    fn step(&mut self, is_waiting: bool) -> Option<Step> {
        let (error, step) = match self.try_step(is_waiting) {
            Ok(step) => (step.trouble.clone(), Some(step)),
            Err(error) => (Some(error), None),
        };
        let (path, mut report) = (self.enrolment.path.display(), locked(&self.report));
        if let Some(follower) = &self.follower {
            report.note(&follower.recorder.progress);
            report.wal_bytes = follower.source.lock().index.map_or(0, |index| index.size_bytes());
            report.misses_often = follower.misses_often();
        }
        let current_at = step.as_ref().and_then(|step| step.current_at);
        if let Some(at) = current_at {
            report.current_at = Some(Time(Time::now().0 - at.elapsed().as_micros() as i64));
        }
        match error.map(|error| error.within(&path)) {
            Some(error) => {
                if report.error.as_ref().map(Error::to_string) != Some(error.to_string()) {
                    log::debug!("{error}");
                }
                (report.error, self.failed_at) = (Some(error), Some(Instant::now()));
            }
            None if current_at > self.failed_at && report.error.take().is_some() => {
                log::info!("{path}: capture goes on");
            }
            None => {}
        }
        drop(report);
        if step.is_none() {
            self.detach();
        }
        step
    }

    fn try_step(&mut self, is_waiting: bool) -> Result<Step> {
        let follower = match &mut self.follower {
            Some(follower) => follower,
            none => {
                self.journal.check_active()?;
                self.enrolment.check_not_restored(&self.journal, is_waiting)?;
                none.insert(Follower::attach(&self.journal, &self.enrolment, self.purpose, &self.stop)?)
            }
        };
        if std::mem::take(&mut self.wants_snapshot) {
            follower.recorder.progress.paging.start_again();
        }
        follower.step(is_waiting).inspect_err(|error| {
            if follower.has_damaged_mirror() {
                log::warn!("{error}; it is made anew");
                self.wants_snapshot = true;
            }
        })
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
