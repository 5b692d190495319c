//! Following one database: each commit becomes a transaction, and the log is kept small.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use super::enrolment::Enrolment;
use super::mirror::{Mirror, Progress};
use crate::change::notes::Note;
use crate::change::{Base, Builder, Change, Changes, Database, Mark, Origin, Position, Seq, Time};
use crate::error::{IoContext, Result, fail};
use crate::journal::{Appender, Journal};
use crate::os::Stop;
use crate::sqlite::diff::Tracker;
use crate::sqlite::ledger::{self, Head, Watch};
use crate::sqlite::live::Live;
use crate::sqlite::pages::{PageSet, Pages};
use crate::sqlite::wal::Commits;

/// A log that has grown by this much is made to start again, even if the application never pauses.
const RECYCLE_BYTES: u64 = 16 << 20;
/// How long the write lock is tried for, and how long it is kept while another process checkpoints.
const WRITE_LOCK_PATIENCE: Duration = Duration::from_millis(250);
const WRITE_LOCK_RETRY: Duration = Duration::from_micros(20);
/// After this long without a commit the pin moves to the end, for the application's own checkpoints.
const PAUSE: Duration = Duration::from_millis(20);
/// The log is checkpointed after this long, or after a pause if SQLite's own threshold has been reached.
const IDLE: Duration = Duration::from_secs(1);
const AUTOCHECKPOINT_FRAMES: u32 = 1000;
const LANDMARK_CHECK: Duration = Duration::from_secs(1);
/// These bound what a crash leaves to be redone.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);
const SAVE_BYTES: u64 = 256 << 20;

/// Writes one database's transactions to the journal.
pub(super) struct Recorder {
    pub(super) journal: Journal,
    pub(super) enrolment: Enrolment,
    pub(super) progress: Progress,
    appender: Appender,
    builder: Builder,
    origin: Origin<'static>,
    ledger: Watch,
}

impl Recorder {
    pub(super) fn new(journal: &Journal, enrolment: &Enrolment, progress: Progress, stop: &Stop) -> Result<Self> {
        let (appender, builder) = (journal.appender(stop.clone())?, Builder::new(journal.folder()));
        let origin = Origin::here(enrolment.partition);
        let (journal, enrolment) = (journal.clone(), enrolment.clone());
        Ok(Self { journal, enrolment, progress, appender, builder, origin, ledger: Watch::default() })
    }

    pub(super) fn progress_now(&mut self) -> Result<Progress> {
        self.progress.scanned = self.journal.tail()?.seq;
        Ok(self.progress)
    }

    /// The commit of an `import` keeps the origin that it came with.
    fn begin(&mut self, catch_up: bool, import: Option<&Head>) -> Result<()> {
        let origin = import.and_then(|head| Changes::origin_of(&head.origin).ok());
        (self.origin.partition, self.origin.position) =
            origin.map_or((self.enrolment.partition, None), |origin| (origin.partition, origin.position));
        self.origin.is_imported = self.origin.position.is_some();
        let Progress { last: previous, wal, .. } = self.progress;
        self.appender.stamp(&mut self.origin)?;
        self.builder.begin(&self.origin)?;
        self.builder.push(&Change::Database(Database { path: &self.enrolment.path, previous, catch_up, wal }))
    }

    fn note_ledger(&mut self, serial: i64) -> Result<()> {
        self.progress.imported = serial;
        self.builder.push_note(Note::LedgerSerial, &serial.to_le_bytes())
    }

    fn append(&mut self, live: &Live) -> Result<Position> {
        // An application must not wait for the journal.
        let position = self.appender.append_or_wait(self.builder.finish()?, || live.unlock_writers())?;
        self.progress.last = Some(position.link());
        Ok(position)
    }

    /// Gives a shadowed database's new enrolment without a base a place of its own in the journal. Otherwise a shadow
    /// that stands at the end of the earlier one could not be told that commits are missing.
    pub(super) fn mark_break(&mut self) -> Result<Option<Position>> {
        let Enrolment { path, partition, .. } = &self.enrolment;
        if *partition == 0 || self.journal.landmarks()?.lives.iter().all(|life| life.path != *path) {
            return Ok(None);
        }
        self.builder.begin(&self.origin)?;
        self.builder.push(&Change::Mark(Mark::Memo, &format!("{} is enrolled again, with no base", path.display())))?;
        self.appender.append_or_wait(self.builder.finish()?, || Ok(())).map(Some)
    }

    pub(super) fn ledger_serial(&mut self, pages: &dyn Pages) -> Result<i64> {
        Ok(self.ledger.head(pages, None)?.unwrap_or_default().serial)
    }

