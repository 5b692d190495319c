//! Warmstart: taking the changed files back to their checkpoints, and replaying the logs from there.
//!
//! | A changed file is | Action |
//! |---|---|
//! | at or behind its log | replay what it lacks |
//! | missing, and the log creates or removes it | replay from that transaction |
//! | missing, damaged, or beyond what the journal can give | strand it; the rest of the site goes on |
//! | replaced by a file that the site does not own | leave it alone |
//!
//! Recovery changes nothing that a second recovery needs, so it may be cut at any point.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use foldhash::{HashMap, HashSet};

use super::files::DataFile;
use super::redo;
use super::store::{Held, Imprint, Word};
use crate::base::os::map::LockedMap;
use crate::base::stored::checksum;
use crate::base::{Error, NamedFile, Result, error};
use crate::change::{Change, Changes, Link, Seq, Transaction, applied};
use crate::journal::{Bound, Set};

/// The changed files, each with the reason why it is not up to date, if there is one.
type Troubles = HashMap<PathBuf, Option<Error>>;

impl Held<'_> {
    /// Gives the number of transactions that were replayed.
    #[cold]
    pub(super) fn recover(&mut self) -> Result<u64> {
        let (replayed, troubles) = self.replay()?;
        for (path, cause) in troubles {
            log::warn!("{} could not be recovered, and cannot be used until it is: {cause}", path.display());
        }
        Ok(replayed)
    }

    /// Tries again to recover a stranded file that is wanted.
    pub(super) fn rescue(&mut self, path: &Path) -> Result<()> {
        let Some(file) = DataFile::open(path)? else { return Ok(()) };
        self.checkpoint()?;
        let is_ours = self.owns(file.state(), path) && !file.state().is_copy;
        self.change_registry(|registry| {
            let known = registry.entry(path);
            (known.is_stranded, known.dirty_since) = (false, known.dirty_since.filter(|_| is_ours));
        })?;
        self.replay()?.1.pop().map_or(Ok(()), |(_, cause)| {
            Err(cause
                .within(format_args!("{} lacks its last commits", path.display()))
                .hint("restore it, or accept the loss with 'db-warmstart --accept-loss'"))
        })
    }

    /// Takes the stranded files as they are, and gives their paths. Each is journaled anew when it is next written.
    pub(crate) fn accept_loss(&mut self) -> Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        self.change_registry(|registry| {
            for known in registry.files.values_mut().filter(|known| known.is_stranded) {
                (known.is_stranded, known.dirty_since, known.last) = (false, None, None);
                paths.push(known.path.0.clone());
            }
        })?;
        Ok(paths)
    }

    /// Tries each stranded file that is there again, and gives what is wrong with those that stay stranded.
    pub(crate) fn rescue_all(&mut self) -> Result<Vec<Error>> {
        let stranded: Vec<_> =
            self.registry()?.files.values().filter(|known| known.is_stranded).map(|known| known.path.clone()).collect();
        let gone = |path: &Path| {
            error!(
                Failed,
                "{} is missing, and had commits that were not yet in it; put it back, or use --accept-loss",
                path.display()
            )
        };
        Ok(stranded
            .iter()
            .filter_map(|path| if path.exists() { self.rescue(path).err() } else { Some(gone(path)) })
            .collect())
    }

    fn replay(&mut self) -> Result<(u64, Vec<(PathBuf, Error)>)> {
        self.unsettle();
        self.start_era()?;
        let registry = self.registry()?.clone();
        let dirty = || registry.files.values().filter(|known| known.is_dirty());
        if dirty().next().is_none() {
            self.start_afresh()?;
            self.settle(0);
            return Ok((0, Vec::new()));
        }
        let log = LockedMap::new(NamedFile::read_write(&self.core.redo.path)?)?;
        let mut awaited: HashSet<_> =
            redo::records(&log, registry.redo_salt)?.map(|redo| redo.companion).filter(|&sum| sum != 0).collect();
        let mut troubles: Troubles =
            dirty().filter(|known| !known.is_copy).map(|known| (known.path.0.clone(), None)).collect();
        let since = dirty().filter(|known| !known.is_copy).filter_map(|known| known.dirty_since).min();
        let mut replayed = 0;
        if let Some(Err(cause)) =
            since.map(|since| self.replay_journal(since, &mut troubles, &mut awaited, &mut replayed))
        {
            self.start_era()?;
            for (path, trouble) in &mut troubles {
                // The redo log is about to be emptied, so a file that needs nothing else must take its part now.
                let is_unlogged = matches!(self.file(path), Ok(Some((file, _))) if !file.spec().is_logged);
                *trouble = (!is_unlogged || !awaited.is_empty()).then(|| cause.clone());
            }
        }
        // What a killed process wrote may not be on disk yet, and no file may get ahead of it.
        self.core.redo.sync()?;
        for redo in redo::records(&log, registry.redo_salt)?.take_while(|redo| !awaited.contains(&redo.companion)) {
            let (mut changes, position) = (Changes::new(redo.body), Changes::origin_of(redo.body)?.position);
            while let Some((path, _)) = changes.next_file()? {
                let is_owned = self.state(path).ok().flatten().is_some_and(|state| self.owns(&state, path));
                let is_ours = is_owned || changes.new_file().is_some();
                if is_ours && troubles.get(path).is_none_or(Option::is_none) {
                    let imprint = Imprint { position, time: redo.time, is_copy: position.is_some() };
                    troubles.insert(path.to_owned(), self.apply(path, &mut changes, imprint).err());
                }
            }
            replayed += 1;
        }
        drop(log);
        let troubles: Vec<_> = troubles.into_iter().filter_map(|(path, trouble)| Some((path, trouble?))).collect();
        if !troubles.is_empty() {
            self.change_registry(|registry| {
                troubles.iter().for_each(|(path, _)| registry.entry(path).is_stranded = true)
            })?;
        }
        self.core.word(Word::RedoEnd).store(0, SeqCst);
        self.checkpoint()?;
        self.settle(0);
        Ok((replayed, troubles))
    }

    fn replay_journal(
        &mut self,
        since: Seq,
        troubles: &mut Troubles,
        awaited: &mut HashSet<u64>,
        replayed: &mut u64,
    ) -> Result<()> {
        let journal = self.journal()?.clone();
        let (tail, mut reader) = (journal.position()?, journal.reader(Set::Archive, Some(Bound::Seq(since.next())))?);
        while let Some(transaction) = reader.next_through(tail.seq)? {
            if !awaited.is_empty() {
                awaited.remove(&checksum(transaction.body));
            }
            let (mut changes, mut is_needed) = (transaction.changes(), false);
            while let Some((path, previous)) = changes.next_file()? {
                let Some(trouble) = troubles.get_mut(path) else { continue };
                match self.replay_file(path, previous, &transaction, &mut changes, trouble.is_some()) {
                    Ok(true) => (*trouble, is_needed) = (None, true),
                    Ok(false) => {}
                    Err(cause) => drop(trouble.get_or_insert(cause)),
                }
            }
            *replayed += u64::from(is_needed);
        }
        Ok(())
    }

    /// Says whether the file took the changes.
    fn replay_file(
        &mut self,
        path: &Path,
        previous: Option<Link>,
        transaction: &Transaction<'_>,
        changes: &mut Changes<'_>,
        is_behind: bool,
    ) -> Result<bool> {
        let is_new = changes.new_file().is_some();
        let is_removal = matches!(changes.clone().next_in_file()?, Some(Change::DeleteFile(_)));
        let next = transaction.position;
        let is_needed = match self.state(path)? {
            Some(state) if !self.owns(&state, path) || state.is_copy => false,
            Some(state) if state.position.is_some_and(|here| here.history == next.history && here.seq >= next.seq) => {
                false
            }
            _ if is_new || is_removal => true,
            _ if is_behind => false,
            Some(state) if let Some(here) = state.position => applied::needs(here, transaction, previous, false)?,
            _ => return Err(error!(Failed, "it is missing")),
        };
        if is_needed {
            self.apply(path, changes, Imprint { position: Some(next), time: transaction.time, is_copy: false })?;
        }
        Ok(is_needed)
    }
}
