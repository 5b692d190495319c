//! A program's connection to a site's record files.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::RecordFile;
use super::files::{DataFile, Visit, check_key};
use super::locks::{Field, Seat};
use super::pending::Pending;
use super::store::{Held, RecordStore, missing};
use super::usage::Usage;
use super::writer::Writer;
use crate::base::stored::checksum;
use crate::base::text::counted;
use crate::base::{Error, IoContext, NamedFile, Result, Stop, error, fail};
use crate::change::spool::Spool;
use crate::change::{FileKind, Mark, Seq};
use crate::journal::Journal;
use crate::journal::control::DEFAULT_CHECKPOINT_INTERVAL_MS;
use crate::site::Site;
use crate::site::groups::{Access, Gate, Group, Phase};

/// How often an idle writer looks whether a sync or a checkpoint is due.
const UPKEEP: Duration = Duration::from_millis(200);
const TEXT_MAX_BYTES: usize = 64 << 10;

/// A session of another process, or of this one.
pub(crate) struct Visitor {
    pub(crate) process: u64,
    pub(crate) user: u32,
    pub(crate) is_in_transaction: bool,
    pub(crate) is_paused: bool,
}

/// One thread's connection to a site's record files. Any number may be open, in any number of processes.
///
/// Closing it puts its commits on disk. Dropping it does the same, but cannot report an error.
pub struct Session {
    pub(super) store: RecordStore,
    /// The stores of other sites, whose files have been read.
    pub(super) elsewhere: Vec<RecordStore>,
    pub(super) seat: Seat,
    pub(super) gate: Gate,
    pub(super) stop: Stop,
    pub(super) writer: Writer,
    pub(super) pending: Pending,
    /// `None` for a utility, which closed databases do not keep out.
    pub(super) usage: Option<Usage>,
    pub(super) upkeep: Option<(Sender<()>, JoinHandle<()>)>,
    is_closed: bool,
}

impl Site {
    /// Connects to the site's record files. After a crash, the first to do so recovers them.
    pub fn session(&self) -> Result<Session> {
        self.session_until(&Stop::default())
    }

    /// A session whose waiting `stop` ends.
    pub(crate) fn session_until(&self, stop: &Stop) -> Result<Session> {
        if Group::find(&self.home, &self.group)?.is_none_or(|group| group.phase == Phase::Shutdown) {
            fail!(NotReady, "Database not started; run 'db-start -n {}'", self.group);
        }
        let mut session = self.admin_session(stop)?;
        session.usage = Some(Usage::open(self)?);
        Ok(session)
    }

    /// A session whatever state the group is in.
    pub(crate) fn admin_session(&self, stop: &Stop) -> Result<Session> {
        let (gate, mut store) = (Gate::open(&self.home, &self.group)?, RecordStore::open(&self.journal_folder)?);
        let held = store.lock()?;
        if held.recovered > 0 {
            log::info!("the record files were rolled forward through {}", counted(held.recovered, "transaction"));
        }
        let seat = held
            .core
            .table()
            .sit(NamedFile::open_or_create(&held.core.path("sessions"))?, checksum(self.group.as_bytes()))?;
        drop(held);
        let (writer, pending) = (Writer::new(&self.journal_folder), Pending::new(&self.journal_folder));
        Ok(Session {
            store,
            elsewhere: Vec::new(),
            seat,
            gate,
            stop: stop.clone(),
            writer,
            pending,
            usage: None,
            upkeep: None,
            is_closed: false,
        })
    }
}

impl Session {
    /// A record as last committed. It takes no lock; to change what you read, read within a transaction.
    pub fn read(&mut self, file: &RecordFile, key: &[u8]) -> Result<Option<Vec<u8>>> {
        check_key(None, key)?;
        self.pass_gate(Access { is_write: false, has_begun: false })?;
        self.admit(file)?;
        Ok(self.keeper(file)?.lock()?.existing(&file.path)?.get(key)?.map(Vec::from))
    }

    /// Calls `visit` with the key and value of every record, as they all were at one moment. Writers go on.
    ///
    /// The first error of `visit` ends it, and is returned.
    pub fn for_each<E: From<Error>>(
        &mut self,
        file: &RecordFile,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut refusal = None;
        let outcome = self.visit_all(file, &mut |key, value| {
            refusal = visit(key, value).err();
            if refusal.is_some() { Err(error!(Interrupted, "the visitor has failed")) } else { Ok(()) }
        });
        refusal.map_or(outcome.map_err(E::from), Err)
    }

