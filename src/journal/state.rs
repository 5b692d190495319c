//! What the journal's processes share in memory. Nothing here is needed after a crash.

use std::path::Path;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use super::control::Cursor;
use super::gather::Gathering;
use crate::base::Result;
use crate::base::os::mutex::RobustMutex;
use crate::base::os::shared::{Shared, Signal};

const MAGIC: [u8; 8] = *b"RFWDSHM\x02";

const EPOCH: usize = 0;
const SETTLED: usize = 1;
const SYNC_ERRNO: usize = 2;
const REWRITE: usize = 3;
const SYNCED_AT_MS: usize = 4;
const WARNED: usize = 5;
const GATHERING: usize = 8;
const TAIL: usize = 16;
const SYNCED: usize = 32;
const ALARM: usize = 128;

pub(super) struct State(Shared<256>);

impl State {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let shared = Shared::open(path, MAGIC, |memory, left| {
            memory.words[REWRITE].store(left[SYNC_ERRNO] | left[REWRITE], SeqCst);
            memory.words[WARNED].store(left[WARNED], SeqCst);
            memory.words[SYNCED_AT_MS].store(crate::base::os::uptime_ms(), SeqCst);
        });
        shared.map(Self)
    }

    /// Guards the tail, the current logset and the control file.
    pub(super) fn append_mutex(&self) -> RobustMutex<'_> {
        self.0.mutex(0)
    }

    /// Held by the one process that is syncing. Never wait for the append mutex with this one held.
    pub(super) fn sync_mutex(&self) -> RobustMutex<'_> {
        self.0.mutex(1)
    }

    /// Fires after an append or a change of the control file.
    pub(super) fn changed(&self) -> &Signal {
        &self.0.signals[0]
    }

    pub(super) fn sync_ended(&self) -> &Signal {
        &self.0.signals[1]
    }

    /// Fires when a standby confirms a transaction.
    pub(super) fn confirmed(&self) -> &Signal {
        &self.0.signals[2]
    }

    /// The time of the last capacity warning in seconds, above the percentage that it gave in the lowest byte.
    pub(super) fn warned(&self) -> &AtomicU64 {
        &self.0.words[WARNED]
    }

    /// Counts changes of the control file.
    pub(super) fn epoch(&self) -> &AtomicU64 {
        &self.0.words[EPOCH]
    }

    /// Zero while the cursors may disagree with the files. Whoever takes the append mutex then recovers.
    pub(super) fn settled(&self) -> &AtomicU64 {
        &self.0.words[SETTLED]
    }

    /// The error of a failed sync. It stays until every process has closed the journal.
    pub(super) fn sync_errno(&self) -> &AtomicU64 {
        &self.0.words[SYNC_ERRNO]
    }

    /// Not zero if a sync failed before the journal was last closed, and recovery has yet to mend that.
    pub(super) fn rewrite(&self) -> &AtomicU64 {
        &self.0.words[REWRITE]
    }

    pub(super) fn synced_at_ms(&self) -> &AtomicU64 {
        &self.0.words[SYNCED_AT_MS]
    }

    pub(super) fn gathering(&self) -> Gathering<'_> {
        let word = |index: usize| &self.0.words[GATHERING + index];
        Gathering { arrived: word(0), served: word(1), quorum: word(2), deadline_us: word(3), timed_us: word(4) }
    }

    /// The end of the last whole record. Written under the append mutex.
    pub(super) fn tail(&self) -> Published<'_> {
        Published(&self.0.words[TAIL..SYNCED])
    }

    /// The end of what is on disk. Written under the sync mutex.
    pub(super) fn synced(&self) -> Published<'_> {
        Published(&self.0.words[SYNCED..SYNCED + 16])
    }

    /// Stores why writers wait, or nothing. It is in memory so that a full disk cannot silence it.
    pub(super) fn set_alarm(&self, text: &str) {
        let mut bytes = text.bytes();
        for word in &self.0.words[ALARM..] {
            word.store(u64::from_le_bytes(std::array::from_fn(|_| bytes.next().unwrap_or(0))), Relaxed);
        }
    }

    pub(super) fn alarm(&self) -> Option<String> {
        let bytes = self.0.words[ALARM..].iter().flat_map(|word| word.load(Relaxed).to_le_bytes());
        let bytes: Vec<u8> = bytes.take_while(|&byte| byte != 0).collect();
        (!bytes.is_empty()).then(|| String::from_utf8_lossy(&bytes).into_owned())
    }
}

/// A cursor with one writer and lock-free readers: a version, and two copies of which the version picks one.
/// The writer fills the other copy first, so its death at any instant leaves the old value whole.
pub(super) struct Published<'a>(&'a [AtomicU64]);

impl Published<'_> {
    fn copy(&self, version: u64) -> &[AtomicU64] {
        &self.0[1 + (version & 1) as usize * Cursor::WORDS..][..Cursor::WORDS]
    }

    /// Changes with every value.
    pub(super) fn version(&self) -> u64 {
        self.0[0].load(Relaxed)
    }

    #[inline]
    pub(super) fn get(&self) -> Cursor {
        loop {
            let version = self.0[0].load(SeqCst);
            let copy = self.copy(version);
            let words = std::array::from_fn(|index| copy[index].load(Relaxed));
            fence(Acquire);
            if self.0[0].load(Relaxed) == version {
                return Cursor::from_words(words);
            }
        }
    }

    #[inline]
    pub(super) fn set(&self, cursor: Cursor) {
        let version = self.0[0].load(Relaxed) + 1;
        fence(Release);
        self.copy(version).iter().zip(cursor.to_words()).for_each(|(word, value)| word.store(value, Relaxed));
        self.0[0].store(version, SeqCst);
    }
}
