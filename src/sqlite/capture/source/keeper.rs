//! The thread that looks after a source while its own thread is held up, by a large transaction, a slow disk or a
//! suspended journal. The application's log and checkpoints go on as usual, and its commits wait in the backlog.

use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::Source;
use super::hold::Pace;
use crate::base::{Result, locked};

const TICK: Duration = Duration::from_millis(3);
const BUSY_TICK: Duration = Duration::from_micros(500);
/// Commits are read ahead once a source's own thread is this far behind.
const BEHIND: Duration = Duration::from_millis(20);

/// It is locked while they are looked after, so a source that has been taken out is no longer in use.
static SOURCES: Mutex<Vec<Arc<Mutex<Source>>>> = Mutex::new(Vec::new());
static ADDED: Condvar = Condvar::new();
static THREAD: LazyLock<()> = LazyLock::new(|| {
    if let Err(cause) = thread::Builder::new().name("keeper".into()).spawn(serve) {
        log::warn!("a write-ahead log may grow while capture is busy, since no thread can be started: {cause}");
    }
});

fn serve() {
    loop {
        let sources = ADDED.wait_while(locked(&SOURCES), |sources| sources.is_empty());
        let sources = sources.unwrap_or_else(PoisonError::into_inner);
        // The source's own thread meets any error too, and reports it.
        let paces = sources.iter().filter_map(|source| look_after(&mut *source.try_lock().ok()?).ok());
        let pace = paces.min();
        drop(sources);
        match pace {
            Some(Pace::Now) => thread::yield_now(),
            Some(Pace::Soon) => thread::sleep(BUSY_TICK),
            Some(Pace::Later) | None => thread::sleep(TICK),
        }
    }
}

fn look_after(source: &mut Source) -> Result<Pace> {
    let is_behind = source.current_at.is_none_or(|at| at.elapsed() >= BEHIND);
    if !is_behind && source.tended_at.elapsed() < TICK {
        return Ok(Pace::Later);
    }
    let pace = source.tend(false)?;
    if !is_behind || !source.is_in_the_way()? {
        return Ok(pace);
    }
    source.read_ahead().and_then(|()| source.tend(false))
}

/// A source that can be left to the keeper.
pub(in crate::sqlite::capture) struct Kept {
    source: Arc<Mutex<Source>>,
    is_listed: bool,
}

impl Kept {
    pub(in crate::sqlite::capture) fn new(source: Source) -> Self {
        Self { source: Arc::new(Mutex::new(source)), is_listed: false }
    }

    pub(in crate::sqlite::capture) fn lock(&self) -> MutexGuard<'_, Source> {
        locked(&self.source)
    }

    /// Says whether its own thread has work that may hold it up. The source must not be locked.
    pub(in crate::sqlite::capture) fn set_busy(&mut self, is_busy: bool) {
        if std::mem::replace(&mut self.is_listed, is_busy) == is_busy {
            return;
        }
        let mut sources = locked(&SOURCES);
        sources.retain(|other| !Arc::ptr_eq(other, &self.source));
        if is_busy {
            LazyLock::force(&THREAD);
            sources.push(self.source.clone());
            ADDED.notify_one();
        }
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.set_busy(false);
    }
}
