//! What a backup asks of the site: its record files and captured databases, each at a known transaction, and for
//! an online backup the two checkpoints and the journal between them.
//!
//! Every file is saved at some transaction between the checkpoints. Each takes only what it lacks from the journal,
//! so replaying all of it brings them to one point.

use std::io::{self, Write};
use std::path::Path;

use super::item::Item;
use super::writer::Writer;
use crate::base::{Error, NamedFile, Result, Stop, error, fail};
use crate::change::{Mark, Position};
use crate::journal::stream::{Ending, Preamble, StreamWriter};
use crate::journal::{Bound, Journal, LogsetNumber, Set};
use crate::records::files::DataFile;
use crate::records::{RecordFile, Session};
use crate::site::Site;
use crate::sqlite::capture::enrolment::Enrolments;
use crate::sqlite::capture::{MirrorSnapshot, Report, service};

const LOGSETS_MIN: usize = 3;

pub(super) struct Live {
    site: Site,
    stop: Stop,
    pub(super) journal: Option<Journal>,
    pub(super) start: Option<Position>,
    is_online: bool,
    enrolments: Enrolments,
    /// Opened when it is first needed.
    session: Option<Session>,
    /// What capture said when it was asked to bring its mirrors up to date.
    reports: Option<Vec<Report>>,
}

/// Takes a stream as items.
struct Items<'a>(&'a mut Writer, u64);

impl Write for Items<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let start = self.1;
        self.0.put_pieces(bytes, |done| Item::Journal { offset: start + done })?;
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Fails unless the journal can keep what an online backup needs of it.
pub(super) fn check_ready(site: &Site) -> Result<()> {
    let journal = site.journal()?;
    journal.check_active().map_err(|error| error.within("an online backup needs the journal"))?;
    let control = journal.control()?;
    let logsets = LogsetNumber::all().filter(|&number| !control.logset(number).files.is_empty()).count();
    if control.archive.is_none() && logsets < LOGSETS_MIN {
        fail!(NotReady, "an online backup needs an archive, or else {LOGSETS_MIN} logsets; see jlogadmin");
    }
    Ok(())
}

impl Live {
    pub(super) fn begin(site: &Site, is_online: bool, stop: &Stop) -> Result<Self> {
        let journal = Journal::exists(site.journal_folder()).then(|| site.journal()).transpose()?;
        let enrolments = journal.as_ref().map(Enrolments::of).transpose()?.unwrap_or_default();
        let (site, stop) = (site.clone(), stop.clone());
        let mut live = Self {
            site,
            stop,
            journal: journal.clone(),
            start: None,
            is_online,
            enrolments,
            session: None,
            reports: None,
        };
        live.start = match journal {
            Some(journal) if is_online => {
                let position = live.checkpoint(&journal, "Backup Started")?;
                // From here on, every record file's own checkpoint has all that came before the mark.
                live.session()?.lock()?.checkpoint()?;
                Some(journal.reader(Set::Archive, Some(position))?.position())
            }
            // A failing journal must not prevent the backup.
            Some(journal) => {
                journal.sync().and_then(|()| journal.position()).inspect_err(|error| log::warn!("{error}")).ok()
            }
            None => None,
        };
        Ok(live)
    }

    fn session(&mut self) -> Result<&mut Session> {
        match &mut self.session {
            Some(session) => Ok(session),
            none => Ok(none.insert(self.site.admin_session(&self.stop)?)),
        }
    }

    /// Switches logsets and journals a mark. The switch comes first, so that all after the mark is in the new one.
    fn checkpoint(&mut self, journal: &Journal, text: &str) -> Result<Bound> {
        // A switch to a logset that is still needed would make the writers wait.
        let switch = || {
            journal.archive_completed(&self.stop)?;
            let control = journal.control()?;
            journal.check_unneeded(&control, control.next_logset()?)?;
            journal.switch_to(control.next_logset()?, &self.stop)
        };
        switch().unwrap_or_else(|error| log::warn!("the backup goes on without its logset switch: {error}"));
        self.session()?.mark(Mark::Checkpoint, text).map(Bound::Seq)
    }

