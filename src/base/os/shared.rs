//! Memory that processes share through a file: robust mutexes, wake-ups and atomic words.
//!
//! The contents mean something only while some process has the file open. A power cut can leave a mutex
//! locked, so the first opener resets everything.

use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use rustix::thread::futex;

use super::file::NamedFile;
use super::lock::Mode;
use super::mutex::{MutexWords, RobustMutex, Token};
use crate::base::error::{IoContext, Result, fail};

/// Held by one opener at a time, while it finds out whether it is the first.
const GATE_BYTE: u64 = 0;
/// Held shared by every process that has the memory open.
const PRESENCE_BYTE: u64 = 1;

/// Every version of the layout has its words at the same place.
#[repr(C)]
pub(crate) struct Memory<const WORDS: usize> {
    magic: AtomicU64,
    tokens_issued: AtomicU64,
    mutexes: [MutexWords; 2],
    pub(crate) signals: [Signal; 3],
    pub(crate) words: [AtomicU64; WORDS],
}

pub(crate) struct Shared<const WORDS: usize> {
    map: MmapRaw,
    token: Token,
    file: NamedFile,
}

impl<const WORDS: usize> Shared<WORDS> {
    /// Joins the processes that use `path`. The last byte of `magic` is the version of the layout.
    ///
    /// Processes of different versions never have it open at once. The first opener gets the words that this version
    /// or an earlier one left behind, and may fill in the fresh memory before anyone else sees it.
    pub(crate) fn open(path: &Path, magic: [u8; 8], first: impl FnOnce(&Memory<WORDS>, &[u64])) -> Result<Self> {
        let magic = u64::from_le_bytes(magic);
        let size_bytes = size_of::<Memory<WORDS>>();
        let file = NamedFile::open_or_create(path)?;
        file.lock(GATE_BYTE, Mode::Exclusive)?;
        let is_first = file.try_lock(PRESENCE_BYTE, Mode::Exclusive)?;
        if is_first {
            file.allocate(size_bytes as u64)?;
        } else if file.size_bytes()? < size_bytes as u64 {
            fail!(Damage, "{} was cut short while in use; stop the programs that use it", path.display());
        }
        let map = MmapOptions::new().len(size_bytes).map_raw(&file.file).cannot("map", path)?;
        let shared = Self { map, token: Token::default(), file };
        if is_first {
            let found = shared.magic.load(SeqCst);
            let known = found.to_le_bytes()[..7] == magic.to_le_bytes()[..7] && found <= magic;
            let left: Vec<u64> =
                shared.words.iter().map(|word| word.swap(0, SeqCst)).map(|word| if known { word } else { 0 }).collect();
            shared.mutexes.iter().for_each(MutexWords::reset);
            shared.tokens_issued.store(0, SeqCst);
            shared.signals.iter().for_each(|signal| signal.0.store(0, SeqCst));
            shared.magic.store(magic, SeqCst);
            first(&shared, &left);
        } else if shared.magic.load(SeqCst) != magic {
            fail!(Unsupported, "{} is in use by another release; stop the programs that use it", path.display());
        }
        shared.token.claim(&shared.file, &shared.tokens_issued)?;
        shared.file.lock(PRESENCE_BYTE, Mode::Shared)?;
        shared.file.lock(GATE_BYTE, Mode::Unlocked)?;
        Ok(shared)
    }

    #[inline]
    pub(crate) fn mutex(&self, index: usize) -> RobustMutex<'_> {
        RobustMutex { words: &self.mutexes[index], token: &self.token, issued: &self.tokens_issued, file: &self.file }
    }
}

impl<const WORDS: usize> Deref for Shared<WORDS> {
    type Target = Memory<WORDS>;

    fn deref(&self) -> &Memory<WORDS> {
        // SAFETY: the map is page-aligned and as large as `Memory`, whose fields are valid for any bits and are
        // changed only through atomics.
        unsafe { &*self.map.as_ptr().cast() }
    }
}

/// Wakes sleepers in any process. It costs no system call while nobody sleeps.
///
/// The lowest bit says that someone may be asleep; the rest count wake-ups.
#[repr(C, align(64))]
pub(crate) struct Signal(AtomicU32);

impl Signal {
    /// Sleeps until the next [`Signal::notify`], a POSIX signal or the timeout, unless `ready` already holds.
    pub(crate) fn wait_unless(&self, timeout: Duration, ready: impl FnOnce() -> bool) {
        let seen = self.0.fetch_or(1, SeqCst) | 1;
        if !ready() {
            // Every outcome means the same to the caller: look again.
            let _ = futex::wait(&self.0, futex::Flags::empty(), seen, Some(&super::timespec(timeout)));
        }
    }

    /// Call after the change that sleepers wait for has been stored with `SeqCst`.
    pub(crate) fn notify(&self) {
        let seen = self.0.load(SeqCst);
        if seen & 1 == 1 && self.0.compare_exchange(seen, seen.wrapping_add(1), SeqCst, SeqCst).is_ok() {
            let _ = futex::wake(&self.0, futex::Flags::empty(), i32::MAX as u32);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_exclude_each_other_and_a_later_one_gets_the_words() {
        assert_eq!(std::mem::offset_of!(Memory<1>, words), 384);
        let folder = tempfile::tempdir().unwrap();
        let open = |magic: &[u8; 8]| {
            Shared::<1>::open(&folder.path().join("state"), *magic, |memory, left| {
                memory.words[0].store(left[0] + 1, SeqCst)
            })
        };
        let earlier = open(b"RFWDTST\x01").unwrap();
        assert!(open(b"RFWDTST\x02").is_err());
        drop(earlier);
        assert_eq!(open(b"RFWDTST\x02").unwrap().words[0].load(SeqCst), 2);
    }
}
