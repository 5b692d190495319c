//! Committing: under the store's lock, read the before images, write the log, and then change the files.

use std::path::Path;
use std::time::Duration;

use super::files::{DataFile, check_key};
use super::locks::{Claim, Seat};
use super::maintenance::Terms;
use super::pending::{Fate, Pending, Work};
use super::redo::Redo;
use super::session::Session;
use super::store::{Held, Imprint, missing};
use super::writer::Writer;
use crate::base::stored::checksum;
use crate::base::{Error, IoContext, Result, fail, file};
use crate::change::{Builder, Change, FileKind, FileSpec, Link, Mark, NewFile, Record, Seq, Time};
use crate::site::groups::Access;

/// When a commit returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Once it would survive `kill -9`. A power cut may lose it, within the journal's sync interval.
    Logged,
    /// Once it is on disk.
    Synced,
    /// Once it is on disk here and on so many standbys. After a timeout the commit stands, though it ends in an
    /// error of kind [`crate::ErrorKind::Timeout`].
    Replicated {
        /// How many standbys must have it.
        standbys: usize,
        /// How long to wait for them; `None` is for ever.
        timeout: Option<Duration>,
    },
}

/// What encoding a commit has shown about how it must be logged.
#[derive(Default)]
struct Plan {
    /// Whether each builder has changes.
    is_used: [bool; 2],
    /// A change cannot be taken back, so its log must be on disk first.
    is_irreversible: bool,
    is_secure: bool,
    has_fresh_files: bool,
}

/// Why a commit cannot be made yet.
pub(super) enum Delay {
    /// Something has changed, and the commit starts again.
    Again,
    Lock,
    Journal(Error),
}

impl Session {
    pub(super) fn commit(&mut self, terms: Option<&Terms<'_>>, durability: Durability) -> Result<Seq> {
        self.pending.files.retain(|_, work| work.fate != Fate::Kept || !work.records.is_empty());
        if let Some(usage) = &mut self.usage {
            self.pending.files.values().try_for_each(|work| usage.admit(&work.file, true))?;
        }
        self.start_writing()?;
        let (seq, plan) = loop {
            self.pass_gate(Access { is_write: true, has_begun: self.pending.has_begun })?;
            for index in 0..self.pending.files.len() {
                if !self.store.is_familiar(self.pending.files[index].file.key) {
                    self.take_over(&self.pending.files[index].file.clone(), false)?;
                }
            }
            match self.try_commit(terms)? {
                Ok(done) => break done,
                Err(delay) => self.wait_out(delay)?,
            }
        };
        let Some(appender) = &mut self.writer.appender else { return Ok(seq) };
        if durability != Durability::Logged || plan.is_secure || appender.settings()?.syncs_commits {
            appender.journal().sync_through(seq)?;
            if plan.is_used[1] {
                self.store.lock()?.sync_redo()?;
            }
        }
        if let Durability::Replicated { standbys, timeout } = durability {
            appender.journal().wait_for_standbys(seq, standbys, timeout, &self.stop)?;
        }
        Ok(seq)
    }