    fn visit_all(&mut self, file: &RecordFile, visit: Visit<'_>) -> Result<()> {
        self.pass_gate(Access { is_write: false, has_begun: false })?;
        self.admit(file)?;
        let mut snapshot = self.snapshot(file)?;
        if snapshot.spec().kind != FileKind::Directory {
            return snapshot.for_each(visit);
        }
        // A directory has no earlier states, so it is copied while writers wait.
        let (mut spool, mut records) = (Spool::new(&self.store.core.home), Vec::new());
        self.keeper(file)?.lock()?.existing(&file.path)?.for_each(&mut |key, value| {
            records.push((key.to_vec(), spool.size_bytes()..spool.size_bytes() + value.len() as u64));
            spool.write(value)
        })?;
        records.into_iter().try_for_each(|(key, range)| visit(&key, &spool.read(range)?))
    }

    /// The file as it is now. A hashed file stays so. A directory's records may be later than its position.
    pub(crate) fn snapshot(&mut self, file: &RecordFile) -> Result<DataFile> {
        let mut held = self.keeper(file)?.lock()?;
        if held.file(&file.path)?.is_some_and(|(_, is_dirty)| is_dirty) {
            held.checkpoint()?;
        }
        let snapshot = DataFile::open(&file.path)?.ok_or_else(|| missing(&file.path))?;
        snapshot.pin().map(|()| snapshot)
    }

    /// Begins a work block: a labelled span of commits that `dbrecov` treats as one piece of work.
    /// If the session closes before [`Session::end_block`], the block is marked as aborted.
    pub fn begin_block(&mut self, text: &str) -> Result<Seq> {
        if let Some(open) = self.writer.origin.block {
            fail!(Usage, "the work block that began at transaction {open} has not ended");
        }
        let seq = self.mark(Mark::BlockBegin, text)?;
        self.writer.origin.block = Some(seq);
        self.usage.as_ref().map_or(Ok(()), |usage| usage.set_block(seq, true)).map(|()| seq)
    }

    /// Ends the work block.
    pub fn end_block(&mut self, text: &str) -> Result<Seq> {
        let Some(block) = self.writer.origin.block else { fail!(Usage, "no work block has begun") };
        let seq = self.mark(Mark::BlockEnd, text)?;
        self.writer.origin.block = None;
        self.usage.as_ref().map_or(Ok(()), |usage| usage.set_block(block, false)).map(|()| seq)
    }

    /// Puts a remark in the journal.
    pub fn memo(&mut self, text: &str) -> Result<Seq> {
        self.mark(Mark::Memo, text)
    }

    pub(crate) fn mark(&mut self, mark: Mark, text: &str) -> Result<Seq> {
        if text.len() > TEXT_MAX_BYTES {
            fail!(Usage, "a text has at most {TEXT_MAX_BYTES} bytes, not {}", text.len());
        }
        self.start_writing()?;
        self.writer.mark(mark, text, &self.stop)
    }

    /// Puts every commit so far on disk.
    pub fn sync(&mut self) -> Result<()> {
        self.writer.sync()?;
        self.store.lock()?.sync_redo()
    }

    /// Ends the session, with its commits on disk.
    pub fn close(mut self) -> Result<()> {
        self.finish()
    }

