//! Putting the tail on disk. One process syncs for all who wait, and a failure is latched for all.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::Journal;
use crate::base::os::uptime_ms;
use crate::base::{Result, fail};
use crate::change::Seq;

/// How soon a waiter looks whether the syncing process has died.
const LEADER_CHECK: Duration = Duration::from_millis(20);
/// The synced mark is stored after every sync, but is itself forced to disk only once in this time.
const MARK_SYNC_MS: u64 = 1000;

impl Journal {
    /// Returns when every transaction appended so far is on disk.
    pub fn sync(&self) -> Result<()> {
        self.sync_through(self.tail()?.seq)
    }

    /// Returns when transaction `seq`, which has been appended, is on disk.
    pub(crate) fn sync_through(&self, seq: Seq) -> Result<()> {
        let (state, gathering) = (self.state(), self.state().gathering());
        let is_done = || state.synced().get().seq >= seq;
        if !is_done() {
            gathering.arrive();
        }
        let mut kept_us = 0;
        while !is_done() {
            self.check_sync_latch()?;
            if let Some(delay) = gathering.delay(&mut kept_us) {
                state.sync_ended().wait_unless(delay, is_done);
                continue;
            }
            let mut leader = state.sync_mutex().try_lock();
            if matches!(leader, Ok(None)) {
                state.sync_ended().wait_unless(LEADER_CHECK, || {
                    leader = if is_done() { Ok(None) } else { state.sync_mutex().try_lock() };
                    is_done() || !matches!(leader, Ok(None))
                });
            }
            if let Some(guard) = leader? {
                let outcome = if is_done() { Ok(()) } else { gathering.serve(|| self.lead_sync()) };
                drop(guard);
                state.sync_ended().notify();
                return outcome;
            }
        }
        Ok(())
    }

    /// Syncs up to the tail. The caller holds the sync mutex.
    fn lead_sync(&self) -> Result<()> {
        self.check_sync_latch()?;
        let state = self.state();
        let (synced, tail) = (state.synced().get(), state.tail().get());
        let stripes = self.current_stripes(tail.generation)?;
        let now_ms = uptime_ms();
        let outcome = stripes.sync(synced.offset..tail.offset).and_then(|()| {
            stripes.set_mark(tail);
            let is_due = state.synced_at_ms().swap(now_ms, Relaxed) / MARK_SYNC_MS != now_ms / MARK_SYNC_MS;
            if is_due { stripes.sync_marks() } else { Ok(()) }
        });
        match outcome {
            Ok(()) => state.synced().set(tail),
            Err(cause) => state.sync_errno().store(cause.raw_os_error().unwrap_or(libc::EIO) as u64, SeqCst),
        }
        self.check_sync_latch()
    }

    /// Syncs if the last sync is more than `interval_ms` ago.
    #[inline]
    pub(crate) fn sync_if_due(&self, interval_ms: u64) -> Result<()> {
        if uptime_ms().abs_diff(self.state().synced_at_ms().load(Relaxed)) < interval_ms {
            return Ok(());
        }
        self.sync()
    }

    #[inline]
    pub(super) fn check_sync_latch(&self) -> Result<()> {
        match self.state().sync_errno().load(SeqCst) {
            0 => Ok(()),
            errno => fail!(
                Failed,
                "a sync of the journal failed: {}; transactions after {} may not be on disk; mend the disk, then \
                 stop every program that uses the journal and start them again",
                io::Error::from_raw_os_error(errno as i32),
                self.synced().seq
            ),
        }
    }
}
