//! Keeping the log from starting again before it has been read, as any reader of SQLite's does: by a read mark.
//!
//! | State | Held shared | The application's checkpoints | Left when |
//! |---|---|---|---|
//! | Resting | mark 0 | backfill nothing. The log may start again, since all of it has been read | there are new frames |
//! | Following | mark 4, at the backfilled frames | return at once | the log is large, or the application pauses, takes long or checkpoints on purpose |
//! | Handing over | mark 4, unused | backfill everything, but the log cannot start again | all is backfilled and read, or a small log is growing fast |
//! | Yielding | mark 0 | that were waiting for mark 4 get it | they have had it |
//! | Letting go | nothing | are not hindered | the log changes |
//!
//! These locks only keep commits apart. That none is lost does not rest on them: see [`super::chain`].

use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crate::base::Result;
use crate::base::os::lock::Mode;
use crate::sqlite::format::pages::Header;
use crate::sqlite::format::wal_index::{Index, IndexFile, Lock, MARK_UNUSED};

/// A log of this size is handed over even if the application never pauses.
pub(in crate::sqlite::capture) const HANDOVER_BYTES: u64 = 16 << 20;
/// Between these sizes a busy application's log is taken back, before SQLite's automatic checkpoints begin. Any
/// checkpoint of a smaller one is on purpose.
const FOLLOW_FRAMES: Range<u32> = 500..1000;
/// The next commit may come within 50 microseconds of a checkpoint's end, and must find mark 4 released if the log is
/// to start again. So that end is awaited by spinning: this long at a time, and this long after a
/// checkpoint has begun or ended. A long checkpoint is followed by a short one.
const SPIN: Duration = Duration::from_micros(500);
const SPIN_MAX: Duration = Duration::from_millis(10);
/// If that race is lost for so many frames, as on a busy machine, mark 4 is released during the checkpoint.
const LET_GO_FRAMES: u32 = 1000;
/// A little more than the longest sleep of SQLite's busy handler.
const YIELD_MAX: Duration = Duration::from_millis(120);
/// A connection that makes no progress for this long is taken to be waiting for a lock of ours.
const STUCK: Duration = Duration::from_millis(2);
/// A transaction that takes this long may be writing much.
const LONG: Duration = Duration::from_millis(3);
/// Earlier releases need mark 0 in order to rebuild the index, as every first connection does. Those before 3.33 need
/// mark 4.
const RECOVERS_BESIDE_MARK_0: u32 = 3_022_000;

/// How soon the next look is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sqlite::capture) enum Pace {
    Now,
    Soon,
    Later,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// As [`seize`] left it, or with nothing held.
    Unsettled,
    Resting,
    Following,
    HandingOver,
    Yielding,
    LettingGo,
}

pub(super) struct Hold {
    pub(super) file: Arc<IndexFile>,
    state: State,
    /// When the state was entered, and the index then.
    entered: (Instant, Option<Index>),
    /// When a connection was first seen to wait, and the index then.
    stuck: Option<(Instant, Option<Index>)>,
    /// When a transaction was first seen to be under way, and the index then.
    writing: Option<(Instant, Index)>,
    checkpoints: Option<Checkpoints>,
}

/// The application's checkpoints of one generation of the log.
#[derive(Clone, Copy)]
struct Checkpoints {
    /// The index when the first was seen, and when one was last seen to begin or end.
    first: Index,
    last: Index,
    last_at: Instant,
}

impl Checkpoints {
    fn are_in_vain(&self) -> bool {
        self.last.end.frame.saturating_sub(self.first.end.frame) >= LET_GO_FRAMES
    }
}

fn recovers_beside_mark_0(header: Option<Header>) -> bool {
    header.is_none_or(|header| header.writer_version >= RECOVERS_BESIDE_MARK_0)
}

/// Takes a first lock on an index that has just been opened.
pub(super) fn seize(file: &IndexFile, header: Option<Header>) -> Result<()> {
    if recovers_beside_mark_0(header) && !file.try_share(Lock::Backfill)? {
        file.try_share(Lock::Mark)?;
    }
    Ok(())
}

impl Hold {
    pub(super) fn new(file: Arc<IndexFile>) -> Self {
        Self {
            file,
            state: State::Unsettled,
            entered: (Instant::now(), None),
            stuck: None,
            writing: None,
            checkpoints: None,
        }
    }

    /// While no connection has built the index. `header` is the database's.
    pub(super) fn tend_unbuilt(&mut self, is_live: bool, header: Option<Header>) -> Result<Pace> {
        let is_stuck = self.is_stuck(is_live, None);
        if is_stuck || !recovers_beside_mark_0(header) {
            self.release(State::Unsettled, None)?;
        } else {
            self.rest(None)?;
        }
        Ok(if is_live && !is_stuck { Pace::Soon } else { Pace::Later })
    }