    fn finish(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.is_closed, true) {
            return Ok(());
        }
        let Some((running, thread)) = self.upkeep.take() else {
            return self.store.lock().map(|held| held.core.table().vacate(self.seat.number));
        };
        drop(running);
        drop(thread.join());
        if self.writer.origin.block.is_some() {
            self.writer.mark(Mark::BlockAbort, "", &self.stop)?;
        }
        self.sync()?;
        // The last writer to leave takes a checkpoint, so that the next program has nothing to recover.
        let held = self.store.lock()?;
        let table = held.core.table();
        table.vacate(self.seat.number);
        let is_last =
            table.others(&self.seat)?.into_iter().all(|seat| table.field(seat, Field::HasWritten).load(Relaxed) == 0);
        drop(held);
        if is_last {
            self.store.checkpoint().and_then(|()| Upkeep::new(self.store.twin()).journal_snapshots())
        } else {
            Ok(())
        }
    }

    #[inline]
    pub(super) fn set(&self, field: Field, value: bool) {
        self.store.core.table().field(self.seat.number, field).store(value.into(), SeqCst);
    }

    /// Fails if the file's database is closed to readers.
    #[inline]
    pub(super) fn admit(&mut self, file: &RecordFile) -> Result<()> {
        self.usage.as_mut().map_or(Ok(()), |usage| usage.admit(file, false))
    }

    /// Waits while the group is paused for this kind of access.
    #[inline]
    pub(super) fn pass_gate(&mut self, access: Access) -> Result<()> {
        let mut is_waiting = false;
        loop {
            if self.gate.has_changed() {
                self.gate.refresh()?;
            }
            if self.gate.group.admits(access) {
                if is_waiting {
                    self.set(Field::IsPaused, false);
                }
                return Ok(());
            }
            if !std::mem::replace(&mut is_waiting, true) {
                log::info!("the database is paused; waiting for db-resume");
                self.set(Field::IsPaused, true);
            }
            if self.stop.requested() {
                fail!(Interrupted, "stopped while the database was paused");
            }
            self.gate.wait();
        }
    }

    /// The other sessions of this one's group.
    pub(crate) fn visitors(&mut self) -> Result<Vec<Visitor>> {
        let held = self.store.lock()?;
        let table = held.core.table();
        let read = |seat, field| table.field(seat, field).load(SeqCst);
        let visitor = |seat| Visitor {
            process: read(seat, Field::Process),
            user: read(seat, Field::User) as u32,
            is_in_transaction: read(seat, Field::IsInTransaction) != 0,
            is_paused: read(seat, Field::IsPaused) != 0,
        };
        let is_fellow = |&seat: &u64| read(seat, Field::Group) == read(self.seat.number, Field::Group);
        Ok(table.others(&self.seat)?.into_iter().filter(is_fellow).map(visitor).collect())
    }

    pub(crate) fn lock(&mut self) -> Result<Held<'_>> {
        self.store.lock()
    }

    /// Starts the thread that keeps the sync and checkpoint intervals while the program is idle.
    #[inline]
    pub(super) fn start_writing(&mut self) -> Result<()> {
        if self.upkeep.is_some() {
            return Ok(());
        }
        let ((running, ended), mut upkeep) = (channel(), Upkeep::new(self.store.twin()));
        let keep_up = move || {
            while ended.recv_timeout(UPKEEP) == Err(RecvTimeoutError::Timeout) {
                upkeep.step().unwrap_or_else(|error| log::debug!("{error}"));
            }
        };
        let thread = thread::Builder::new()
            .name("upkeep".into())
            .spawn(keep_up)
            .cannot("start a thread for", &self.store.core.home)?;
        self.upkeep = Some((running, thread));
        self.set(Field::HasWritten, true);
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.finish().unwrap_or_else(|error| log::error!("{error}"));
    }
}

/// Keeps the sync and checkpoint intervals of a site.
pub(crate) struct Upkeep {
    store: RecordStore,
    journal: Option<Journal>,
    redo_synced_ms: u64,
}

impl Upkeep {
    pub(crate) fn new(store: RecordStore) -> Self {
        Self { store, journal: None, redo_synced_ms: crate::base::os::uptime_ms() }
    }

    /// Journals the new bases of record files that pruning has asked for, with no commit between them.
    pub(crate) fn journal_snapshots(&mut self) -> Result<()> {
        let Some(journal) = self.journal.clone().or_else(|| crate::site::open_journal(&self.store.core.home).ok())
        else {
            return Ok(());
        };
        if journal.control()?.keep_ms.is_none() || journal.catalogue()?.wanting_bases().next().is_none() {
            return Ok(());
        }
        let mut writer = Writer::new(&self.store.core.home);
        let mut held = self.store.lock()?;
        for path in journal.catalogue()?.wanting_bases() {
            let is_ours = held.registry()?.find(path).is_some_and(|known| !known.is_copy && !known.is_stranded);
            if is_ours
                && held.is_current(path).unwrap_or(false)
                && held.adopt(path, false, &mut writer, &Stop::default())?.is_err()
            {
                break;
            }
        }
        Ok(())
    }

    pub(crate) fn step(&mut self) -> Result<()> {
        if self.journal.is_none() {
            self.journal = crate::site::open_journal(&self.store.core.home).ok();
        }
        let control = self.journal.as_ref().map(Journal::control).transpose()?;
        let (sync_ms, checkpoint_ms) = control.map_or((0, DEFAULT_CHECKPOINT_INTERVAL_MS), |control| {
            (control.sync_interval_ms, control.checkpoint_interval_ms)
        });
        let sync_ms = sync_ms.saturating_sub(UPKEEP.as_millis() as u64);
        self.journal.as_ref().map_or(Ok(()), |journal| journal.sync_if_due(sync_ms))?;
        let now_ms = crate::base::os::uptime_ms();
        if now_ms - self.redo_synced_ms >= sync_ms {
            self.redo_synced_ms = now_ms;
            self.store.lock()?.sync_redo()?;
        }
        self.journal_snapshots()?;
        // A journal that makes its writers wait may be keeping transactions for the next recovery.
        let is_pressed = self.journal.as_ref().is_some_and(|journal| journal.alarm().is_some());
        if !self.store.core.is_checkpoint_due(if is_pressed { 0 } else { checkpoint_ms }) {
            return Ok(());
        }
        let is_timely = self.store.core.is_checkpoint_overdue(checkpoint_ms);
        self.store.checkpoint()?;
        if is_timely && self.journal.is_some() {
            Writer::new(&self.store.core.home).try_mark(Mark::Checkpoint, "")?;
        }
        Ok(())
    }
}
