//! Putting the entries of an unloaded database into one that has the same name.
//!
//! The database is marked as bad from the moment the stream is accepted until all of it is in. Data that does
//! not fit is refused with the database as it was, and then the mark goes too.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::path::{Component, Path};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::database::{Database, Kind};
use super::load_rows::RowLoad;
use super::spool::TransactionSpool;
use super::unload::{Census, DataSet, Label, VERSION};
use super::utility::create_sqlite;
use crate::base::stored::check_version;
use crate::base::text::shell_word;
use crate::base::{ErrorKind, Result, Stop, error, fail, file};
use crate::change::{Change, FileKind, Mark, Record, Transaction};
use crate::journal::stream::{Ending, Event, StreamReader};
use crate::records::files::check_key;
use crate::records::usage::AccessMode;
use crate::records::{Durability, RecordFile, Session};
use crate::replicate::input::open_stream;
use crate::replicate::part::parts;
use crate::store::volumes::{Media, VolumeReader};

/// Tells which volume is being read, from inside a stream.
struct Mounted(VolumeReader, Arc<AtomicU32>);

impl Read for Mounted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|_| self.1.store(self.0.volume, Relaxed))
    }
}

/// The pieces of an unloaded database, after its label.
struct Pieces<'a> {
    stream: StreamReader,
    stop: &'a Stop,
}

impl Pieces<'_> {
    fn next(&mut self) -> Result<Option<Transaction<'_>>> {
        loop {
            if self.stop.requested() {
                fail!(Interrupted, "a signal stopped the load");
            }
            match self.stream.advance()? {
                Event::Transaction => return Ok(Some(self.stream.transaction())),
                Event::End(Ending::Complete) => return Ok(None),
                Event::End(_) => fail!(Damage, "the stream is incomplete"),
                Event::CaughtUp | Event::Stalled => {}
            }
        }
    }

    fn label(&mut self) -> Result<Label> {
        let first = self.next()?.and_then(|piece| piece.changes().next()).transpose()?;
        let label =
            if let Some(Change::Mark(Mark::Memo, text)) = first { serde_json::from_str(text).ok() } else { None };
        let label: Label = label.ok_or_else(|| error!(Foreign, "the input was not written by dbunload"))?;
        check_version(label.dbunload, VERSION).map(|()| label)
    }
}

