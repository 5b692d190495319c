//! Appending. A writer copies its record under the lock and publishes the new tail last, so one that is killed
//! leaves no hole.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::control::{Control, Status};
use super::logset::Stripes;
use super::record::{BODY_MAX_BYTES, HEADER_BYTES, Header, kind, running_checksum};
use super::{Journal, Locked};
use crate::change::{Extended, Origin, Position, Time};
use crate::error::{Error, Result, error, fail};
use crate::os::Stop;
use crate::stored::checksum;

/// How often a waiting writer tries again.
const RETRY: Duration = Duration::from_millis(250);

/// Appends transactions. Dropping it syncs them, and waits for the logsets that it filled to be archived.
pub struct Appender {
    journal: Journal,
    stop: Stop,
    /// The control file and the open segment, as of `epoch`.
    control: Control,
    stripes: Option<Arc<Stripes>>,
    epoch: Option<u64>,
    settings_epoch: Option<u64>,
    /// The alarm that this writer raised.
    alarm: Option<String>,
    has_appended: bool,
    archivers: Vec<JoinHandle<()>>,
}

enum Attempt {
    Appended(Position, Time),
    Again,
    Blocked(Error),
}

fn not_active() -> Error {
    error!(NotReady, "the journal is not active; run 'jlogadmin -a on'")
}

impl Journal {
    /// Fails if the journal refuses writers.
    pub(crate) fn check_active(&self) -> Result<()> {
        if self.control()?.status == Status::Inactive { Err(not_active()) } else { Ok(()) }
    }

    /// A writer. `stop` ends its waiting when the journal is suspended or has no room.
    #[doc(hidden)]
    pub fn appender(&self, stop: Stop) -> Result<Appender> {
        let (journal, control) = (self.clone(), self.control()?);
        Ok(Appender {
            journal,
            stop,
            control,
            stripes: None,
            epoch: None,
            settings_epoch: None,
            alarm: None,
            has_appended: false,
            archivers: Vec::new(),
        })
    }
}

impl Appender {
    /// Appends a body that a builder made. It then survives `kill -9`, and after a sync a power cut.
    pub fn append(&mut self, body: &[u8]) -> Result<Position> {
        self.append_or_wait(body, || Ok(()))
    }

    /// Appends, and calls `before_waiting` if the journal makes its writers wait.
    pub(crate) fn append_or_wait(&mut self, body: &[u8], before_waiting: impl Fn() -> Result<()>) -> Result<Position> {
        loop {
            match self.try_append(body)? {
                Ok((position, _)) => return self.keep_sync_interval().map(|()| position),
                Err(cause) => before_waiting().and_then(|()| self.wait(&cause))?,
            }
        }
    }

    /// Appends, or says why writers must wait.
    pub(crate) fn try_append(&mut self, body: &[u8]) -> Result<Result<(Position, Time)>> {
        if body.len() as u64 > BODY_MAX_BYTES {
            fail!(Unsupported, "a transaction of {} bytes is over the limit of {BODY_MAX_BYTES}", body.len());
        }
        let body_check = checksum(body);
        loop {
            match self.attempt(body, body_check)? {
                Attempt::Appended(position, time) => {
                    self.has_appended = true;
                    if self.alarm.take().is_some() {
                        self.journal.state().set_alarm("");
                    }
                    self.journal.state().changed().notify();
                    return Ok(Ok((position, time)));
                }
                Attempt::Again => {}
                Attempt::Blocked(cause) => return Ok(Err(cause)),
            }
        }
    }

    pub(crate) fn journal(&self) -> &Journal {
        &self.journal
    }

    /// The journal's settings as they are now.
    pub(crate) fn settings(&mut self) -> Result<&Control> {
        let epoch = self.journal.state().epoch().load(SeqCst);
        if self.settings_epoch != Some(epoch) {
            (self.control, self.settings_epoch, self.epoch) = (self.journal.control()?, Some(epoch), None);
        }
        Ok(&self.control)
    }

