//! A transaction of record files, before it commits.

use indexmap::IndexMap;

use super::commit::Durability;
use super::files::{VALUE_MAX_BYTES, check_key};
use super::locks::{Claim, Field};
use super::maintenance::Terms;
use super::pending::{Fate, Pending, Work};
use super::store::missing;
use super::{RecordFile, Session};
use crate::base::{ErrorKind, Result, fail};
use crate::change::{FileSpec, Seq};
use crate::site::groups::{Access, Phase};

impl Session {
    /// Starts a transaction. Nothing of it is visible to others, or journaled, until it commits.
    pub fn begin(&mut self) -> Result<Transaction<'_>> {
        self.pass_gate(Access { is_write: false, has_begun: false })?;
        self.pending.start(
            self.gate.group.phase == Phase::Active,
            self.upkeep.is_none() || self.writer.origin.extended.is_some(),
        );
        self.set(Field::IsInTransaction, true);
        Ok(Transaction { session: self })
    }

    /// Writes or deletes one record, as a transaction of its own.
    #[track_caller]
    pub fn write(
        &mut self,
        file: &RecordFile,
        key: &[u8],
        value: Option<&[u8]>,
        durability: Durability,
    ) -> Result<Seq> {
        let mut transaction = self.begin()?;
        match value {
            Some(value) => transaction.write(file, key, value)?,
            None => transaction.delete(file, key)?,
        }
        transaction.commit(durability)
    }
}

/// Changes of record files that take effect together, or not at all. Dropping it aborts it.
pub struct Transaction<'a> {
    session: &'a mut Session,
}