    pub(super) fn wait_out(&mut self, delay: Delay) -> Result<()> {
        match (delay, &mut self.writer.appender) {
            (Delay::Lock, _) => self.wait_for_lock(),
            (Delay::Journal(cause), Some(appender)) => {
                // With archiving off, the logset may be kept only for recovering these files. A checkpoint frees it.
                if appender.settings()?.archive.is_none() {
                    self.store.checkpoint()?;
                }
                appender.wait(&cause)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn wait_for_lock(&self) -> Result<()> {
        self.store.core.table().wait(&self.seat);
        if self.stop.requested() {
            fail!(Interrupted, "stopped while waiting for a record lock");
        }
        Ok(())
    }

    fn try_commit(&mut self, terms: Option<&Terms<'_>>) -> Result<Result<(Seq, Plan), Delay>> {
        self.writer.begin(&self.stop)?;
        let mut held = self.store.lock()?;
        if self.gate.has_changed() {
            return Ok(Err(Delay::Again));
        }
        if let Some(holder) = obstacle(&held, &self.seat, &self.pending)? {
            return held.core.table().queue(&self.seat, holder).map(|()| Err(Delay::Lock));
        }
        terms.map_or(Ok(()), |terms| (terms.check)(&mut held))?;
        let mut plan = Plan::default();
        for work in self.pending.files.values() {
            if !write_down(&mut held, work, &self.pending, &mut self.writer, &mut plan)? {
                let adopted = held.adopt(&work.file.path, false, &mut self.writer, &self.stop)?;
                return Ok(Err(adopted.err().map_or(Delay::Again, Delay::Journal)));
            }
        }
        for text in terms.map_or(&[][..], |terms| terms.block_ends) {
            self.writer.builders[0].push(&Change::Mark(Mark::BlockEnd, text))?;
            plan.is_used[0] = true;
        }
        if plan.has_fresh_files {
            held.declare(self.pending.files.values().map(|work| &*work.file.path), false)?;
        }
        let Writer { appender: Some(appender), builders: [logged, unlogged], .. } = &mut self.writer else {
            return Ok(Err(Delay::Again));
        };
        let bodies = [
            plan.is_used[0].then(|| logged.finish()).transpose()?,
            plan.is_used[1].then(|| unlogged.finish()).transpose()?,
        ];
        held.unsettle();
        let mut imprint = Imprint { position: None, time: Time(0), is_copy: false };
        let redo = bodies[1]
            .map(|body| held.write_redo(Redo { body, time: Time::now(), companion: bodies[0].map_or(0, checksum) }))
            .transpose()?;
        if redo.is_some() && (plan.is_irreversible || plan.is_used[0]) {
            held.sync_redo()?;
        }
        match bodies[0].map(|body| appender.try_append(body)) {
            None => {}
            Some(Ok(Ok((position, time)))) => (imprint.position, imprint.time) = (Some(position), time),
            Some(refusal) => {
                redo.map_or(Ok(()), |offset| held.cancel_redo(offset))?;
                held.settle(0);
                return refusal.map(|refusal| Err(refusal.err().map_or(Delay::Again, Delay::Journal)));
            }
        }
        let seq = imprint
            .position
            .map_or_else(|| appender.journal().tail().map(|tail| tail.seq), |position| Ok(position.seq))?;
        let mut apply = || {
            if plan.is_irreversible {
                appender.journal().sync_through(seq)?;
            }
            bodies[0].map_or(Ok(()), |body| held.apply_all(body, imprint))?;
            bodies[1].map_or(Ok(()), |body| held.apply_all(body, Imprint { position: None, ..imprint }))
        };
        apply().map_err(|error| error.hint("the transaction is in the log, and takes effect once this is mended"))?;
        held.settle(bodies.iter().flatten().map(|body| body.len()).sum());
        if std::mem::take(&mut self.pending.has_locks) {
            held.core.table().release_all(self.seat.number);
        }
        Ok(Ok((seq, plan)))
    }
}

/// A session whose lock is on something that the transaction changes.
#[inline]
fn obstacle(held: &Held<'_>, seat: &Seat, pending: &Pending) -> Result<Option<u64>> {
    let table = held.core.table();
    for work in pending.files.values().filter(|_| !table.is_empty()) {
        let whole = (work.fate != Fate::Kept).then_some(None);
        for key in whole.into_iter().chain(work.records.keys().map(|key| Some(key.as_slice()))) {
            if let Some(holder) = table.obstacle(seat, Claim::new(work.file.key, key))? {
                return Ok(Some(holder));
            }
        }
    }
    Ok(None)
}

/// The folder in which creating or removing the file changes names. Fails if that is not allowed.
fn writable_folder<'a>(path: &'a Path, action: &str) -> Result<&'a Path> {
    let folder = if path.is_dir() { path } else { file::folder_of(path) };
    rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).cannot(action, folder).map(|()| folder)
}

/// Checks what can be checked before a creation is logged.
fn check_creation(path: &Path, spec: &FileSpec) -> Result<()> {
    if path.is_dir() && spec.kind != FileKind::Directory {
        fail!(Usage, "{} exists already, as a directory", path.display());
    }
    let folder = writable_folder(path, "create a file in")?;
    match (DataFile::initial_bytes(spec), file::free_space(folder)?.0) {
        (needed, free) if needed > free => {
            fail!(Failed, "{} would take {needed} bytes, and only {free} are free", path.display())
        }
        _ => Ok(()),
    }
}