    pub(super) fn record_file(&mut self, path: &Path) -> Result<DataFile> {
        let (file, is_online) = (RecordFile::at(path)?, self.is_online);
        let earlier = if is_online { self.session()?.last_checkpoint(&file)? } else { None };
        earlier.map_or_else(|| self.session()?.snapshot(&file), Ok)
    }

    /// The database as the journal has it, if it is captured.
    pub(super) fn captured(&mut self, path: &Path) -> Result<Option<MirrorSnapshot>> {
        let (Some(journal), Some(enrolment)) = (&self.journal, self.enrolments.find(path)) else { return Ok(None) };
        let mut hold = || {
            journal.check_active()?;
            let reports = match &mut self.reports {
                Some(reports) => reports,
                none => none.insert(service::save(journal, &self.stop)?),
            };
            let report = reports.iter().find(|report| *report.path == *path);
            let report = report.ok_or_else(|| error!(Failed, "{} is no longer enrolled", path.display()))?;
            report.error.clone().map_or_else(|| MirrorSnapshot::hold(journal, enrolment, &self.stop), Err)
        };
        match hold() {
            Err(error) if !self.is_online && !self.stop.requested() => {
                log::info!("{} cannot be captured now: {error}", path.display());
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// The position of an enrolled database that cannot be captured now, if its image is what capture last saw.
    pub(super) fn position_of(&self, path: &Path, image: &NamedFile) -> Option<Position> {
        let (journal, enrolment) = self.journal.as_ref().zip(self.enrolments.find(path))?;
        let snapshot =
            MirrorSnapshot::at_rest(journal, enrolment).ok().flatten().filter(|snapshot| snapshot.is_like(image));
        if snapshot.is_none() {
            log::warn!("{} has commits that are not journaled, so its backup cannot be rolled forward", path.display());
        }
        snapshot.map(|snapshot| snapshot.position())
    }

    /// Whether the journal of an online backup has the removal of a record file.
    pub(super) fn has_removed(&self, path: &Path) -> bool {
        let catalogue = self.journal.as_ref().filter(|_| self.is_online).and_then(|journal| journal.catalogue().ok());
        let start = self.start.map(|start| start.seq);
        catalogue.is_some_and(|found| {
            found.databases.iter().any(|catalogued| *catalogued.path == *path && catalogued.ended > start)
        })
    }

    /// Ends the backup in the journal. Gives the position there, and how much of the journal was saved.
    pub(super) fn end(&mut self, writer: &mut Writer) -> Result<(Option<Position>, u64)> {
        let (Some(journal), Some(start)) = (self.journal.clone(), self.start) else { return Ok((None, 0)) };
        if !self.is_online {
            return Ok((journal.position().ok(), 0));
        }
        if self.reports.is_some() {
            let errors = service::sync(&journal, &self.stop)?.into_iter().filter_map(|report| report.error);
            errors.for_each(|error| log::warn!("the backup may lack the last commits of {error}"));
        }
        let last = self.checkpoint(&journal, "Backup Ended")?;
        self.session.take().map_or(Ok(()), Session::close)?;
        let lost = |error: Error| {
            error.within("the journal of the backup").hint("turn the archive on, or make the logsets larger")
        };
        let mut reader = journal.reader(Set::Archive, Some(Bound::Seq(start.seq.next()))).map_err(lost)?;
        let preamble = Preamble::at(start, reader.parent);
        let mut stream = StreamWriter::new(Items(writer, 0), &preamble, journal.key()).map_err(Error::from_io)?;
        while Bound::Seq(stream.position().seq) != last {
            if self.stop.requested() {
                fail!(Interrupted, "a signal stopped the backup");
            }
            let transaction = reader.next_transaction()?;
            let transaction = transaction.ok_or_else(|| error!(Gap, "the journal ends before {last}"))?;
            stream.write(&transaction).map_err(Error::from_io)?;
        }
        let end = stream.position();
        Ok((Some(end), stream.finish(Ending::Complete).map_err(Error::from_io)?.1))
    }
}