    /// Moves the locks as `index` calls for. `is_read` says whether nothing up to an index's end is still needed.
    pub(super) fn tend(&mut self, index: Index, is_read: &dyn Fn(&Index) -> bool, is_quiet: bool) -> Result<Pace> {
        self.checkpoints = self.checkpoints.filter(|seen| seen.first.salt == index.salt);
        if index.is_backfilled() && index.end.frame > 0 {
            return self.rest_if_read(index, is_read);
        }
        let is_checkpointing = self.file.holder(Lock::Checkpoint)? == Mode::Exclusive;
        let is_write_locked = self.file.holder(Lock::Write)? == Mode::Exclusive;
        // A long transaction gets its checkpoint at once. If it commits bare frames, only that makes them safe.
        self.writing = self.writing.filter(|(_, then)| is_write_locked && then.end == index.end);
        let is_long = is_write_locked && self.writing.get_or_insert((Instant::now(), index)).0.elapsed() >= LONG;
        if index.end.frame == 0 && (is_checkpointing || !is_long) {
            let pace = self.rest_if_read(index, is_read)?;
            return Ok(if is_write_locked && !is_long { Pace::Soon } else { pace });
        }
        let is_small = index.end.frame < FOLLOW_FRAMES.start;
        let (before, is_due) = (self.state, is_quiet || is_long || is_small || index.size_bytes() >= HANDOVER_BYTES);
        let is_backfilling = is_checkpointing && self.file.holder(Lock::Backfill)? == Mode::Exclusive;
        // Only a checkpoint that is to wait for readers takes the write lock.
        let is_waiting = is_checkpointing && !is_backfilling && is_write_locked;
        let is_stuck = self.is_stuck(is_waiting, Some(index));
        match self.state {
            State::LettingGo if is_backfilling && self.entered.1.is_some_and(|then| then.end == index.end) => {}
            State::Yielding if is_waiting && index.mark != MARK_UNUSED && self.entered.0.elapsed() < YIELD_MAX => {}
            State::Following if is_waiting => self.yield_mark(index, is_read)?,
            State::HandingOver if is_stuck => self.yield_mark(index, is_read)?,
            State::Following if !is_due => {}
            State::HandingOver if !is_due && !is_checkpointing && FOLLOW_FRAMES.contains(&index.end.frame) => {
                self.follow(index)?
            }
            State::Unsettled | State::Resting | State::LettingGo if !is_due && !is_checkpointing => {
                self.follow(index)?
            }
            _ => self.hand_over(index)?,
        }
        if is_backfilling || index.backfilled > 0 {
            let seen =
                self.checkpoints.get_or_insert(Checkpoints { first: index, last: index, last_at: Instant::now() });
            if (seen.last.attempted, seen.last.backfilled) != (index.attempted, index.backfilled) {
                (seen.last, seen.last_at) = (index, Instant::now());
            }
        }
        if self.state == State::HandingOver && is_backfilling && index.attempted == index.end.frame && is_read(&index) {
            return self.await_checkpoint(index, is_read);
        }
        Ok(match self.state {
            State::HandingOver if !is_quiet && self.may_spin() => Pace::Now,
            State::HandingOver
                if !is_quiet && self.checkpoints.is_some_and(|seen| seen.last_at.elapsed() < SPIN_MAX) =>
            {
                Pace::Soon
            }
            state if state != before || is_waiting || is_backfilling => Pace::Soon,
            _ => Pace::Later,
        })
    }

    /// Whether a large log has been handed over, and the application has committed since without checkpointing.
    pub(super) fn is_neglected(&self, index: &Index) -> bool {
        let is_ignored = |then: Index| then.end != index.end && then.backfilled == index.backfilled;
        self.state == State::HandingOver
            && index.size_bytes() >= HANDOVER_BYTES
            && self.entered.1.is_some_and(is_ignored)
    }

    /// Leaves a checkpoint of capture's own out of what [`Hold::is_neglected`] judges.
    pub(super) fn note_checkpoint(&mut self) -> Result<()> {
        self.file.read().map(|index| self.entered.1 = index)
    }

    fn may_spin(&self) -> bool {
        self.checkpoints.is_some_and(|seen| seen.last_at.elapsed() < SPIN_MAX && !seen.are_in_vain())
    }

    fn is_stuck(&mut self, is_waiting: bool, index: Option<Index>) -> bool {
        self.stuck = self.stuck.filter(|(_, then)| is_waiting && *then == index);
        is_waiting && self.stuck.get_or_insert((Instant::now(), index)).0.elapsed() >= STUCK
    }

    fn enter(&mut self, state: State, index: Option<Index>) {
        if self.state != state {
            (self.state, self.entered) = (state, (Instant::now(), index));
        }
    }

    fn release(&mut self, state: State, index: Option<Index>) -> Result<()> {
        [Lock::Backfill, Lock::Mark].into_iter().try_for_each(|lock| self.file.release(lock))?;
        self.enter(state, index);
        Ok(())
    }

