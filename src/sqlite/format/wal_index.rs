//! The wal-index, SQLite's `-shm` file: its header, its read marks and its locks.
//!
//! The file is read and written with system calls, never mapped, since the first connection to open it truncates it.

use byteorder::{BE, ByteOrder, NativeEndian};

use super::pages::page_size_from;
use super::wal::{FRAME_HEADER_BYTES, checksum, words};
use crate::base::os::lock::Mode;
use crate::base::{NamedFile, Result, fail};
use crate::change::WalMark;

/// Of the index, and of the log.
pub(super) const VERSION: u32 = 3_007_000;
/// Where the counts of backfilled frames are stored. The read marks follow the first.
const BACKFILLED_OFFSET: usize = 96;
const ATTEMPTED_OFFSET: usize = 128;
/// Where read mark 1 is stored, and the last of the five.
const FIRST_MARK_OFFSET: u64 = 104;
const MARK_OFFSET: usize = 116;
/// The value of a read mark that holds no frame back.
pub(crate) const MARK_UNUSED: u32 = u32::MAX;

/// The bytes that connections lock.
#[derive(Clone, Copy)]
pub(crate) enum Lock {
    Write = 120,
    Checkpoint = 121,
    /// Read mark 0. A checkpoint needs it exclusively in order to write to the database file.
    Backfill = 123,
    /// Read mark 1, which a checkpoint never takes out of use.
    FirstMark = 124,
    /// Read mark 4. Like marks 1 to 3, it is needed exclusively in order to start the log again.
    Mark = 127,
    /// Held shared by every process that has the index open.
    Open = 128,
}

/// What SQLite has published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Index {
    page_size: u32,
    pub(crate) salt: [u32; 2],
    /// The last commit.
    pub(crate) end: WalMark,
    /// The size of the database at that commit, in pages.
    pub(crate) count: u32,
    /// How many commits there have been since the index was last rebuilt, in all generations of the log.
    pub(crate) commits: u32,
    /// How many frames are in the database file.
    pub(crate) backfilled: u32,
    /// How many may be.
    pub(crate) attempted: u32,
    /// The value of read mark 4: while it is locked, no later frame is backfilled.
    pub(crate) mark: u32,
}

impl Index {
    pub(crate) fn is_backfilled(&self) -> bool {
        self.backfilled >= self.end.frame
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        u64::from(self.end.frame) * (FRAME_HEADER_BYTES as u64 + u64::from(self.page_size))
    }
}

pub(crate) struct IndexFile {
    pub(crate) file: NamedFile,
    /// Without write access, locks can only be shared.
    pub(crate) is_writable: bool,
}

impl IndexFile {
    /// `None` while a writer is changing the header, after one died doing so, or before the index is built.
    pub(crate) fn read(&self) -> Result<Option<Index>> {
        let mut bytes = [0; 136];
        self.file.read_padded_at(&mut bytes, 0)?;
        let word = |offset: usize| NativeEndian::read_u32(&bytes[offset..]);
        let is_whole = bytes[..48] == bytes[48..96]
            && checksum::<NativeEndian>([0, 0], &bytes[..40]) == words::<NativeEndian>(&bytes[40..]);
        if !is_whole || bytes[12] == 0 {
            return Ok(None);
        }
        if word(0) != VERSION {
            fail!(Unsupported, "{} has version {}, which is unknown", self.file.path.display(), word(0));
        }
        Ok(Some(Index {
            page_size: page_size_from(NativeEndian::read_u16(&bytes[14..])),
            salt: words::<BE>(&bytes[32..]),
            end: WalMark { frame: word(16), checksum: words::<NativeEndian>(&bytes[24..]) },
            count: word(20),
            commits: word(8),
            backfilled: word(BACKFILLED_OFFSET),
            attempted: word(ATTEMPTED_OFFSET),
            mark: word(MARK_OFFSET),
        }))
    }

    /// Whether a connection uses the index. If none does, the next one rebuilds it from the log.
    pub(crate) fn is_live(&self) -> Result<bool> {
        Ok(self.holder(Lock::Open)? == Mode::Shared)
    }

    /// How others hold a lock.
    pub(crate) fn holder(&self, lock: Lock) -> Result<Mode> {
        self.file.holder(lock as u64)
    }

    pub(crate) fn try_share(&self, lock: Lock) -> Result<bool> {
        self.file.try_lock(lock as u64, Mode::Shared)
    }

    pub(crate) fn try_take(&self, lock: Lock) -> Result<bool> {
        Ok(self.is_writable && self.file.try_lock(lock as u64, Mode::Exclusive)?)
    }

    pub(crate) fn release(&self, lock: Lock) -> Result<()> {
        self.file.lock(lock as u64, Mode::Unlocked)
    }

    /// Puts read mark 1 into use, as a writer's own reading would. A reader that may not write the index needs one.
    pub(super) fn provide_mark(&self, frame: u32) -> Result<()> {
        let mut mark = [0; 4];
        self.file.read_at(&mut mark, FIRST_MARK_OFFSET)?;
        if u32::from_ne_bytes(mark) != MARK_UNUSED || !self.try_take(Lock::FirstMark)? {
            return Ok(());
        }
        self.file.write_at(&frame.to_ne_bytes(), FIRST_MARK_OFFSET).and(self.release(Lock::FirstMark))
    }

    /// Runs `restart` and forgets all backfilling, unless a reader or a checkpoint is using the log. Says whether it did.
    pub(super) fn try_restart(&self, restart: impl FnOnce() -> Result<()>) -> Result<bool> {
        let bytes = || (Lock::FirstMark as u64..=Lock::Mark as u64).chain([Lock::Checkpoint as u64]);
        let attempt = || {
            for byte in bytes() {
                if !self.file.try_lock(byte, Mode::Exclusive)? {
                    return Ok(false);
                }
            }
            restart()?;
            let words = [0, 0, 0, MARK_UNUSED, MARK_UNUSED, MARK_UNUSED].map(u32::to_ne_bytes);
            self.file.write_at(&[0; 4], ATTEMPTED_OFFSET as u64)?;
            self.file.write_at(words.as_flattened(), BACKFILLED_OFFSET as u64).map(|()| true)
        };
        let outcome = attempt();
        bytes().try_for_each(|byte| self.file.lock(byte, Mode::Unlocked)).and(outcome)
    }

    /// Sets read mark 4 and holds it shared. False if a connection is using the mark.
    pub(crate) fn try_set_mark(&self, frame: u32) -> Result<bool> {
        if !self.try_take(Lock::Mark)? {
            return Ok(false);
        }
        let written = self.file.write_at(&frame.to_ne_bytes(), MARK_OFFSET as u64);
        self.try_share(Lock::Mark).and_then(|is_held| written.map(|()| is_held))
    }
}