    /// Gives `origin` the extended fields, or takes them away, as the settings say.
    pub(crate) fn stamp(&mut self, origin: &mut Origin<'static>) -> Result<()> {
        if self.settings()?.is_extended != origin.extended.is_some() {
            origin.extended = self.control.is_extended.then(Extended::here);
        }
        Ok(())
    }

    /// Syncs if the configured interval has passed. A writer that falls idle calls this from time to time.
    pub fn keep_sync_interval(&self) -> Result<()> {
        self.journal.sync_if_due(self.control.sync_interval_ms)
    }

    fn attempt(&mut self, body: &[u8], body_check: u64) -> Result<Attempt> {
        let (journal, state) = (&self.journal, self.journal.state());
        let locked = journal.lock()?;
        journal.check_sync_latch()?;
        let epoch = Some(state.epoch().load(SeqCst));
        if self.epoch != epoch {
            self.control = journal.control()?;
            let open =
                self.control.open_segment().map(|(_, segment)| journal.current_stripes(segment.start.generation));
            (self.stripes, self.epoch) = (open.transpose()?, epoch);
        }
        match self.control.status {
            Status::Active => {}
            Status::Inactive => return Err(not_active()),
            Status::Suspended => {
                return Ok(Attempt::Blocked(error!(NotReady, "the journal is suspended; run 'jlogadmin -a on'")));
            }
        }
        if let Some((position, time)) =
            self.stripes.as_ref().and_then(|stripes| locked.write(stripes, body, body_check))
        {
            return Ok(Attempt::Appended(position, time));
        }
        let switched = locked.switch(self.control.next_logset()?, (HEADER_BYTES + body.len()) as u64);
        drop(locked);
        journal.check_sync_latch()?;
        let outcome = match switched {
            Ok(true) => {
                self.archive_in_background();
                Ok(())
            }
            Ok(false) => journal.archive_completed(),
            Err(cause) => Err(cause),
        };
        Ok(outcome.map_or_else(Attempt::Blocked, |()| Attempt::Again))
    }

    /// Raises the alarm, and sleeps until it is worth trying again.
    pub(crate) fn wait(&mut self, cause: &Error) -> Result<()> {
        let (state, text) = (self.journal.state(), format!("writers are waiting: {cause}"));
        if self.alarm.as_ref() != Some(&text) {
            log::warn!("{text}");
        }
        state.set_alarm(self.alarm.insert(text));
        state.changed().wait_unless(RETRY, || self.stop.requested());
        if self.stop.requested() {
            state.set_alarm("");
            fail!(Interrupted, "stopped while waiting for the journal: {cause}");
        }
        Ok(())
    }

    /// If this fails, the writer that next needs the logset copies it, and waits until that works.
    fn archive_in_background(&mut self) {
        self.archivers.retain(|archiver| !archiver.is_finished());
        let journal = self.journal.clone();
        let archive = move || journal.archive_completed().unwrap_or_else(|error| log::warn!("{error}"));
        self.archivers.extend(thread::Builder::new().name("archive".into()).spawn(archive));
    }
}

impl Drop for Appender {
    fn drop(&mut self) {
        if self.has_appended {
            self.journal.sync().unwrap_or_else(|error| log::warn!("{error}"));
        }
        self.archivers.drain(..).for_each(|archiver| drop(archiver.join()));
    }
}

impl Locked<'_> {
    /// Adds a record to the open segment, if there is room for it.
    #[inline]
    fn write(&self, stripes: &Stripes, body: &[u8], body_check: u64) -> Option<(Position, Time)> {
        let published = self.journal.state().tail();
        let before = published.get();
        let (seq, time, length) = (before.seq.next(), Time::now(), body.len() as u64);
        let checksum = running_checksum(before.checksum, seq, time, body_check);
        let header = Header { kind: kind::TRANSACTION, flags: 0, length, seq, time, checksum, body_check };
        let after = before.after(&header);
        if after.offset > stripes.segment.capacity_bytes {
            return None;
        }
        stripes.write(before.offset, &header.encode(stripes.segment.salt));
        stripes.write(before.offset + HEADER_BYTES as u64, body);
        published.set(after);
        stripes.note_in_index(before, after);
        Some((after.position(stripes.segment.history), time))
    }
}
