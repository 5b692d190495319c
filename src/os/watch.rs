//! Wakes a parked thread when a file is written. One inotify instance serves the whole process.
//!
//! A watch fires once, so a busy file costs its writer nothing. Watches are a hint: where they cannot be had,
//! the parked thread's timeout does the job.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::thread::{self, Thread};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

static SLEEPERS: LazyLock<Mutex<HashMap<i32, Thread>>> = LazyLock::new(Mutex::default);

static INOTIFY: LazyLock<Option<OwnedFd>> = LazyLock::new(|| {
    let descriptor = inotify::init(CreateFlags::CLOEXEC).ok()?;
    let events = descriptor.try_clone().ok()?;
    thread::Builder::new().name("watch".into()).spawn(move || dispatch(&events)).ok()?;
    Some(descriptor)
});

fn dispatch(events: &OwnedFd) {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut reader = inotify::Reader::new(events, &mut buffer);
    loop {
        match reader.next() {
            Ok(event) => {
                if let Some(sleeper) = SLEEPERS.lock().unwrap_or_else(PoisonError::into_inner).remove(&event.wd()) {
                    sleeper.unpark();
                }
            }
            Err(rustix::io::Errno::INTR) => {}
            Err(_) => return,
        }
    }
}

/// Unparks the calling thread at the next write to `path`.
pub(crate) fn unpark_on_write(path: &Path) {
    let Some(descriptor) = INOTIFY.as_ref() else { return };
    let mut sleepers = SLEEPERS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Ok(watch) = inotify::add_watch(descriptor, path, WatchFlags::MODIFY | WatchFlags::ONESHOT) {
        sleepers.insert(watch, thread::current());
    }
}