impl Transaction<'_> {
    fn work(&mut self, file: &RecordFile) -> Result<&mut Work> {
        self.check_alive()?;
        let new = || Work { file: file.clone(), fate: Fate::Kept, records: IndexMap::default() };
        Ok(self.session.pending.files.entry(file.key).or_insert_with(new))
    }

    fn living(&mut self, file: &RecordFile) -> Result<&mut Work> {
        self.work(file).and_then(|work| if work.fate == Fate::Dropped { Err(missing(&file.path)) } else { Ok(work) })
    }

    fn check_alive(&self) -> Result<()> {
        if self.session.pending.is_aborted {
            fail!(Deadlock, "the transaction was aborted; begin it again");
        }
        Ok(())
    }

    /// Reads a record as this transaction has left it, and locks it until the transaction ends.
    ///
    /// It waits for another transaction's lock. If that would never end, this transaction is aborted with
    /// [`ErrorKind::Deadlock`].
    pub fn read(&mut self, file: &RecordFile, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.check_alive().and_then(|()| check_key(None, key))?;
        let pending = &self.session.pending;
        match pending.files.get(&file.key).map(|work| (work.records.get(key), &work.fate)) {
            Some((Some(value), _)) => {
                return value.clone().map(|range| pending.values.read(range).map(Vec::from)).transpose();
            }
            Some((_, Fate::Dropped)) => return Err(missing(&file.path)),
            Some((_, Fate::Cleared | Fate::Created(_) | Fate::Replaced(_))) => return Ok(None),
            _ => {}
        }
        self.read_locked(file, key).inspect_err(|error| {
            if error.kind() == ErrorKind::Deadlock {
                self.end();
                self.session.pending.is_aborted = true;
            }
        })
    }

    fn read_locked(&mut self, file: &RecordFile, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (session, claim) = (&mut *self.session, Claim::new(file.key, Some(key)));
        session.admit(file)?;
        session.pending.has_locks = true;
        loop {
            session.pass_gate(Access { is_write: false, has_begun: session.pending.has_begun })?;
            let is_elsewhere = session.other_owner(file)?;
            let mut held = session.store.lock()?;
            let table = held.core.table();
            match table.obstacle(&session.seat, claim)? {
                Some(holder) => table.queue(&session.seat, holder)?,
                None => {
                    table.field(session.seat.number, Field::Awaits).store(0, std::sync::atomic::Ordering::SeqCst);
                    table.take(&session.seat, claim)?;
                    if let Some(index) = is_elsewhere {
                        drop(held);
                        held = session.elsewhere[index].lock()?;
                    }
                    return Ok(held.existing(&file.path)?.get(key)?.map(Vec::from));
                }
            }
            drop(held);
            session.wait_for_lock()?;
        }
    }

    /// Writes a record. A key is 1 to 1,024 bytes, and a value up to 1 GiB.
    pub fn write(&mut self, file: &RecordFile, key: &[u8], value: &[u8]) -> Result<()> {
        check_key(None, key)?;
        if value.len() > VALUE_MAX_BYTES {
            fail!(Usage, "a value has at most {VALUE_MAX_BYTES} bytes, not {}", value.len());
        }
        let values = &mut self.session.pending.values;
        let start = values.size_bytes();
        values.write(value)?;
        self.living(file)?.records.insert(key.to_vec(), Some(start..start + value.len() as u64));
        Ok(())
    }

    /// Deletes a record, if there is one.
    pub fn delete(&mut self, file: &RecordFile, key: &[u8]) -> Result<()> {
        check_key(None, key)?;
        self.living(file)?.records.insert(key.to_vec(), None);
        Ok(())
    }

    /// Deletes every record of a file.
    pub fn clear(&mut self, file: &RecordFile) -> Result<()> {
        let work = self.living(file)?;
        work.records.clear();
        if work.fate == Fate::Kept {
            work.fate = Fate::Cleared;
        }
        Ok(())
    }

    /// Creates a file. Its folder must exist. A directory that exists already keeps its files as records.
    pub fn create_file(&mut self, file: &RecordFile, spec: &FileSpec) -> Result<()> {
        spec.check()?;
        let work = self.work(file)?;
        work.fate = match work.fate {
            Fate::Dropped => Fate::Replaced(spec.clone()),
            Fate::Kept if work.records.is_empty() => Fate::Created(spec.clone()),
            _ => fail!(Usage, "{} exists already", file.path.display()),
        };
        Ok(())
    }

    /// Removes a file with its records.
    pub fn drop_file(&mut self, file: &RecordFile) -> Result<()> {
        let work = self.living(file)?;
        work.records.clear();
        work.fate = if matches!(work.fate, Fate::Created(_)) { Fate::Kept } else { Fate::Dropped };
        Ok(())
    }

    /// Puts a remark in the journal now, whether or not the transaction commits.
    pub fn memo(&mut self, text: &str) -> Result<()> {
        self.session.memo(text).map(drop)
    }

    /// Makes the changes, and gives the journal's last transaction: this one, if it changed a logged file.
    ///
    /// It waits for other transactions' locks on what it writes, and while the journal or the group is held up.
    #[track_caller]
    pub fn commit(self, durability: Durability) -> Result<Seq> {
        self.commit_on(None, durability)
    }

    #[track_caller]
    pub(crate) fn commit_on(self, terms: Option<&Terms<'_>>, durability: Durability) -> Result<Seq> {
        self.check_alive()?;
        let session = &mut *self.session;
        session.writer.begin(&session.stop)?;
        if let Some(extended) = &mut session.writer.origin.extended {
            let (caller, Pending { began, completed, started, .. }) =
                (std::panic::Location::caller(), &session.pending);
            (extended.source, extended.line, extended.port) =
                (caller.file().into(), caller.line(), session.seat.number as u32);
            extended.elapsed_microseconds = began.map_or(0, |began| began.elapsed().as_micros() as u64);
            (extended.completed, extended.aborted) = (*completed, started - completed - 1);
        }
        session.commit(terms, durability).inspect(|_| session.pending.completed += 1)
    }

    /// Forgets the changes, and releases the locks.
    pub fn abort(self) {}

    fn end(&mut self) {
        let session = &mut *self.session;
        session.pending.files.clear();
        session.pending.values.clear();
        if std::mem::take(&mut session.pending.has_locks) {
            session.store.release_locks(&session.seat);
        }
        session.set(Field::Awaits, false);
        session.set(Field::IsInTransaction, false);
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.end();
    }
}
