//! What backups need of a site's record files: reading one without a pause, and putting a restored one in place.

use std::path::Path;

use super::files::DataFile;
use super::store::Held;
use super::{RecordFile, Session};
use crate::base::{Result, Stop};
use crate::change::{Change, Position, Seq};
use crate::journal::{Bound, Set};
use crate::site::Site;
use crate::site::registry::Registry;

impl Session {
    /// The file as of the site's last checkpoint, if this site's journal has all that came later.
    /// Unlike [`Session::snapshot`], it takes no checkpoint.
    pub(crate) fn last_checkpoint(&mut self, file: &RecordFile) -> Result<Option<DataFile>> {
        let mut held = self.store.lock()?;
        let is_sound = held.registry()?.find(&file.path).is_some_and(|known| !known.is_stranded && !known.is_copy);
        let found = if is_sound { DataFile::open(&file.path)? } else { None };
        let found = found.filter(|found| {
            held.owns(found.state(), &file.path) && found.spec().is_logged && found.state().position.is_some()
        });
        found.map(|found| found.pin().map(|()| found)).transpose()
    }
}

impl Site {
    /// Lets `put` replace a record file while no program is using it.
    ///
    /// If the new file has all that the journal has of its path, it goes on from there. Any other is journaled as a
    /// base when it is next written.
    pub(crate) fn install(&self, file: &RecordFile, stop: &Stop, put: impl FnOnce() -> Result<()>) -> Result<()> {
        if !file.path.exists()
            && Registry::peek(&self.journal_folder)?.is_none_or(|registry| registry.find(&file.path).is_none())
        {
            return put();
        }
        let mut session = self.admin_session(stop)?;
        let mut held = session.keeper(file)?.lock()?;
        held.checkpoint()?;
        let outcome = put();
        held.start_era()?;
        outcome.and_then(|()| crate::base::os::file::sync_name(&file.path)).and_then(|()| held.take_in(file))
    }
}

impl Held<'_> {
    /// The last transaction after `since` that names `path`, and whether it removes the file.
    fn last_mention(&mut self, path: &Path, since: Seq) -> Result<Option<(Position, bool)>> {
        let journal = self.journal()?;
        let (tail, mut last) = (journal.position()?.seq, None);
        let mut reader = journal.reader(Set::Archive, Some(Bound::Seq(since.next())))?;
        while let Some(transaction) = reader.next_through(tail)? {
            let mut changes = transaction.changes();
            while let Some((named, _)) = changes.next_file()? {
                if named == path {
                    last = Some((transaction.position, matches!(changes.next_in_file()?, Some(Change::DeleteFile(_)))));
                }
            }
        }
        Ok(last)
    }

    fn take_in(&mut self, file: &RecordFile) -> Result<()> {
        let Some(mut known) = self.registry()?.find(&file.path).filter(|known| !known.is_copy).cloned() else {
            return Ok(());
        };
        let Some(mut found) = DataFile::open(&file.path)? else { return Ok(()) };
        let position = found.state().position.filter(|_| found.state().source == file.key);
        // The registry is behind the journal if the old file went while it was being written.
        if let Some(since) =
            known.dirty_since.take().or(position.filter(|_| known.last.is_none()).map(|at| at.seq.previous()))
        {
            match self.last_mention(&file.path, since) {
                Ok(Some((last, is_removal))) => (known.last, known.is_removed) = (Some(last), is_removal),
                Ok(None) => {}
                Err(_) => known.last = None,
            }
        }
        if position.is_some() && position == known.last && !known.is_removed {
            self.core.claim(&mut found, false)?;
        }
        known.is_stranded = false;
        self.change_registry(|registry| *registry.entry(&file.path) = known)
    }
}
