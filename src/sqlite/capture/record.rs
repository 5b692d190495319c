//! Turning the difference between two states of a database into a transaction of the journal.

use std::os::unix::fs::PermissionsExt;

use super::enrolment::Enrolment;
use super::image::Image;
use super::mirror::{Mirror, Progress};
use crate::base::{Result, Stop};
use crate::change::notes::Note;
use crate::change::{Base, Builder, Change, Changes, Database, Mark, Origin, Position, Time};
use crate::journal::{Appender, Journal};
use crate::sqlite::format::diff::Tracker;
use crate::sqlite::format::pages::{PageSet, Pages};
use crate::sqlite::ledger::{self, Head, Watch};

/// Writes one database's transactions to the journal.
pub(super) struct Recorder {
    pub(super) journal: Journal,
    pub(super) enrolment: Enrolment,
    pub(super) progress: Progress,
    pub(super) appender: Appender,
    builder: Builder,
    origin: Origin<'static>,
    ledger: Watch,
    /// Of the database file, when it was last seen.
    mode: u32,
}

impl Recorder {
    pub(super) fn new(journal: &Journal, enrolment: &Enrolment, progress: Progress, stop: &Stop) -> Result<Self> {
        let (appender, builder) = (journal.appender(stop.clone())?, Builder::new(journal.folder()));
        let origin = Origin::here(enrolment.partition);
        let (journal, enrolment) = (journal.clone(), enrolment.clone());
        Ok(Self { journal, enrolment, progress, appender, builder, origin, ledger: Watch::default(), mode: 0o600 })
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

    fn append(&mut self) -> Result<Position> {
        let position = self.appender.append(self.builder.finish()?)?;
        self.progress.last = Some(position.link());
        Ok(position)
    }

    /// Gives a shadowed database's new enrolment without a base a place of its own in the journal. Otherwise a shadow
    /// that stands at the end of the earlier one could not be told that commits are missing.
    pub(super) fn mark_break(&mut self) -> Result<Option<Position>> {
        let Enrolment { path, partition, .. } = &self.enrolment;
        if *partition == 0 || self.journal.catalogue()?.databases.iter().all(|catalogued| catalogued.path != *path) {
            return Ok(None);
        }
        self.builder.begin(&self.origin)?;
        self.builder.push(&Change::Mark(Mark::Memo, &format!("{} is enrolled again, with no base", path.display())))?;
        self.appender.append(self.builder.finish()?).map(Some)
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
        self.append()?;
        self.progress.catch_ups += u64::from(catch_up);
        Ok(true)
    }

    /// Makes a new mirror of a whole image, and journals all of it.
    pub(super) fn record_base(&mut self, image: Image) -> Result<(Mirror, Tracker)> {
        let mut mirror = image.into_mirror(&self.enrolment.mirror_folder(&self.journal), self.progress)?;
        self.journal_mirror(&mut mirror, false).map(|tracker| (mirror, tracker))
    }

    pub(super) fn journal_mirror(&mut self, mirror: &mut Mirror, is_restatement: bool) -> Result<Tracker> {
        let header = mirror.header()?;
        if let Ok(found) = self.enrolment.path.metadata() {
            self.mode = found.permissions().mode() & 0o777;
        }
        self.begin(false, None)?;
        self.builder.push(&Change::Base(Base {
            source: &self.enrolment.path,
            id: &self.enrolment.id,
            page_size: header.geometry.page_size,
            encoding: header.geometry.encoding,
            auto_vacuum: header.auto_vacuum,
            mode: self.mode,
            is_restatement,
        }))?;
        let tracker = Tracker::new(mirror, Some(&mut self.builder))?;
        let serial = self.ledger_serial(mirror)?;
        if serial != self.progress.imported {
            self.note_ledger(serial)?;
        }
        let (position, progress) = (self.append()?, self.progress_now()?);
        mirror.save(&self.journal, progress)?;
        self.journal.note_base(&self.enrolment.path, position, Some(Time::now())).map(|()| tracker)
    }
}
