//! The one seam for faults: every sync asks here first. Outside unit tests the answer is always yes.

use std::io;

#[cfg(test)]
thread_local! {
    /// How many more of this thread's syncs succeed before one fails.
    pub(crate) static SYNCS_BEFORE_FAILURE: std::cell::Cell<Option<u32>> = const { std::cell::Cell::new(None) };
}

pub(crate) fn before_sync() -> io::Result<()> {
    #[cfg(test)]
    if let Some(left) = SYNCS_BEFORE_FAILURE.get() {
        SYNCS_BEFORE_FAILURE.set(left.checked_sub(1));
        if left == 0 {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
    }
    Ok(())
}
