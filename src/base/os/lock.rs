//! Open-file-description locks on single bytes. The kernel drops them when their holder dies, which makes
//! them the test of whether a process is alive.

use std::io;
use std::os::fd::AsRawFd;

use super::file::NamedFile;
use crate::base::error::{IoContext, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
    Unlocked,
}

impl NamedFile {
    fn lock_call(&self, command: libc::c_int, byte: u64, mode: Mode) -> io::Result<libc::flock> {
        // SAFETY: `flock` is plain integers, so zero is a valid value.
        let mut range: libc::flock = unsafe { std::mem::zeroed() };
        range.l_type = match mode {
            Mode::Shared => libc::F_RDLCK,
            Mode::Exclusive => libc::F_WRLCK,
            Mode::Unlocked => libc::F_UNLCK,
        } as _;
        range.l_whence = libc::SEEK_SET as _;
        range.l_start = byte as _;
        range.l_len = 1;
        loop {
            // SAFETY: the descriptor is open, and each lock command takes a pointer to one `flock`.
            if unsafe { libc::fcntl(self.file.as_raw_fd(), command, &mut range) } == 0 {
                return Ok(range);
            }
            let cause = io::Error::last_os_error();
            if cause.kind() != io::ErrorKind::Interrupted {
                return Err(cause);
            }
        }
    }

    /// Waits for the lock.
    pub(crate) fn lock(&self, byte: u64, mode: Mode) -> Result<()> {
        self.lock_call(libc::F_OFD_SETLKW, byte, mode).map(drop).cannot("lock", &self.path)
    }

    /// Takes the lock if it is free, and says whether it was.
    pub(crate) fn try_lock(&self, byte: u64, mode: Mode) -> Result<bool> {
        match self.lock_call(libc::F_OFD_SETLK, byte, mode) {
            Err(cause) if matches!(cause.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
            outcome => outcome.map(|_| true).cannot("lock", &self.path),
        }
    }

    /// How the byte is locked, other than through this open file.
    pub(crate) fn holder(&self, byte: u64) -> Result<Mode> {
        let found = self.lock_call(libc::F_OFD_GETLK, byte, Mode::Exclusive).cannot("test a lock on", &self.path)?;
        Ok(match found.l_type.into() {
            libc::F_RDLCK => Mode::Shared,
            libc::F_WRLCK => Mode::Exclusive,
            _ => Mode::Unlocked,
        })
    }

    /// A process that has a POSIX lock on the byte, if it is in this PID namespace.
    pub(crate) fn holding_process(&self, byte: u64) -> Result<Option<u32>> {
        let found = self.lock_call(libc::F_OFD_GETLK, byte, Mode::Exclusive).cannot("test a lock on", &self.path)?;
        Ok(found.l_pid.try_into().ok().filter(|&process| process > 0))
    }

    /// Whether the byte is locked, other than by this process's own POSIX locks, such as SQLite's.
    pub(crate) fn is_locked(&self, byte: u64) -> Result<bool> {
        let found = self.lock_call(libc::F_GETLK, byte, Mode::Exclusive).cannot("test a lock on", &self.path)?;
        Ok(found.l_type != libc::F_UNLCK as libc::c_short)
    }
}