    /// Does nothing while a checkpoint is writing.
    pub(super) fn rest(&mut self, index: Option<Index>) -> Result<()> {
        if self.state != State::Resting && self.file.try_share(Lock::Backfill)? {
            self.file.release(Lock::Mark)?;
            self.enter(State::Resting, index);
        }
        Ok(())
    }

    fn rest_if_read(&mut self, index: Index, is_read: &dyn Fn(&Index) -> bool) -> Result<Pace> {
        self.stuck = None;
        if self.state == State::Resting {
            return Ok(Pace::Later);
        }
        if !is_read(&index) || !self.file.try_share(Lock::Backfill)? {
            return Ok(Pace::Soon);
        }
        if self.is_mark_0_enough(is_read)? {
            self.rest(Some(index))?;
        } else if self.state != State::Yielding {
            self.file.release(Lock::Backfill)?;
        }
        Ok(Pace::Soon)
    }

    /// Holds mark 4 in place of mark 0, with the value `frame`. If a reader of the application's has the mark, that
    /// value must be `usable`, or else mark 0 does the job for now.
    fn take_mark(&mut self, state: State, index: Index, frame: u32, is_usable: bool) -> Result<()> {
        if self.file.try_set_mark(frame)? || (is_usable && self.file.try_share(Lock::Mark)?) {
            self.enter(state, Some(index));
            return self.file.release(Lock::Backfill);
        }
        self.rest(Some(index))
    }

    fn follow(&mut self, index: Index) -> Result<()> {
        self.take_mark(State::Following, index, index.backfilled, false)
    }

    fn hand_over(&mut self, index: Index) -> Result<()> {
        if self.state == State::HandingOver && index.mark == MARK_UNUSED {
            return Ok(());
        }
        self.take_mark(State::HandingOver, index, MARK_UNUSED, index.mark >= index.end.frame)
    }

    /// A checkpoint that has found mark 4 in its way waits for the lock, whatever the mark becomes. Having had the
    /// lock, it sets the mark to unused.
    fn yield_mark(&mut self, index: Index, is_read: &dyn Fn(&Index) -> bool) -> Result<()> {
        self.stuck = None;
        if !self.file.try_share(Lock::Backfill)? {
            return Ok(());
        }
        if !self.is_mark_0_enough(is_read)? {
            return self.file.release(Lock::Backfill);
        }
        self.file.try_set_mark(index.backfilled)?;
        self.file.release(Lock::Mark)?;
        self.enter(State::Yielding, Some(index));
        Ok(())
    }

    /// Mark 0 keeps a log from being backfilled, and not from starting again once it has been. That may have happened
    /// between the last look at the index and the taking of the lock.
    fn is_mark_0_enough(&self, is_read: &dyn Fn(&Index) -> bool) -> Result<bool> {
        Ok(self.file.read()?.is_some_and(|index| !index.is_backfilled() || is_read(&index)))
    }

    /// A checkpoint is writing all of the log, and all of it has been read.
    fn await_checkpoint(&mut self, index: Index, is_read: &dyn Fn(&Index) -> bool) -> Result<Pace> {
        if self.checkpoints.is_some_and(|seen| seen.are_in_vain()) {
            return self.release(State::LettingGo, Some(index)).map(|()| Pace::Soon);
        }
        let started = Instant::now();
        while self.may_spin() && started.elapsed() < SPIN {
            if self.file.holder(Lock::Backfill)? != Mode::Exclusive {
                let index = self.file.read()?.filter(Index::is_backfilled);
                return index.map_or(Ok(Pace::Now), |index| self.rest_if_read(index, is_read));
            }
            thread::yield_now();
        }
        Ok(if self.may_spin() { Pace::Now } else { Pace::Soon })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::NamedFile;

    #[test]
    fn a_log_that_was_backfilled_since_the_last_look_is_not_yielded_unread() {
        let folder = tempfile::tempdir().unwrap();
        let application = rusqlite::Connection::open(folder.path().join("db")).unwrap();
        application.execute_batch("PRAGMA journal_mode=WAL; PRAGMA busy_timeout=0; CREATE TABLE t(a)").unwrap();
        let is_busy = |mode: &str| {
            application.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |row| row.get::<_, bool>(0)).unwrap()
        };
        let file = NamedFile::read_write(&folder.path().join("db-shm")).unwrap();
        let mut hold = Hold::new(Arc::new(IndexFile { file, is_writable: true }));
        let seen = hold.file.read().unwrap().unwrap();
        hold.hand_over(seen).unwrap();
        assert!(!is_busy("FULL"));
        hold.yield_mark(seen, &|_| false).unwrap();
        assert!(is_busy("TRUNCATE"));
        hold.yield_mark(seen, &|_| true).unwrap();
        assert!(!is_busy("TRUNCATE"));
    }
}
