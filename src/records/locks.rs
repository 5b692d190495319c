//! The sessions of a site and their record locks, in shared memory. Changes are made under the store's lock.
//!
//! A session is alive while it holds its byte of the sessions file. The locks of a dead one are taken away by
//! whoever runs into them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use crate::base::os::lock::Mode;
use crate::base::os::shared::Signal;
use crate::base::stored::seeded_checksum;
use crate::base::{NamedFile, Result, fail};

const SEATS: usize = 1024;
const LOCKS: usize = 16_384;
/// A lock is its holder, its file and its record.
const LOCK_WORDS: usize = 3;
pub(super) const WORDS: usize = 1 + SEATS * SEAT_WORDS + LOCKS * LOCK_WORDS;
/// How soon a waiter looks whether the holder has died.
const HOLDER_CHECK: Duration = Duration::from_millis(20);

/// The words of a seat.
#[derive(Clone, Copy)]
pub(super) enum Field {
    Process,
    User,
    Group,
    IsInTransaction,
    IsPaused,
    HasWritten,
    /// The seat whose lock this one waits for, or 0.
    Awaits,
}

const SEAT_WORDS: usize = 7;

/// What a lock is on. A record of 0 stands for all of the file.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Claim {
    file: u64,
    record: u64,
}

impl Claim {
    pub(super) fn new(file: u64, key: Option<&[u8]>) -> Self {
        Self { file, record: key.map_or(0, |key| seeded_checksum(file, key) | 1) }
    }
}

/// A session's place in the table. Seats are numbered from 1.
pub(super) struct Seat {
    pub(super) number: u64,
    seat_locks: NamedFile,
}

impl Seat {
    pub(super) fn is_taken(&self, number: u64) -> Result<bool> {
        self.seat_locks.is_locked(number)
    }
}

pub(super) struct Table<'a> {
    /// How many locks have been in use at once since the last was released.
    extent: &'a AtomicU64,
    seats: &'a [AtomicU64],
    locks: &'a [[AtomicU64; LOCK_WORDS]],
    released: &'a Signal,
}

impl<'a> Table<'a> {
    pub(super) fn new(words: &'a [AtomicU64], released: &'a Signal) -> Self {
        let (seats, locks) = words[1..].split_at(SEATS * SEAT_WORDS);
        Self { extent: &words[0], seats, locks: locks.as_chunks().0, released }
    }

    pub(super) fn field(&self, seat: u64, field: Field) -> &'a AtomicU64 {
        &self.seats[(seat as usize - 1) % SEATS * SEAT_WORDS + field as usize]
    }

    /// Takes a free seat, or else one whose session has died.
    pub(super) fn sit(&self, seat_locks: NamedFile, group: u64) -> Result<Seat> {
        let (free, used): (Vec<_>, Vec<_>) =
            (1..=SEATS as u64).partition(|&seat| self.field(seat, Field::Process).load(Relaxed) == 0);
        for number in free.into_iter().chain(used) {
            if seat_locks.try_lock(number, Mode::Exclusive)? {
                self.vacate(number);
                self.field(number, Field::User).store(rustix::process::geteuid().as_raw().into(), Relaxed);
                self.field(number, Field::Group).store(group, Relaxed);
                self.field(number, Field::Process).store(std::process::id().into(), SeqCst);
                return Ok(Seat { number, seat_locks });
            }
        }
        fail!(Failed, "the site has {SEATS} sessions open, which is the most that it can have")
    }

    pub(super) fn vacate(&self, seat: u64) {
        self.release_all(seat);
        self.seats[(seat as usize - 1) % SEATS * SEAT_WORDS..][..SEAT_WORDS]
            .iter()
            .for_each(|word| word.store(0, SeqCst));
    }

    /// The other sessions that are alive.
    pub(super) fn others(&self, me: &Seat) -> Result<Vec<u64>> {
        let mut others = Vec::new();
        for seat in
            (1..=SEATS as u64).filter(|&seat| seat != me.number && self.field(seat, Field::Process).load(Relaxed) != 0)
        {
            if me.is_taken(seat)? { others.push(seat) } else { self.vacate(seat) }
        }
        Ok(others)
    }

    #[inline]
    fn in_use(&self) -> &'a [[AtomicU64; LOCK_WORDS]] {
        &self.locks[..(self.extent.load(Relaxed) as usize).min(LOCKS)]
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.in_use().is_empty()
    }

    /// A living session, other than this one, that has a lock in the way.
    pub(super) fn obstacle(&self, me: &Seat, claim: Claim) -> Result<Option<u64>> {
        for [holder, file, record] in self.in_use() {
            let holder = holder.load(Relaxed);
            if holder != 0
                && holder != me.number
                && file.load(Relaxed) == claim.file
                && [0, record.load(Relaxed)].contains(&claim.record)
            {
                if me.is_taken(holder)? {
                    return Ok(Some(holder));
                }
                self.vacate(holder);
            }
        }
        Ok(None)
    }

    /// Takes a lock that nothing is in the way of.
    pub(super) fn take(&self, me: &Seat, claim: Claim) -> Result<()> {
        let wanted = [me.number, claim.file, claim.record];
        if self.in_use().iter().any(|lock| lock.iter().map(|word| word.load(Relaxed)).eq(wanted)) {
            return Ok(());
        }
        let free = || self.locks.iter().position(|lock| lock[0].load(Relaxed) == 0);
        let Some(index) = free().or_else(|| self.others(me).ok().and_then(|_| free())) else {
            fail!(
                Failed,
                "the site has {LOCKS} records locked, which is the most that it can have; read fewer in one transaction"
            );
        };
        self.extent.fetch_max(index as u64 + 1, SeqCst);
        self.locks[index].iter().zip(wanted).rev().for_each(|(word, value)| word.store(value, SeqCst));
        Ok(())
    }

    pub(super) fn release_all(&self, seat: u64) {
        let locks = self.in_use();
        locks.iter().filter(|lock| lock[0].load(Relaxed) == seat).for_each(|lock| lock[0].store(0, SeqCst));
        self.extent
            .store(locks.iter().rposition(|lock| lock[0].load(Relaxed) != 0).map_or(0, |last| last as u64 + 1), SeqCst);
        // Whoever waited for this session must look again before its waiting can count towards a deadlock.
        for waiter in 1..=if locks.is_empty() { 0 } else { SEATS as u64 } {
            let awaits = self.field(waiter, Field::Awaits);
            if awaits.load(Relaxed) == seat {
                awaits.store(0, SeqCst);
            }
        }
        self.released.notify();
    }

    /// Notes that this session waits for `holder`, unless that would close a circle.
    pub(super) fn queue(&self, me: &Seat, holder: u64) -> Result<()> {
        let mut next = holder;
        for _ in 0..SEATS {
            if next == 0 || (next != me.number && !me.is_taken(next)?) {
                break;
            }
            if next == me.number {
                let process = self.field(holder, Field::Process).load(Relaxed);
                fail!(
                    Deadlock,
                    "this transaction and one of process {process} wait for each other; this one was aborted, and can be tried again"
                );
            }
            next = self.field(next, Field::Awaits).load(SeqCst);
        }
        self.field(me.number, Field::Awaits).store(holder, SeqCst);
        Ok(())
    }

    /// Sleeps, without the store's lock, until it is worth looking again.
    pub(super) fn wait(&self, me: &Seat) {
        self.released.wait_unless(HOLDER_CHECK, || self.field(me.number, Field::Awaits).load(SeqCst) == 0);
    }
}