/// Adds one file's changes to the right builder. False if the file must be adopted first.
fn write_down(
    held: &mut Held<'_>,
    work: &Work,
    pending: &Pending,
    writer: &mut Writer,
    plan: &mut Plan,
) -> Result<bool> {
    let path = &*work.file.path;
    let found = match held.file(path) {
        Err(error) if matches!(work.fate, Fate::Created(_)) && error.kind() == crate::ErrorKind::Foreign => {
            fail!(Usage, "{} exists already", path.display())
        }
        found => found?.map(|(file, is_dirty)| (*file.state(), file.spec().is_logged, is_dirty)),
    };
    let new_spec = if let Fate::Created(spec) | Fate::Replaced(spec) = &work.fate { Some(spec) } else { None };
    let (previous, is_logged) = match (found, &work.fate) {
        (None, Fate::Created(spec)) => (held.last_link(path)?, spec.is_logged),
        (Some(_), Fate::Created(_)) => fail!(Usage, "{} exists already", path.display()),
        (None, _) => return Err(missing(path)),
        (Some((state, is_logged, is_dirty)), _) => {
            if (!is_dirty || state.is_copy) && !held.is_current(path)? {
                return Ok(false);
            }
            (state.position.map(|position| position.link()), is_logged)
        }
    };
    if new_spec.is_some_and(|spec| spec.is_logged != is_logged) {
        fail!(Usage, "{} cannot be dropped and created with other logging in one transaction", path.display());
    }
    plan.has_fresh_files |= !found.is_some_and(|(.., is_dirty)| is_dirty);
    plan.is_irreversible |= !matches!(work.fate, Fate::Kept | Fate::Cleared);
    let which = usize::from(!is_logged);
    if !is_logged && !plan.is_used[1] {
        writer.builders[1].begin(&writer.origin)?;
    }
    let mut section = Section {
        builder: &mut writer.builders[which],
        header: Some((path, previous)),
        is_used: &mut plan.is_used[which],
    };
    if found.is_some() && work.fate != Fate::Kept {
        let file = held.existing(path)?;
        section.push(&if work.fate == Fate::Cleared {
            Change::ClearFile
        } else {
            writable_folder(path, "remove a file from")?;
            Change::DeleteFile(file.spec().clone())
        })?;
        file.for_each(&mut |key, value| section.builder.push(&Change::Removed { key, value }))?;
        section.header = Some((path, None)).filter(|_| new_spec.is_some());
    }
    let mut file = if new_spec.is_none() { Some(held.existing(path)?) } else { None };
    let spec = new_spec.or(file.as_deref().map(DataFile::spec));
    let is_directory = spec.is_some_and(|spec| spec.kind == FileKind::Directory);
    plan.is_secure |= spec.is_some_and(|spec| spec.is_secure);
    plan.is_irreversible |= is_directory;
    if let Some(spec) = new_spec {
        check_creation(path, spec)?;
        let is_base = found.is_none() && DataFile::has_plain_records(path)?;
        let new = NewFile { source: path, is_base, is_restatement: false, spec: spec.clone() };
        section.push(&Change::CreateFile(new))?;
        if is_base {
            DataFile::for_each_plain(path, &mut |key, value| match work.records.get(key) {
                None => section.push(&Change::Record(Record { key, before: None, after: Some(value) })),
                Some(_) => fail!(
                    Usage,
                    "{} holds '{}' already; create the file in a transaction of its own",
                    path.display(),
                    key.escape_ascii()
                ),
            })?;
        }
    }
    let mut size_bytes = 0;
    for (key, range) in &work.records {
        check_key(is_directory.then_some(&FileKind::Directory), key)?;
        let before = file.as_mut().map(|file| file.get(key)).transpose()?.flatten().filter(|_| work.fate == Fate::Kept);
        let after = range.clone().map(|range| pending.values.read(range)).transpose()?;
        size_bytes += after.as_ref().map_or(0, |value| (key.len() + value.len()) as u64);
        if before.is_some() || after.is_some() {
            section.push(&Change::Record(Record { key, before: before.as_deref(), after: after.as_deref() }))?;
        }
    }
    file.filter(|_| work.fate != Fate::Dropped)
        .map_or(Ok(()), |file| file.reserve(work.records.len() as u64, size_bytes))
        .map(|()| true)
}

/// The changes of one file. Its name is written with the first of them.
struct Section<'a> {
    builder: &'a mut Builder,
    header: Option<(&'a Path, Option<Link>)>,
    is_used: &'a mut bool,
}

impl Section<'_> {
    #[inline]
    fn push(&mut self, change: &Change<'_>) -> Result<()> {
        if let Some((path, previous)) = self.header.take() {
            *self.is_used = true;
            self.builder.push(&Change::File { path, previous })?;
        }
        self.builder.push(change)
    }
}