    /// Journals the changes from `old` to `new`, and says whether there were any.
    pub(super) fn record(
        &mut self,
        tracker: &mut Tracker,
        old: &dyn Pages,
        new: &dyn Pages,
        dirty: PageSet,
        catch_up: bool,
        live: &Live,
    ) -> Result<bool> {
        let known = self.progress.imported;
        let head = self.ledger.head(new, (!catch_up).then_some(&dirty))?.filter(|head| head.serial != known);
        let import = head.as_ref().filter(|head| !catch_up && head.serial > known);
        self.begin(catch_up, import)?;
        let empty_bytes = self.builder.size_bytes();
        for unsupported in tracker.advance(old, new, dirty, &mut self.builder)? {
            log::warn!(
                "{}: {unsupported}; it is journaled, but no copy can get past it",
                self.enrolment.path.display()
            );
        }
        if let Some(Head { serial, .. }) = head {
            if import.is_none()
                && ledger::pieces(new, known, |piece| self.builder.push_note(Note::Imports, piece))? != serial
            {
                self.builder.push_note(Note::Inseparable, &[])?;
            }
            self.note_ledger(serial)?;
        }
        if self.builder.size_bytes() == empty_bytes {
            return Ok(false);
        }
        self.append(live).map(|_| true)
    }

    /// Journals all of `pages`, and makes a new mirror of them.
    pub(super) fn record_base(&mut self, pages: &dyn Pages, live: &Live) -> Result<(Mirror, Tracker)> {
        let mut mirror = Mirror::create(&self.enrolment.mirror_folder(&self.journal), pages, self.progress)?;
        self.journal_mirror(&mut mirror, false, live).map(|tracker| (mirror, tracker))
    }

    fn journal_mirror(&mut self, mirror: &mut Mirror, is_restatement: bool, live: &Live) -> Result<Tracker> {
        let (header, metadata) =
            (mirror.header()?, live.database.file.metadata().cannot("inspect", &live.database.path)?);
        self.begin(false, None)?;
        self.builder.push(&Change::Base(Base {
            source: &self.enrolment.path,
            id: &self.enrolment.id,
            page_size: header.geometry.page_size,
            encoding: header.geometry.encoding,
            auto_vacuum: header.auto_vacuum,
            mode: metadata.permissions().mode() & 0o777,
            is_restatement,
        }))?;
        let tracker = Tracker::new(mirror, Some(&mut self.builder))?;
        let serial = self.ledger_serial(mirror)?;
        if serial != self.progress.imported {
            self.note_ledger(serial)?;
        }
        let (position, progress) = (self.append(live)?, self.progress_now()?);
        mirror.save(&self.journal, progress)?;
        self.journal.note_base(&self.enrolment.path, position, Some(Time::now())).map(|()| tracker)
    }
}

pub(super) struct Follower {
    pub(super) live: Live,
    mirror: Mirror,
    tracker: Tracker,
    recorder: Recorder,
    /// The mirror may disagree with the recorder, so it must not be saved.
    is_torn: bool,
    last_commit: Instant,
    last_save: Instant,
    pub(super) last_landmark_check: Option<Instant>,
    /// How much of the log has been read since it was last recycled, or that was tried.
    recycle_at_bytes: u64,
}

impl Follower {
    pub(super) fn new(live: Live, mirror: Mirror, tracker: Tracker, recorder: Recorder) -> Self {
        let now = Instant::now();
        Self {
            live,
            mirror,
            tracker,
            recorder,
            is_torn: false,
            last_commit: now,
            last_save: now,
            last_landmark_check: None,
            recycle_at_bytes: RECYCLE_BYTES,
        }
    }

    pub(super) fn last_seq(&self) -> Option<Seq> {
        self.recorder.progress.last.map(|link| link.seq)
    }

    /// Journals every commit made so far, and says whether there were any.
    pub(super) fn drain(&mut self) -> Result<bool> {
        self.live.refresh()?;
        let has_unread = self.live.log.has_unread();
        while self.live.log.has_unread() {
            self.capture_commit()?;
        }
        if has_unread {
            self.last_commit = Instant::now();
        }
        Ok(has_unread)
    }

    fn capture_commit(&mut self) -> Result<()> {
        let mut commits = Commits::default();
        self.live.log.read_commit(&mut commits)?;
        let (log, dirty) = (&self.live.log, commits.dirty());
        let new = log.overlay(&commits, Some(&self.mirror));
        (self.is_torn, self.recorder.progress.wal) = (true, log.mark);
        if dirty.contains(&1) && new.header()?.geometry != self.tracker.header.geometry {
            self.mirror.finish_save()?;
            (self.mirror, self.tracker) =
                self.recorder.record_base(&log.overlay(&commits, Some(&self.mirror)), &self.live)?;
        } else {
            self.recorder.record(&mut self.tracker, &self.mirror, &new, dirty.clone(), false, &self.live)?;
            self.mirror.absorb(&log.overlay(&commits, None), &dirty)?;
        }
        self.is_torn = false;
        Ok(())
    }

