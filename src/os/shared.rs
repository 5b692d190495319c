//! Memory that processes share through a file: robust mutexes, wake-ups and atomic words.
//!
//! The contents mean something only while some process has the file open. A power cut can leave a mutex
//! locked, so the first opener resets everything.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use rustix::thread::futex;

use super::file::NamedFile;
use super::lock::Mode;
use crate::error::{IoContext, Result, fail};

/// Held by one opener at a time, while it finds out whether it is the first.
const GATE_BYTE: u64 = 0;
/// Held shared by every process that has the memory open.
const PRESENCE_BYTE: u64 = 1;

/// How often a taker tries a mutex before it sleeps: for some tens of microseconds.
const SPINS_MAX: u32 = 60;

#[repr(C)]
pub(crate) struct Memory<const WORDS: usize> {
    magic: AtomicU64,
    pub(crate) mutexes: [RobustMutex; 2],
    pub(crate) signals: [Signal; 3],
    pub(crate) words: [AtomicU64; WORDS],
}

pub(crate) struct Shared<const WORDS: usize> {
    map: MmapRaw,
    _presence: NamedFile,
}

impl<const WORDS: usize> Shared<WORDS> {
    /// Joins the processes that use `path`. The last byte of `magic` is the version of the layout.
    ///
    /// The first opener gets the words that were left behind, and may fill in the fresh memory before anyone
    /// else sees it.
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
        let shared = Self { map, _presence: file };
        if is_first {
            let known = shared.magic.load(SeqCst) == magic;
            let left: Vec<u64> =
                shared.words.iter().map(|word| word.swap(0, SeqCst)).map(|word| if known { word } else { 0 }).collect();
            shared.mutexes.iter().for_each(RobustMutex::reset);
            shared.signals.iter().for_each(|signal| signal.0.store(0, SeqCst));
            shared.magic.store(magic, SeqCst);
            first(&shared, &left);
        } else if shared.magic.load(SeqCst) != magic {
            fail!(Unsupported, "{} is in use by another release; stop the programs that use it", path.display());
        }
        shared._presence.lock(PRESENCE_BYTE, Mode::Shared)?;
        shared._presence.lock(GATE_BYTE, Mode::Unlocked)?;
        Ok(shared)
    }
}

impl<const WORDS: usize> Deref for Shared<WORDS> {
    type Target = Memory<WORDS>;

    fn deref(&self) -> &Memory<WORDS> {
        // SAFETY: the map is page-aligned and as large as `Memory`, whose fields are valid for any bits and are
        // changed only through atomics or the pthread functions.
        unsafe { &*self.map.as_ptr().cast() }
    }
}

/// A mutex that passes to the next taker when its holder dies.
#[repr(C, align(64))]
pub(crate) struct RobustMutex(UnsafeCell<libc::pthread_mutex_t>);

pub(crate) struct Guard<'a> {
    mutex: &'a RobustMutex,
    /// The previous holder died with the lock held, so what it guards may be half changed.
    pub(crate) inherited: bool,
    /// A mutex is released by the thread that took it.
    _not_send: PhantomData<*const ()>,
}

impl RobustMutex {
    fn reset(&self) {
        // SAFETY: only the first opener calls this, while nobody else can reach the mutex, and the attributes
        // are initialised before use.
        unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
            libc::pthread_mutex_init(self.0.get(), &attributes);
            libc::pthread_mutexattr_destroy(&mut attributes);
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Result<Guard<'_>> {
        self.try_lock()?.map_or_else(|| self.wait_for_lock(), Ok)
    }

    #[cold]
    fn wait_for_lock(&self) -> Result<Guard<'_>> {
        // Most holders are done in less time than sleeping and waking would take.
        for _ in 0..SPINS_MAX {
            if let Some(guard) = self.try_lock()? {
                return Ok(guard);
            }
            (0..16).for_each(|_| std::hint::spin_loop());
        }
        // A sleeper that is woken and then killed takes the wake-up with it, so the others look again by themselves.
        loop {
            let now = rustix::time::clock_gettime(rustix::time::ClockId::Realtime);
            // SAFETY: `timespec` is plain integers, so zero is a valid value.
            let mut deadline: libc::timespec = unsafe { std::mem::zeroed() };
            (deadline.tv_sec, deadline.tv_nsec) = ((now.tv_sec + 1) as _, now.tv_nsec as _);
            // SAFETY: the first opener initialised the mutex.
            match unsafe { libc::pthread_mutex_timedlock(self.0.get(), &deadline) } {
                libc::ETIMEDOUT => {}
                code => return self.guard(code),
            }
        }
    }

    #[inline]
    pub(crate) fn try_lock(&self) -> Result<Option<Guard<'_>>> {
        // SAFETY: the first opener initialised the mutex.
        match unsafe { libc::pthread_mutex_trylock(self.0.get()) } {
            libc::EBUSY => Ok(None),
            code => self.guard(code).map(Some),
        }
    }

    #[inline]
    fn guard(&self, code: libc::c_int) -> Result<Guard<'_>> {
        let inherited = code == libc::EOWNERDEAD;
        if inherited {
            // SAFETY: this thread holds the mutex.
            unsafe { libc::pthread_mutex_consistent(self.0.get()) };
        } else if code != 0 {
            fail!(Failed, "cannot take a shared lock: {}", std::io::Error::from_raw_os_error(code));
        }
        Ok(Guard { mutex: self, inherited, _not_send: PhantomData })
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        // SAFETY: this thread holds the mutex.
        unsafe { libc::pthread_mutex_unlock(self.mutex.0.get()) };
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