impl Database {
    /// Gives the sets and the number of volumes. `name` is the one that the database had when it was unloaded, if that
    /// was another.
    pub(crate) fn load(
        &mut self,
        media: &Media,
        name: Option<&OsStr>,
        stop: &Stop,
        each_entry: &dyn Fn(),
    ) -> Result<(Vec<DataSet>, usize)> {
        let _reserved = self.reserve(AccessMode::Nobody)?;
        self.kind.map_or(Ok(()), |_| self.root.check_good()).and_then(|()| self.root.check_not_suspended())?;
        let volume = Arc::new(AtomicU32::new(1));
        let input = Box::new(Mounted(VolumeReader::new(media, false, true)?, volume.clone()));
        let mut pieces = Pieces { stream: open_stream(input, "the input", &self.site.key(), &self.site, stop)?, stop };
        let label = pieces.label()?;
        self.check_label(&label, name)?;
        let is_new = self.kind.is_none();
        if is_new {
            self.check_vacant()?;
            self.start_afresh()?;
            self.root.settings.word = self.root.settings.word.take().or(label.word.clone());
        }
        self.root.is_bad = true;
        self.save()?;
        let (mut census, mut has_begun) = (Census::new(&label.path), false);
        let mut count = |piece: &Transaction<'_>| {
            piece.changes().try_for_each(|change| {
                change.map(|change| {
                    census.note(&change);
                    if matches!(change, Change::Row(_) | Change::Record(_)) {
                        each_entry();
                    }
                })
            })
        };
        let outcome = match label.kind {
            Kind::Sqlite => self.load_rows(&mut pieces, &mut count),
            Kind::Records => self.load_records(&label.path, &mut pieces, &mut count, &mut has_begun),
        };
        self.refresh()?;
        let is_cut = |kind| has_begun || matches!(kind, ErrorKind::Interrupted | ErrorKind::Damage | ErrorKind::Gap);
        match outcome {
            Err(error) if self.kind.is_none() => self.root.forget(&self.site).and(Err(error)),
            Err(error) if is_cut(error.kind()) => Err(error.hint(format_args!(
                "{0} is now marked as bad; run 'dbutil ERASE {0}' and load it again",
                shell_word(&self.path)
            ))),
            outcome => {
                self.root.is_bad = false;
                self.save()?;
                outcome.map_err(|error| error.hint("nothing was loaded"))?;
                self.capture(stop).map(|_| (census.sets, volume.load(Relaxed) as usize))
            }
        }
    }

    fn check_label(&self, label: &Label, name: Option<&OsStr>) -> Result<()> {
        self.check_name(&label.path, label.kind, name)?;
        if let Some((given, word)) = self.word.as_ref().zip(label.word.as_ref())
            && !word.is(given)?
        {
            fail!(WrongKey, "the input was unloaded under another maintenance word");
        }
        Ok(())
    }

    fn load_rows(&self, pieces: &mut Pieces<'_>, count: &mut dyn FnMut(&Transaction<'_>) -> Result<()>) -> Result<()> {
        let (mut load, mut is_created, stop) = (None, false, pieces.stop);
        let mut fill = || {
            while let Some(piece) = pieces.next()? {
                let (_, changes) =
                    piece.database()?.ok_or_else(|| error!(Damage, "the stream mixes kinds of database"))?;
                if let Some(base) = changes.base().filter(|_| self.kind.is_none() && !is_created) {
                    // The encoding is only stored with the first table.
                    let sql = format!("{}; CREATE TABLE x(x); DROP TABLE x", crate::sqlite::settings_of(&base));
                    create_sqlite(&self.path, &sql, Some(base.mode & 0o777 | 0o600))?;
                    is_created = true;
                }
                let load = match &mut load {
                    Some(load) => load,
                    none => none.insert(self.capture(stop).and_then(|_| RowLoad::new(self.begin(stop)?))?),
                };
                load.write(changes).and_then(|()| count(&piece))?;
            }
            self.commit(load.take().ok_or_else(|| error!(Damage, "the stream holds no database"))?.finish()?)
        };
        let outcome = fill();
        drop(load);
        if outcome.is_err() && is_created {
            file::remove_if_present(&self.path)?;
        }
        outcome
    }

    /// Where a record file of the stream goes.
    fn place_set(&self, root: &Path, path: &Path) -> Result<RecordFile> {
        let rest = path
            .strip_prefix(root)
            .ok()
            .filter(|rest| rest.components().all(|part| matches!(part, Component::Normal(_))));
        let place = rest.map(|rest| {
            RecordFile::at(self.path.components().chain(rest.components()).collect::<std::path::PathBuf>())
        });
        match place.transpose()? {
            Some(file) if file.path().starts_with(&self.path) => Ok(file),
            _ => fail!(
                Foreign,
                "the input has a set {}, which would lie outside {}",
                path.display(),
                self.path.display()
            ),
        }
    }

    /// All of the stream is read and checked before the first record is written.
    fn load_records(
        &self,
        root: &Path,
        pieces: &mut Pieces<'_>,
        count: &mut dyn FnMut(&Transaction<'_>) -> Result<()>,
        has_begun: &mut bool,
    ) -> Result<()> {
        let (mut session, mut spool) = (self.session(pieces.stop)?, TransactionSpool::new(self.site.home()));
        self.site.journal()?.check_active()?;
        while let Some(piece) = pieces.next()? {
            for part in parts(&piece)? {
                check_fit(&mut session, &self.place_set(root, part.path)?, part.changes)?;
            }
            count(&piece).and_then(|()| spool.push(&piece))?;
        }
        spool.finish()?;
        *has_begun = true;
        for piece in spool.iter(None) {
            if pieces.stop.requested() {
                fail!(Interrupted, "a signal stopped the load");
            }
            for mut part in parts(&piece)? {
                let file = self.place_set(root, part.path)?;
                let is_there = session.state(&file)?.is_some();
                let mut transaction = session.begin()?;
                while let Some(change) = part.changes.next_in_file()? {
                    match change {
                        Change::CreateFile(new) if !is_there => {
                            file::create_folder(file::folder_of(file.path()), 0o777)?;
                            transaction.create_file(&file, &new.spec)?;
                        }
                        Change::Record(Record { key, after: Some(value), .. }) => {
                            transaction.write(&file, key, value)?
                        }
                        _ => {}
                    }
                }
                transaction.commit(Durability::Logged)?;
            }
        }
        if !self.path.exists() {
            file::create_folder(&self.path, 0o777)?;
        }
        session.close()
    }
}

/// Fails if a record would take the place of one that is there, or its key cannot be kept in this kind of file.
fn check_fit(session: &mut Session, file: &RecordFile, mut changes: crate::change::Changes<'_>) -> Result<()> {
    let (mut held, path) = (session.lock()?, file.path());
    let Some(found) = held.find(path)? else {
        return if path.exists() {
            Err(error!(Trouble, "{} is in the way, and is no record file", path.display()))
        } else {
            Ok(())
        };
    };
    while let Some(change) = changes.next_in_file()? {
        let Change::Record(Record { key, .. }) = change else { continue };
        check_key(Some(&FileKind::Directory).filter(|kind| found.spec().kind == **kind), key)
            .map_err(|cause| error!(Trouble, "{}: {cause}", path.display()))?;
        if found.get(key)?.is_some() {
            fail!(
                Trouble,
                "{} has a record '{}' already; run 'dbutil ERASE' first",
                path.display(),
                key.escape_ascii()
            );
        }
    }
    Ok(())
}