    /// Drains, and does what upkeep is due. Says whether there were commits.
    pub(super) fn step(&mut self) -> Result<bool> {
        let has_commits = self.drain()?;
        let (index, quiet) = (self.live.log.index, self.last_commit.elapsed());
        if index.size_bytes() + RECYCLE_BYTES < self.recycle_at_bytes {
            self.recycle_at_bytes = RECYCLE_BYTES;
        }
        if has_commits && index.size_bytes() >= self.recycle_at_bytes {
            self.recycle()?;
            self.recycle_at_bytes = self.live.log.index.size_bytes() + RECYCLE_BYTES;
        } else if has_commits {
            // A pin that needs none of the log makes each of the application's checkpoints sort the log in vain.
            // One that keeps moving makes each of them sync. So it moves once, and then stays.
            if self.live.is_resting {
                self.repin()?;
            }
        } else if quiet >= PAUSE {
            self.rest(quiet >= IDLE, index.end.frame >= AUTOCHECKPOINT_FRAMES)?;
        }
        self.recorder.appender.keep_sync_interval()?;
        self.restate_if_wanted()?;
        self.save_if_due().map(|()| has_commits)
    }

    fn repin(&mut self) -> Result<()> {
        self.live.take_new_pin()?;
        self.drain()?;
        self.live.release_old_pin()
    }

    fn rest(&mut self, is_idle: bool, is_large: bool) -> Result<()> {
        self.live.check_in_place()?;
        if !self.live.is_settled() {
            self.repin()?;
            if (is_idle || is_large) && !self.live.is_settled() {
                self.live.checkpoint()?;
                self.repin()?;
            }
        }
        if is_idle && self.live.is_settled() {
            self.live.empty_log_if_alone()?;
        }
        Ok(())
    }

    /// Gets all of the log into the database file and lets go of it, so that the next writer starts it again.
    fn recycle(&mut self) -> Result<()> {
        self.repin()?;
        let pinned_frame = self.live.pinned_frame;
        let has_run = self.live.checkpoint()?;
        let index = self.live.log.index;
        if index.is_backfilled() {
            self.repin()?;
        }
        // If a reader of the application's holds the log, stopping its writers would gain nothing.
        if self.live.is_settled() || (has_run && index.backfilled < pinned_frame) {
            return Ok(());
        }
        self.drain()?;
        let deadline = Instant::now() + WRITE_LOCK_PATIENCE;
        while !self.live.try_lock_writers()? {
            if Instant::now() > deadline {
                return Ok(());
            }
            std::thread::sleep(WRITE_LOCK_RETRY);
        }
        let outcome = self.repin().and_then(|()| {
            while !self.live.checkpoint()? && Instant::now() < deadline + WRITE_LOCK_PATIENCE {
                std::thread::sleep(WRITE_LOCK_RETRY);
            }
            self.repin()
        });
        self.live.unlock_writers().and(outcome)
    }

    /// Journals a new base when pruning has asked for one.
    fn restate_if_wanted(&mut self) -> Result<()> {
        if self.last_landmark_check.is_some_and(|last| last.elapsed() < LANDMARK_CHECK) {
            return Ok(());
        }
        self.last_landmark_check = Some(Instant::now());
        if self.recorder.appender.settings()?.keep_ms.is_some()
            && self.recorder.journal.landmarks()?.wanting_bases().any(|path| *path == *self.recorder.enrolment.path)
        {
            self.recorder.journal_mirror(&mut self.mirror, true, &self.live)?;
        }
        Ok(())
    }

    fn save_if_due(&mut self) -> Result<()> {
        let unsaved_bytes = self.mirror.unsaved_bytes();
        if self.mirror.is_saving()? || (unsaved_bytes < SAVE_BYTES && self.last_save.elapsed() < SAVE_INTERVAL) {
            return Ok(());
        }
        self.last_save = Instant::now();
        let scanned = self.recorder.progress.scanned;
        let progress = self.recorder.progress_now()?;
        if unsaved_bytes == 0 && progress.scanned == scanned {
            return Ok(());
        }
        self.mirror.start_save(&self.recorder.journal, progress)
    }

    /// Puts the mirror on disk as of the last commit that was journaled.
    pub(super) fn save(&mut self) -> Result<()> {
        let progress = self.recorder.progress_now()?;
        self.mirror.save(&self.recorder.journal, progress)
    }

    /// Saves the mirror for the next start, and gives back the database, still pinned.
    pub(super) fn close(mut self) -> Result<Live> {
        if self.is_torn {
            fail!(Failed, "capture stopped in the middle of a commit");
        }
        let progress = Progress { is_closed: true, ..self.recorder.progress_now()? };
        self.mirror.save(&self.recorder.journal, progress).map(|()| self.live)
    }
}
